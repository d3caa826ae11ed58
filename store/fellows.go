package store

import (
	bolt "go.etcd.io/bbolt"
)

// OwnDate is what a file's age would count from if it stood alone.
func (f File) OwnDate() int64 { return f.Written - f.Lent }

// ShareDate ages a file from the date of its object's newest member.
func (f *File) ShareDate(date int64) { f.Written, f.Lent = date, date-f.OwnDate() }

// Below returns the files in dir, at any depth.
func (ix *Index) Below(dir string) ([]File, error) {
	files, err := ix.withPrefix(nil, []byte(dir+"\x00"))
	if err != nil {
		return nil, err
	}
	return ix.withPrefix(files, []byte(dir+"/"))
}

// Starting returns the files in path's directory whose names start as its name does.
func (ix *Index) Starting(path string) ([]File, error) {
	return ix.withPrefix(nil, appendPathKey(nil, path))
}

func (ix *Index) withPrefix(files []File, prefix []byte) ([]File, error) {
	err := ix.byPath(prefix, prefix, func(b *bolt.Bucket, key []byte, e entry) (bool, error) {
		f, err := ix.file(b, pathOfKey(key), e)
		files = append(files, f)
		return true, err
	})
	return files, err
}
