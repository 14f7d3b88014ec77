package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A layer marks a deleted name with this prefix, and a folder that hides the layers below with this name.
// So a commit takes a real file of such a name for a mark, and loses both it and what it seems to hide.
const whiteoutPrefix, opaqueMark = ".wh.", ".wh..wh..opq"

type recorder struct {
	out    *bufio.Writer
	mounts map[string]bool
	// An entry has changed if its change time, which no process can set, is not before this.
	since time.Time
	// An overlay copies every folder above a change, so an unchanged folder has no change below it.
	isOverlay bool
	// The record stands alone: it has the contents of the changed files, and the names in the changed folders.
	standsAlone bool
	// The folders that the walk is in, and that are not in the record yet.
	pending []*recordEntry
	groups  map[[2]uint64]int
}

// record is the applet `record FOLDER [SINCE [--alone]]`. With a time in milliseconds, it records what a commit loses
// of the entries that changed since. With --alone, it records all that the image lacks of them. Without a
// time, it records everything. It enters no other mount.
func record(args []string) error {
	root, err := filepath.EvalSymlinks(args[0])
	if err != nil {
		return err
	}
	r := recorder{out: bufio.NewWriterSize(os.Stdout, chunkSize), groups: map[[2]uint64]int{}, standsAlone: len(args) > 2}
	if len(args) > 1 {
		milliseconds, err := strconv.ParseInt(args[1], 10, 64)
		if err != nil {
			return err
		}
		r.since = time.UnixMilli(milliseconds)
	}
	if r.mounts, err = mountPoints(); err != nil {
		return err
	}
	delete(r.mounts, root)
	const overlayMagic = 0x794c7630
	var system syscall.Statfs_t
	r.isOverlay = syscall.Statfs(root, &system) == nil && system.Type == overlayMagic
	err = inFolder(nil, root, func(folder *os.File) error { return r.visit(folder, ".", root, len(args) == 1) })
	return errors.Join(err, r.out.Flush())
}

func (r *recorder) visit(parent *os.File, name, full string, isWhole bool) error {
	var stat syscall.Stat_t
	if err := syscall.Lstat(name, &stat); err != nil {
		return err
	}
	kind := stat.Mode & syscall.S_IFMT
	if engineFiles[full] && kind == syscall.S_IFREG {
		// An empty one has never been written, and the new container may have a better one.
		if isWhole = true; stat.Size == 0 {
			return nil
		}
	} else if r.mounts[full] || kind == syscall.S_IFCHR || kind == syscall.S_IFBLK {
		return nil
	}
	hasChanged := isWhole || name == "." || !time.Unix(stat.Ctim.Unix()).Before(r.since)
	if !hasChanged && (kind != syscall.S_IFDIR || r.isOverlay) {
		return nil
	}
	isWhole = isWhole || r.standsAlone && kind != syscall.S_IFDIR
	entry := &recordEntry{
		Name: []byte(name), Mode: stat.Mode, Owner: [2]uint32{stat.Uid, stat.Gid}, Size: stat.Size,
		Modified: [2]int64{int64(stat.Mtim.Sec), int64(stat.Mtim.Nsec)}, IsWhole: isWhole || kind == syscall.S_IFSOCK || kind == syscall.S_IFIFO,
	}
	if kind != syscall.S_IFLNK {
		entry.Attributes = attributesOf(name)
	}
	if kind == syscall.S_IFDIR {
		return inFolder(parent, name, func(folder *os.File) error { return r.walk(folder, entry, full, hasChanged) })
	}
	if stat.Nlink > 1 {
		inode := [2]uint64{uint64(stat.Dev), stat.Ino}
		if entry.Group, entry.IsLink = r.groups[inode]; !entry.IsLink {
			entry.Group = len(r.groups) + 1
			r.groups[inode] = entry.Group
		}
	}
	if kind == syscall.S_IFLNK {
		target, err := os.Readlink(name)
		if err != nil {
			return err
		}
		entry.Target = []byte(target)
	}
	if kind == syscall.S_IFREG && !entry.IsLink && (isWhole || stat.Blocks*512 < stat.Size) {
		return r.addFile(entry, full)
	}
	return r.add(entry)
}

func (r *recorder) walk(folder *os.File, entry *recordEntry, full string, hasChanged bool) error {
	names, err := folder.Readdirnames(-1)
	if err != nil {
		return err
	}
	slices.Sort(names)
	has := func(name string) bool {
		_, found := slices.BinarySearch(names, name)
		return found
	}
	if entry.IsListed = r.standsAlone && hasChanged && !entry.IsWhole; entry.IsListed {
		for _, name := range names {
			entry.Names = append(entry.Names, []byte(name))
		}
	}
	if r.pending = append(r.pending, entry); hasChanged {
		if err := r.add(); err != nil {
			return err
		}
	}
	for _, name := range names {
		isLost := strings.HasPrefix(name, whiteoutPrefix) || has(whiteoutPrefix+name) || has(opaqueMark)
		err := r.visit(folder, name, path.Join(full, name), entry.IsWhole || isLost)
		// A process that is still running may have removed or replaced the entry.
		if err != nil && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ENOTDIR) && !errors.Is(err, syscall.ELOOP) {
			return err
		}
	}
	if len(r.pending) > 0 {
		r.pending = r.pending[:len(r.pending)-1]
		return nil
	}
	return r.add(&recordEntry{})
}

// add writes entries, after the folders that they are in.
func (r *recorder) add(entries ...*recordEntry) error {
	for _, entry := range append(r.pending, entries...) {
		if err := json.NewEncoder(r.out).Encode(entry); err != nil {
			return err
		}
	}
	r.pending = nil
	return nil
}

func (r *recorder) addFile(entry *recordEntry, full string) error {
	file, _, err := openRegular(string(entry.Name), syscall.O_NOFOLLOW)
	if err != nil {
		return err
	}
	defer file.Close()
	entry.Extents = extentsOf(file, entry.Size)
	entry.IsSparse = !slices.Equal(entry.Extents, [][2]int64{{0, entry.Size}})
	if err := r.add(entry); err != nil || !entry.IsWhole {
		return err
	}
	for _, extent := range entry.Extents {
		if _, err := io.CopyN(r.out, io.NewSectionReader(file, extent[0], extent[1]), extent[1]); err == io.EOF {
			return fmt.Errorf("%s %w", full, errChanged)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func extentsOf(file *os.File, size int64) (extents [][2]int64) {
	const seekData, seekHole = 3, 4
	for end := int64(0); end < size; {
		start, err := file.Seek(end, seekData)
		if errors.Is(err, syscall.ENXIO) || start >= size {
			break
		}
		if err == nil {
			end, err = file.Seek(start, seekHole)
		}
		if err != nil || end <= start {
			return [][2]int64{{0, size}}
		}
		extents = append(extents, [2]int64{start, min(end, size) - start})
	}
	return extents
}
