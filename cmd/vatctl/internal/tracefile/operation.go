package tracefile

import "bytes"

type operation int

const (
	unknown operation = iota
	read
	write
	other // moves no data
)

// squeeze appends cell to dst in lower case, so that "Read (10)" and "READ_10" are alike.
func squeeze(dst, cell []byte) []byte {
	for _, c := range cell {
		if c != ' ' && c != '_' && c != '(' && c != ')' {
			dst = append(dst, c|0x20)
		}
	}
	return dst
}

// operationOf reads an operation that is spelled as a word or a letter.
func operationOf(cell []byte) operation {
	var buf [32]byte
	switch string(squeeze(buf[:0], cell)) {
	case "r", "read", "rs", "ra", "rm", "get":
		return read
	case "w", "write", "ws", "wm", "wsm", "put":
		return write
	case "trim", "discard", "flush", "sync", "fsync", "open", "close", "delete":
		return other
	}
	return unknown
}

// scsiOperation reads a SCSI command's name, or its code as two hexadecimal
// digits. A lone 0 or 1 is neither: traces differ in which of them is a read.
func scsiOperation(cell []byte) operation {
	var buf [32]byte
	return scsiCommands[string(bytes.TrimPrefix(squeeze(buf[:0], cell), []byte("0x")))]
}

// scsiCommands holds the commands that disks commonly get, by code and by name.
var scsiCommands = map[string]operation{
	"08": read, "read6": read,
	"28": read, "read10": read,
	"a8": read, "read12": read,
	"88": read, "read16": read,
	"0a": write, "write6": write,
	"2a": write, "write10": write,
	"aa": write, "write12": write,
	"8a": write, "write16": write,
	"2e": write, "writeandverify10": write,
	"ae": write, "writeandverify12": write,
	"8e": write, "writeandverify16": write,
	"00": other, "testunitready": other,
	"03": other, "requestsense": other,
	"12": other, "inquiry": other,
	"16": other, "reserve6": other,
	"17": other, "release6": other,
	"1a": other, "modesense6": other,
	"5a": other, "modesense10": other,
	"1b": other, "startstopunit": other,
	"25": other, "readcapacity10": other,
	"9e": other, "readcapacity16": other,
	"2f": other, "verify10": other,
	"8f": other, "verify16": other,
	"35": other, "synchronizecache10": other, "synchronizecache": other,
	"91": other, "synchronizecache16": other,
	"41": other, "writesame10": other, "writesame": other,
	"93": other, "writesame16": other,
	"42": other, "unmap": other,
	"4d": other, "logsense": other,
	"5e": other, "persistentreservein": other,
	"5f": other, "persistentreserveout": other,
	"85": other, "atapassthrough16": other,
	"a0": other, "reportluns": other,
	"a3": other, "maintenancein": other,
}
