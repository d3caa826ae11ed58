package config

import (
	"fmt"
	"strings"

	"github.com/vatd-project/vatd/policy/device"
)

type vatSection struct {
	Name       string         `toml:"name"`
	Path       string         `toml:"path"`
	SharedPath string         `toml:"shared_path"`
	Capacity   scalar         `toml:"capacity"`
	Headroom   scalar         `toml:"headroom"`
	ReadLimit  scalar         `toml:"read_limit"`
	WriteLimit scalar         `toml:"write_limit"`
	Labels     []string       `toml:"labels"`
	Device     *deviceSection `toml:"device"`
}

type deviceSection struct {
	Seek      scalar `toml:"seek"`
	Bandwidth scalar `toml:"bandwidth"`

	WriteBandwidth scalar `toml:"write_bandwidth"`
	Sync           scalar `toml:"sync"`
}

// minCapacity catches a capacity whose unit was forgotten.
const minCapacity = 16 << 10

func (d *document) addVat(c *Config, key string, s vatSection) {
	v := Vat{
		Name:       d.checkName(key+".name", s.Name),
		Path:       d.path(key+".path", s.Path),
		SharedPath: d.path(key+".shared_path", s.SharedPath),
		Capacity:   read(d, key+".capacity", s.Capacity, 0, parseCapacity),
		Headroom:   read(d, key+".headroom", s.Headroom, Headroom{Share: 0.05}, parseHeadroom),
		ReadLimit:  read(d, key+".read_limit", s.ReadLimit, 0, positiveRate),
		WriteLimit: read(d, key+".write_limit", s.WriteLimit, 0, positiveRate),
		Labels:     s.Labels,
	}
	if s.Device != nil {
		if !s.Device.Seek.set || !s.Device.Bandwidth.set {
			d.fail(key+".device", `a device needs both figures; write it like { seek = "8ms", bandwidth = "175MB/s" }`)
		}
		v.Device = &device.Model{
			Seek:      d.duration(key+".device.seek", s.Device.Seek, 0, 0).Seconds(),
			Bandwidth: read(d, key+".device.bandwidth", s.Device.Bandwidth, 0, positiveRate),

			WriteBandwidth: read(d, key+".device.write_bandwidth", s.Device.WriteBandwidth, 0, positiveRate),
			Sync:           d.duration(key+".device.sync", s.Device.Sync, 0, 0).Seconds(),
		}
	}
	switch {
	case v.Path == "":
		d.fail(key, `vat %q has no path; add path = "/srv/..."`, v.Name)
	case v.Path == "/":
		d.fail(key+".path", "a vat cannot be the root directory; give it a directory of its own")
	case within(c.Node.StateDir, v.Path) && !within(c.Node.StateDir, v.Path+"/.vatd"):
		d.fail(key+".path", "vat %q contains state_dir; move the state elsewhere, or to %s/.vatd/state", v.Name, v.Path)
	}
	if v.Capacity > 0 && v.Headroom.Bytes >= v.Capacity {
		d.fail(key+".headroom", "the headroom takes all of the capacity; make it smaller")
	}
	for _, other := range c.Vats {
		if other.Name == v.Name {
			d.fail(key+".name", "two vats are named %q; rename one", v.Name)
		} else if v.Path != "" && other.Path != "" && (within(v.Path, other.Path) || within(other.Path, v.Path)) {
			d.fail(key+".path", "vats %q and %q overlap; give each a directory outside the other", other.Name, v.Name)
		}
	}
	c.Vats = append(c.Vats, v)
}

func within(path, dir string) bool { return strings.HasPrefix(path+"/", dir+"/") }

func parseCapacity(text string) (int64, error) {
	n, err := ParseSize(text)
	if err == nil && n < minCapacity {
		err = fmt.Errorf("%q is under 16 KiB; add a unit, like \"4TiB\", or leave the key out to use the whole file system", text)
	}
	return n, err
}

func parseHeadroom(text string) (Headroom, error) {
	if !strings.Contains(text, "%") {
		n, err := ParseSize(text)
		if err == nil && n < 512 && strings.ContainsAny(text, "123456789") {
			err = fmt.Errorf("%q is less than a block; write a share like \"5%%\", or a size like \"10GiB\"", text)
		}
		return Headroom{Bytes: n}, err
	}
	share, err := parsePercent(text)
	if err == nil && share > 0.9 {
		err = fmt.Errorf("%q leaves next to nothing for data; headroom is the part kept free, such as \"5%%\"", text)
	}
	return Headroom{Share: share}, err
}
