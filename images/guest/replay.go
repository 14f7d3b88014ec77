package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// A record comes from an agent's sandbox, and may be replayed beside a grader's private files. So a replay
// follows no link and enters no other mount: it can do only what the agent could have done to its own files.
// It runs before any other program of its sandbox, so nothing changes under it.

type replayer struct {
	in     *bufio.Reader
	mounts map[string]bool
	root   string
	// Whether the engine's files are left as they are.
	keepsNetwork bool
	// The path of the first name of each group of hard links.
	groups map[int]string
}

// replay is the applet `replay FOLDER [--keep-network]`. It applies the record on stdin.
func replay(args []string) (err error) {
	r := replayer{in: bufio.NewReaderSize(os.Stdin, chunkSize), keepsNetwork: len(args) > 1, groups: map[int]string{}}
	if r.root, err = filepath.EvalSymlinks(args[0]); err != nil {
		return err
	}
	if r.mounts, err = mountPoints(); err != nil {
		return err
	}
	top, err := r.next()
	if err != nil || top.kind() != syscall.S_IFDIR {
		return badRecord("it does not start with a folder")
	}
	return inFolder(nil, r.root, func(folder *os.File) error {
		if err := r.refill(folder, r.root, top); err != nil {
			return err
		}
		return applyMetadata(".", top)
	})
}

func badRecord(why string) error {
	return fmt.Errorf("the record of the files is damaged, as %s: %w", why, errRefused)
}

func (r *replayer) next() (*recordEntry, error) {
	entry := &recordEntry{}
	line, err := r.in.ReadBytes('\n')
	if err != nil || json.Unmarshal(line, entry) != nil {
		return nil, badRecord("an entry is missing or unreadable")
	}
	end := int64(0)
	for _, extent := range entry.Extents {
		if extent[0] < end || extent[1] < 0 || extent[0] > entry.Size || extent[1] > entry.Size-extent[0] {
			return nil, badRecord("an extent lies outside its file")
		}
		end = extent[0] + extent[1]
	}
	return entry, nil
}

// fill applies the entries of the current folder. Without a folder, it only reads past them.
func (r *replayer) fill(folder *os.File, full string) error {
	for {
		entry, err := r.next()
		if err != nil || len(entry.Name) == 0 {
			return err
		}
		name := string(entry.Name)
		if name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
			return badRecord("a name is a path")
		}
		if err := r.place(folder, name, path.Join(full, name), entry); err != nil {
			return err
		}
	}
}

func (r *replayer) place(parent *os.File, name, full string, entry *recordEntry) error {
	var old syscall.Stat_t
	isSameKind := parent != nil && syscall.Lstat(name, &old) == nil && old.Mode&syscall.S_IFMT == entry.kind()
	isEngines := engineFiles[full] && entry.kind() == syscall.S_IFREG && entry.IsWhole && !entry.IsLink
	// An entry that the commit lacks was made after it, by a process that was still running.
	if parent == nil || r.mounts[full] && !isEngines || engineFiles[full] && r.keepsNetwork || !entry.IsWhole && !entry.IsListed && !isSameKind {
		return r.skip(full, entry)
	}
	var err error
	switch {
	case entry.kind() == syscall.S_IFDIR:
		err = r.placeFolder(parent, name, full, entry, isSameKind)
	case entry.IsLink && (entry.IsWhole || old.Size == entry.Size):
		return r.link(r.groups[entry.Group], parent, name, full, &old)
	case r.mounts[full]:
		err = writeExtents(name, os.O_TRUNC, entry, r.fromRecord)
	case entry.IsWhole:
		if err = r.remove(parent, name, full); err == nil {
			err = r.create(name, entry)
		}
	case entry.kind() == syscall.S_IFREG && entry.IsSparse && old.Size == entry.Size:
		err = makeSparse(name, entry)
	}
	if err != nil {
		return err
	}
	if entry.Group != 0 && !entry.IsLink && !r.mounts[full] {
		r.groups[entry.Group] = full
	}
	return applyMetadata(name, entry)
}

