package main

import (
	"bytes"
	"os"
	"strings"
	"syscall"
)

// An engine's commit keeps the contents of a container's files, and loses much else. `record` writes down
// what it loses, and `replay` applies that in a container that was started from the commit. A commit leaves
// out mounted folders, so those are recorded whole. src/sandbox/file-record.ts carries the record, unread.
//
// A record is a walk of a tree, with a line of JSON for each entry. A folder's entries follow it, and end
// with an entry that has no name. Both applets change into each folder, so paths can have any length.

type recordEntry struct {
	// Names and attributes are bytes, which need not be UTF-8.
	Name       []byte      `json:"name,omitempty"`
	Mode       uint32      `json:"mode,omitempty"`
	Owner      [2]uint32   `json:"owner"`
	Modified   [2]int64    `json:"modified"`
	Attributes []namedData `json:"attributes,omitempty"`
	Size       int64       `json:"size,omitempty"`
	Target     []byte      `json:"target,omitempty"`
	// The entry replaces whatever has its name. The bytes of a file's extents follow the line.
	IsWhole bool `json:"whole,omitempty"`
	// A listed folder is created if it is missing, and loses every entry that is not among its names, which are sorted.
	IsListed bool     `json:"listed,omitempty"`
	Names    [][]byte `json:"names,omitempty"`
	// Where a file has data, as offsets and lengths. They are given if it is whole or sparse.
	Extents  [][2]int64 `json:"extents,omitempty"`
	IsSparse bool       `json:"sparse,omitempty"`
	// Hard links to one file share a number. All but the first are marked, and have no data.
	Group  int  `json:"group,omitempty"`
	IsLink bool `json:"link,omitempty"`
}

type namedData struct {
	Name  []byte `json:"name"`
	Value []byte `json:"value"`
}

func (r *recordEntry) kind() uint32 { return r.Mode & syscall.S_IFMT }

// The engine gives each container its own copies of these, which may be mounts.
var engineFiles = map[string]bool{"/etc/hosts": true, "/etc/hostname": true, "/etc/resolv.conf": true}

func mountPoints() (map[string]bool, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	points := map[string]bool{}
	for _, line := range strings.Split(string(table), "\n") {
		if fields := strings.Split(line, " "); len(fields) > 4 {
			points[unescape.Replace(fields[4])] = true
		}
	}
	return points, err
}

// inFolder runs `work` with an entry of the current folder, which is `parent`, as the current folder.
// It follows no link.
func inFolder(parent *os.File, name string, work func(folder *os.File) error) error {
	folder, err := os.OpenFile(name, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer folder.Close()
	if err = folder.Chdir(); err == nil {
		err = work(folder)
	}
	if parent != nil {
		if failure := parent.Chdir(); failure != nil {
			return failure
		}
	}
	return err
}

// Linux allows no more for the list of a file's attributes, or for one value.
var attributeBuffer [64 << 10]byte

// attributesOf gives the extended attributes that a sandbox can set, which include ACLs. A link has none.
func attributesOf(name string) (all []namedData) {
	size, _ := syscall.Listxattr(name, attributeBuffer[:])
	for _, key := range strings.Split(string(attributeBuffer[:max(size, 0)]), "\x00") {
		if !isOwnAttribute(key) {
			continue
		}
		if size, err := syscall.Getxattr(name, key, attributeBuffer[:]); err == nil {
			all = append(all, namedData{[]byte(key), bytes.Clone(attributeBuffer[:size])})
		}
	}
	return all
}

func isOwnAttribute(key string) bool {
	return strings.HasPrefix(key, "user.") || strings.HasPrefix(key, "system.posix_acl_") || key == "security.capability"
}
