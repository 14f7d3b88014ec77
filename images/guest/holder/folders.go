package holder

import (
	"errors"
	"fmt"
	"os"
	"path"
	"sync"
	"syscall"
)

// A sandbox can change its files while the holder walks them, and could swap a folder for a link
// to the holder's own files. So every step starts from an open folder and follows no link.

// Each level of a walk keeps a folder open, so there has to be a limit.
const maxDepth = 1000

// ErrTooDeep says that a sandbox's folders nest further than the holder will walk.
var ErrTooDeep = fmt.Errorf("folders nest more than %d levels deep", maxDepth)

type folder struct{ fd int }

func openFolder(parent int, name string) (folder, error) {
	fd, err := syscall.Openat(parent, name, syscall.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW|syscall.O_NOATIME|syscall.O_CLOEXEC, 0)
	return folder{fd}, err
}

func (f folder) close() { _ = syscall.Close(f.fd) }

// open never waits, even if the name has become a FIFO.
func (f folder) open(name string, flags int, mode uint32) (*os.File, error) {
	fd, err := syscall.Openat(f.fd, name, flags|syscall.O_NOFOLLOW|syscall.O_NONBLOCK|syscall.O_CLOEXEC, mode)
	if err != nil {
		return nil, failed("open", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// pathTo names an entry for the system calls that take no folder. They must not follow a link.
func (f folder) pathTo(name string) string { return fmt.Sprintf("/proc/self/fd/%d/%s", f.fd, name) }

var listings = sync.Pool{New: func() any { return new([8192]byte) }}

// eachName visits the entries of a folder, and passes over those that vanish meanwhile.
func (f folder) eachName(visit func(name string) error) error {
	for {
		buffer := listings.Get().(*[8192]byte)
		size, err := syscall.ReadDirent(f.fd, buffer[:])
		_, _, names := syscall.ParseDirent(buffer[:max(size, 0)], -1, nil)
		listings.Put(buffer)
		if size <= 0 {
			return unlessVanished(err)
		}
		for _, name := range names {
			if err := unlessVanished(visit(name)); err != nil {
				return err
			}
		}
	}
}

func (f folder) each(visit func(name string, stat *syscall.Stat_t) error) error {
	return f.eachName(func(name string) error {
		stat, err := statAt(f.fd, name)
		if err != nil {
			return err
		}
		return visit(name, &stat)
	})
}

// unlessVanished ignores the errors that come from an entry being removed or replaced.
func unlessVanished(err error) error {
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP) {
		return nil
	}
	return err
}

func kindOf(stat *syscall.Stat_t) uint32 { return stat.Mode & syscall.S_IFMT }

// removeTree removes a folder of any depth. Folders that lie too deep are moved up first.
func removeTree(root string) error {
	const movedBelow = 50
	parent, err := openFolder(atCurrentFolder, path.Dir(root))
	if err != nil {
		return err
	}
	defer parent.close()
	pending, moved := []string{path.Base(root)}, 0
	var remove func(in folder, name string, depth int) error
	remove = func(in folder, name string, depth int) error {
		if depth == movedBelow {
			moved++
			pending = append(pending, fmt.Sprintf("%s.%d", path.Base(root), moved))
			return syscall.Renameat(in.fd, name, parent.fd, pending[len(pending)-1])
		}
		// Many folders are empty, and listing one costs more than trying this.
		if depth > 1 && unlinkAt(in.fd, name, atRemoveFolder) == nil {
			return nil
		}
		inner, err := openFolder(in.fd, name)
		if err != nil {
			return err
		}
		err = inner.eachName(func(name string) error {
			if err := unlinkAt(inner.fd, name, 0); err != syscall.EISDIR {
				return err
			}
			return remove(inner, name, depth+1)
		})
		inner.close()
		return errors.Join(err, unlinkAt(in.fd, name, atRemoveFolder))
	}
	for len(pending) > 0 && err == nil {
		next := pending[0]
		pending = pending[1:]
		err = unlessVanished(remove(parent, next, 0))
	}
	return failed("remove", root, err)
}