func (r *replayer) skip(full string, entry *recordEntry) error {
	if entry.kind() == syscall.S_IFDIR {
		return r.fill(nil, full)
	}
	for _, extent := range entry.Extents {
		if entry.IsWhole {
			if err := r.fromRecord(io.Discard, extent); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *replayer) placeFolder(parent *os.File, name, full string, entry *recordEntry, exists bool) error {
	if !exists {
		if err := errors.Join(r.remove(parent, name, full), os.Mkdir(name, 0o700)); err != nil {
			return err
		}
	}
	return inFolder(parent, name, func(folder *os.File) error {
		if err := r.refill(folder, full, entry); err != nil || exists {
			return err
		}
		// Some overlays move a folder of the image without touching its files, which are then in no record.
		for _, child := range entry.Names {
			if _, err := os.Lstat(string(child)); err != nil {
				return badRecord(fmt.Sprintf("%q was moved without its files", full))
			}
		}
		return nil
	})
}

// refill removes what the current folder is not to keep, and then applies its entries.
func (r *replayer) refill(folder *os.File, full string, entry *recordEntry) error {
	if entry.IsWhole || entry.IsListed {
		if err := r.clear(folder, full, entry.Names...); err != nil {
			return err
		}
	}
	return r.fill(folder, full)
}

// clear empties the current folder, but for some sorted names, the mounts in it and the folders that lead to them.
func (r *replayer) clear(folder *os.File, full string, kept ...[]byte) error {
	names, err := folder.Readdirnames(-1)
	for _, name := range names {
		if _, isKept := slices.BinarySearchFunc(kept, []byte(name), bytes.Compare); !isKept {
			err = errors.Join(err, r.remove(folder, name, path.Join(full, name)))
		}
	}
	return err
}

func (r *replayer) remove(parent *os.File, name, full string) error {
	if r.mounts[full] {
		return nil
	}
	if err := syscall.Unlink(name); err != syscall.EISDIR {
		return unlessErrno(err, syscall.ENOENT)
	}
	if err := inFolder(parent, name, func(folder *os.File) error { return r.clear(folder, full) }); err != nil {
		return err
	}
	return unlessErrno(syscall.Rmdir(name), syscall.ENOTEMPTY)
}

func unlessErrno(err error, harmless ...syscall.Errno) error {
	if errno, is := err.(syscall.Errno); is && slices.Contains(harmless, errno) {
		return nil
	}
	return err
}

func (r *replayer) create(name string, entry *recordEntry) error {
	switch entry.kind() {
	case syscall.S_IFREG:
		return writeExtents(name, os.O_CREATE|os.O_EXCL, entry, r.fromRecord)
	case syscall.S_IFLNK:
		return os.Symlink(string(entry.Target), name)
	case syscall.S_IFIFO, syscall.S_IFSOCK:
		return syscall.Mknod(name, entry.kind()|0o600, 0)
	}
	return badRecord("an entry is of an unknown kind")
}

func (r *replayer) fromRecord(to io.Writer, extent [2]int64) error {
	_, err := io.CopyN(to, r.in, extent[1])
	if err == io.EOF {
		return badRecord("a file's data ends early")
	}
	return err
}

func writeExtents(name string, flags int, entry *recordEntry, copyExtent func(to io.Writer, extent [2]int64) error) error {
	file, err := os.OpenFile(name, os.O_WRONLY|syscall.O_NOFOLLOW|flags, 0o600)
	if err != nil {
		return err
	}
	for _, extent := range entry.Extents {
		if err == nil {
			err = copyExtent(io.NewOffsetWriter(file, extent[0]), extent)
		}
	}
	return errors.Join(err, file.Truncate(entry.Size), file.Close())
}

// makeSparse copies a file's data into a new one. Punching holes would first have an overlay copy all the zeros.
func makeSparse(name string, entry *recordEntry) error {
	dense, _, err := openRegular(name, syscall.O_NOFOLLOW)
	if err != nil {
		return err
	}
	defer dense.Close()
	if err := os.Remove(name); err != nil {
		return err
	}
	return writeExtents(name, os.O_CREATE|os.O_EXCL, entry, func(to io.Writer, extent [2]int64) error {
		_, err := io.Copy(to, io.NewSectionReader(dense, extent[0], extent[1]))
		return err
	})
}

// link makes an entry another name of an earlier file. An overlay parts the two when it copies one to change it.
func (r *replayer) link(first string, parent *os.File, name, full string, old *syscall.Stat_t) error {
	if first == "" || first == full {
		return nil
	}
	folder, err := syscall.Open("/", syscall.O_RDONLY|syscall.O_DIRECTORY, 0)
	for _, part := range strings.FieldsFunc(path.Dir(first), func(r rune) bool { return r == '/' }) {
		if err == nil {
			above := folder
			folder, err = syscall.Openat(above, part, syscall.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
			_ = syscall.Close(above)
		}
	}
	if err != nil {
		return badRecord("a hard link has lost its file")
	}
	defer syscall.Close(folder)
	source := fmt.Sprintf("/proc/self/fd/%d/%s", folder, path.Base(first))
	var stat syscall.Stat_t
	if syscall.Lstat(source, &stat) == nil && stat.Dev == old.Dev && stat.Ino == old.Ino {
		return nil
	}
	return errors.Join(r.remove(parent, name, full), os.Link(source, name))
}

// applyMetadata changes only what differs, because any change has an overlay copy the whole file.
// The order matters: a change of owner clears setuid bits and capabilities, and an ACL changes the mode.
func applyMetadata(name string, entry *recordEntry) error {
	var stat syscall.Stat_t
	err := syscall.Lstat(name, &stat)
	if err != nil || stat.Mode&syscall.S_IFMT != entry.kind() {
		return err
	}
	if entry.Owner != [2]uint32{stat.Uid, stat.Gid} {
		err = os.Lchown(name, int(entry.Owner[0]), int(entry.Owner[1]))
	}
	if err == nil && entry.kind() != syscall.S_IFLNK {
		if err = errors.Join(applyAttributes(name, entry.Attributes), syscall.Lstat(name, &stat)); err == nil && stat.Mode != entry.Mode {
			err = syscall.Chmod(name, entry.Mode&0o7777)
		}
	}
	if err == nil && entry.Modified != [2]int64{int64(stat.Mtim.Sec), int64(stat.Mtim.Nsec)} {
		const leaveAsItIs = 1<<30 - 2
		err = setTimesOf(name, syscall.Timespec{Nsec: leaveAsItIs}, syscall.Timespec{Sec: entry.Modified[0], Nsec: entry.Modified[1]})
	}
	return err
}

// applyAttributes passes over those that this sandbox may not set, or that its file system lacks.
func applyAttributes(name string, wanted []namedData) (err error) {
	present := attributesOf(name)
	for _, old := range present {
		if !slices.ContainsFunc(wanted, func(each namedData) bool { return bytes.Equal(each.Name, old.Name) }) {
			err = errors.Join(err, unlessErrno(syscall.Removexattr(name, string(old.Name)), syscall.EPERM))
		}
	}
	for _, each := range wanted {
		isSet := slices.ContainsFunc(present, func(old namedData) bool {
			return bytes.Equal(each.Name, old.Name) && bytes.Equal(each.Value, old.Value)
		})
		if !isSet && isOwnAttribute(string(each.Name)) {
			err = errors.Join(err, unlessErrno(syscall.Setxattr(name, string(each.Name), each.Value, 0), syscall.EPERM, syscall.ENOTSUP))
		}
	}
	return err
}
