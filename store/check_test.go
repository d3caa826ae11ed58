package store

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

func TestCheckerFindsAnEntryMissingFromEitherList(t *testing.T) {
	for bucket, key := range map[string][]byte{"files": appendPathKey(nil, "a/1"), "order": appendOrderKey(nil, 0, 0, 5, "a/1")} {
		s, err := Open(t.TempDir())
		must(t, err)
		ix, err := s.Index("v")
		must(t, err)
		must(t, ix.Apply(Update{Changes: []Change{{File: File{Path: "a/1", Written: 5, Bytes: 4096}}, {File: File{Path: "a/2", Written: 6}}}}))
		must(t, s.db.Update(func(tx *bolt.Tx) error {
			_, err := packed.Update(ix.bucket(tx).Bucket([]byte(bucket)), [][]byte{key}, func(int, []byte) []byte { return nil })
			return err
		}))
		if findings, err := s.Check(); err != nil || len(findings) == 0 {
			t.Errorf("with an entry missing from %s, the checker found %q (%v)", bucket, findings, err)
		}
		must(t, s.Close())
	}
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	dir := t.TempDir()
	s, err := Open(dir)
	must(t, err)
	must(t, s.db.Update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(formatKey, []byte(strconv.Itoa(format+1))) }))
	must(t, s.Close())
	before, err := os.ReadFile(filepath.Join(dir, fileName))
	must(t, err)
	_, err = Open(dir)
	if after, _ := os.ReadFile(filepath.Join(dir, fileName)); err == nil || !strings.Contains(err.Error(), "upgrade vatd") || string(after) != string(before) {
		t.Errorf("opening gave %v", err)
	}
}
