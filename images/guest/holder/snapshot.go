package holder

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strconv"
	"sync"
	"syscall"
)

// Snapshot copies what the sandbox has written into a new layer. The sandbox is paused meanwhile.
// It fails with ErrOverStorage if the copy would have more than `limit` bytes. Zero is no limit.
// A sparse file counts in full, as it does in a snapshot by the engine.
func (s *Sandbox) Snapshot(layer string, limit int64) error {
	defer s.holder.walks.take()()
	s.files.Lock()
	defer s.files.Unlock()
	resume, err := s.cgroup.pause()
	if err == nil {
		err = copyLayer(s.folder, layer, limit)
		resume()
	}
	if s.isRemoved {
		return ErrEnded
	}
	return err
}

// EndAsLayer ends the sandbox, and makes what it has written a layer without copying it.
// The limit is the same as that of Snapshot.
func (s *Sandbox) EndAsLayer(layer string, limit int64) error {
	s.files.Lock()
	defer s.files.Unlock()
	// A sandbox that was already dying may have lost writes, or may be over its limit.
	if s.isRemoved || !s.end(nil) {
		return ErrEnded
	}
	defer s.holder.walks.take()()
	s.awaitExit()
	used := usage{limit: limit, countsHoles: true}
	if err := used.addFolder(atCurrentFolder, s.folder+"/upper", 0); err != nil {
		return err
	}
	return failed("keep", layer, syscall.Rename(s.folder+"/upper", layerPath(layer)))
}

// A copier keeps everything that an overlay's upper folder can hold: owners, modes, times to the
// nanosecond, extended attributes, hard links, holes, special files and whiteouts.
type copier struct {
	used usage
	// The sandbox's own folder, where each copy of a file with several links gets one more, named for the original's inode.
	links   folder
	buffers *attributeBuffers
}

type attributeBuffers struct{ names, value [64 << 10]byte }

var attributeBufferPool = sync.Pool{New: func() any { return new(attributeBuffers) }}

func linkName(inode uint64) string { return strconv.FormatUint(inode, 10) }

func copyLayer(from, layer string, limit int64) error {
	source, err := openFolder(atCurrentFolder, from)
	if err != nil {
		return failed("open", from, err)
	}
	defer source.close()
	target, err := openFolder(atCurrentFolder, layersFolder)
	if err != nil {
		return failed("open", layersFolder, err)
	}
	defer target.close()
	c := copier{usage{limit: limit, countsHoles: true}, source, attributeBufferPool.Get().(*attributeBuffers)}
	defer func() {
		attributeBufferPool.Put(c.buffers)
		for inode := range c.used.linked {
			_ = unlinkAt(source.fd, linkName(inode), 0)
		}
	}()
	stat, err := statAt(source.fd, "upper")
	if err == nil {
		err = c.copy(entry{source, "upper"}, entry{target, layer}, &stat, 0)
	}
	if err != nil {
		_ = removeTree(layerPath(layer))
	}
	return err
}

type entry struct {
	in   folder
	name string
}

func (e entry) path() string { return e.in.pathTo(e.name) }

func (c *copier) copy(from, to entry, stat *syscall.Stat_t, depth int) error {
	if err := c.used.add(stat); err != nil {
		return err
	}
	isLinked, inode := kindOf(stat) != syscall.S_IFDIR && stat.Nlink > 1, linkName(stat.Ino)
	if isLinked && linkAt(c.links.fd, inode, to.in.fd, to.name) == nil {
		return nil
	}
	var err error
	switch kindOf(stat) {
	case syscall.S_IFDIR:
		err = c.copyFolder(from, to, depth)
	case syscall.S_IFREG:
		err = copyFile(from, to, stat.Size)
	case syscall.S_IFLNK:
		var target string
		if target, err = os.Readlink(from.path()); err == nil {
			err = os.Symlink(target, to.path())
		}
	default:
		err = failed("create", to.name, syscall.Mknodat(to.in.fd, to.name, stat.Mode, int(stat.Rdev)))
	}
	if err == nil {
		err = failed("copy the attributes of", to.name, c.copyAttributes(from, to, stat))
	}
	if err == nil && isLinked {
		// This fails only for a file that has the most links that the disk allows, and its next name is then copied.
		_ = linkAt(to.in.fd, to.name, c.links.fd, inode)
	}
	return err
}

