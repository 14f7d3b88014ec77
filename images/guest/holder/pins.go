package holder

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// The agent's sandbox has the mounts that pin folders hidden below this folder.
const pinsFolder = guestFolder + "/python"

// pinAll keeps the agent's processes from removing or renaming the paths that the grader mounts over,
// which would take those mounts away. The kernel refuses that for a mount point of the caller's own
// namespace, even one that is out of sight, so the pins are made on a copy of the root that is then covered.
func pinAll(paths []string) error {
	var hidden grafts
	defer hidden.close()
	hidden.clone("/", pinsFolder, 0)
	hidden.clone(pinsFolder, pinsFolder, 0)
	if hidden.err != nil {
		return hidden.err
	}
	err := failed("mount", pinsFolder, attachMount(hidden.all[0].mount, pinsFolder))
	pinned := map[string]bool{}
	for _, path := range paths {
		for end := 1; end <= len(path) && err == nil; end++ {
			if isLast := end == len(path); (isLast || path[end] == '/') && path[end-1] != '/' && !pinned[path[:end]] {
				pinned[path[:end]] = true
				err = pin(pinsFolder+path[:end], !isLast)
			}
		}
	}
	return errors.Join(err, failed("mount", pinsFolder, attachMount(hidden.all[1].mount, pinsFolder)))
}

// pin mounts a path on itself. What the agent has there is set aside if it is of the wrong kind.
func pin(path string, isFolder bool) (err error) {
	for tries := 0; tries < 100; tries++ {
		info, missing := os.Lstat(path)
		if missing == nil && info.IsDir() != isFolder {
			if os.Rename(path, path+".replaced") != nil {
				_ = os.RemoveAll(path)
			}
			continue
		}
		if missing != nil && create(path, isFolder) == nil {
			// It belongs to whoever owns the folder that it is in, such as a home folder.
			if parent, err := statAt(atCurrentFolder, filepath.Dir(path)); err == nil {
				_ = os.Lchown(path, int(parent.Uid), int(parent.Gid))
			}
		}
		var mount int
		if mount, err = cloneMount(path, atNoFollow); err == nil {
			// A folder mounts only on a folder, so this fails if the agent has swapped it for a link meanwhile.
			var stat syscall.Stat_t
			if err = syscall.Fstat(mount, &stat); err == nil && (kindOf(&stat) == syscall.S_IFDIR) != isFolder {
				err = syscall.ENOTDIR
			} else if err == nil {
				err = attachMount(mount, path)
			}
			_ = syscall.Close(mount)
		}
		if err == nil {
			return nil
		}
	}
	return fmt.Errorf("%w: %s", ErrContested, strings.TrimPrefix(path, pinsFolder))
}

// ErrContested says that the agent's processes kept a folder from being prepared for the grader.
var ErrContested = errors.New("the agent's processes keep replacing a path that the grader needs")

// leaveAgent removes the pins from an agent's sandbox that is used again.
func (s *Sandbox) leaveAgent() {
	if s.agentMounts == nil {
		return
	}
	defer s.agentMounts.Close()
	if s.request.Beside.Lasts {
		_ = onDisposableThread(func() error {
			err := enterMountNamespace(int(s.agentMounts.Fd()))
			for mounts := 0; mounts < 2 && err == nil; mounts++ {
				err = syscall.Unmount(pinsFolder, syscall.MNT_DETACH)
			}
			return err
		})
	}
}