func (c *copier) copyFolder(from, to entry, depth int) error {
	if depth > maxDepth {
		return ErrTooDeep
	}
	source, err := openFolder(from.in.fd, from.name)
	if err != nil {
		return err
	}
	defer source.close()
	if err := syscall.Mkdirat(to.in.fd, to.name, 0o700); err != nil {
		return failed("create", to.name, err)
	}
	target, err := openFolder(to.in.fd, to.name)
	if err != nil {
		return err
	}
	defer target.close()
	return source.each(func(name string, stat *syscall.Stat_t) error {
		return c.copy(entry{source, name}, entry{target, name}, stat, depth+1)
	})
}

// copyFile leaves holes as holes. The kernel shares the data where the file system can.
func copyFile(from, to entry, size int64) error {
	source, err := from.in.open(from.name, syscall.O_RDONLY|syscall.O_NOATIME, 0)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := to.in.open(to.name, syscall.O_WRONLY|syscall.O_CREAT|syscall.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer target.Close()
	var end int64
	for end < size {
		start, err := source.Seek(end, seekData)
		if errors.Is(err, syscall.ENXIO) {
			return target.Truncate(size)
		}
		if err == nil {
			end, err = source.Seek(start, seekHole)
		}
		if err == nil {
			err = copyRange(source, target, start, min(end, size))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func copyRange(source, target *os.File, start, end int64) error {
	for _, file := range []*os.File{source, target} {
		if _, err := file.Seek(start, io.SeekStart); err != nil {
			return err
		}
	}
	_, err := io.Copy(target, io.LimitReader(source, end-start))
	return err
}

// The order matters, because a change of owner clears the setuid bits and a file's capabilities.
func (c *copier) copyAttributes(from, to entry, stat *syscall.Stat_t) error {
	if err := syscall.Fchownat(to.in.fd, to.name, int(stat.Uid), int(stat.Gid), atNoFollow); err != nil {
		return err
	}
	if kindOf(stat) != syscall.S_IFLNK {
		if err := syscall.Fchmodat(to.in.fd, to.name, stat.Mode&0o7777, 0); err != nil {
			return err
		}
	}
	names, err := listAttributes(from.path(), c.buffers.names[:])
	if err != nil {
		return err
	}
	for _, name := range bytes.FieldsFunc(names, func(r rune) bool { return r == 0 }) {
		// These tie a file to the mount that it was written through.
		if string(name) == "trusted.overlay.origin" || string(name) == "trusted.overlay.uuid" {
			continue
		}
		value, err := getAttribute(from.path(), string(name), c.buffers.value[:])
		if err == nil {
			err = setAttribute(to.path(), string(name), value)
		}
		if err != nil && err != syscall.ENODATA {
			return err
		}
	}
	return setTimesAt(to.in.fd, to.name, stat)
}

// CopyEntry copies one entry of a folder into another folder as exactly as a snapshot does. A folder is copied without its contents.
func CopyEntry(fromFolder, toFolder, name string) error {
	var ends [2]entry
	for index, path := range []string{fromFolder, toFolder} {
		opened, err := openFolder(atCurrentFolder, path)
		if err != nil {
			return failed("open", path, err)
		}
		defer opened.close()
		ends[index] = entry{opened, name}
	}
	from, to := ends[0], ends[1]
	stat, err := statAt(from.in.fd, name)
	if err != nil {
		return err
	}
	c := copier{buffers: attributeBufferPool.Get().(*attributeBuffers)}
	defer attributeBufferPool.Put(c.buffers)
	if kindOf(&stat) != syscall.S_IFDIR {
		stat.Nlink = 1
		return c.copy(from, to, &stat, 0)
	}
	if err := syscall.Mkdirat(to.in.fd, name, 0o700); err != nil && err != syscall.EEXIST {
		return failed("create", name, err)
	}
	return c.copyAttributes(from, to, &stat)
}
