package holder

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// A grader can run beside the agent's sandbox. It then has the agent's live root and network, and
// its /proc lists the agent's processes. It keeps its own process namespace, so those processes
// can neither see nor signal it, and it keeps its own version of some folders, which start as the
// image has them. images/guest/sealing does the rest from inside.

// Views is where such a grader finds the file systems that its root is composed of.
const Views = "/dev/.proctor"

// Beside describes how a grader shares the agent's sandbox.
type Beside struct {
	// The channel of the agent's sandbox, which the server resolves into Agent.
	Sandbox uint32   `json:"sandbox"`
	Agent   *Sandbox `json:"-"`
	// The paths that the grader keeps for itself. That of a folder ends with a slash.
	Own []string `json:"own"`
	// Folders inside those that it shares after all.
	Shared []string `json:"shared"`
	// Whether the agent's sandbox is used again afterwards.
	Lasts bool `json:"lasts"`
}

func (s *Sandbox) namespace(kind string) string {
	return fmt.Sprintf("/proc/%d/ns/%s", s.guest.pid, kind)
}

// viewMounts shows a grader each layer that the agent has written, and what the grader itself writes.
func (s *Sandbox) viewMounts() []mount {
	agent := s.request.Beside.Agent
	binds := []mount{
		readOnlyBind(diskFolder+"/"+s.folder+"/upper", Views+"/written"),
		readOnlyBind(diskFolder+"/"+agent.folder+"/upper", Views+"/changes/top"),
	}
	for _, layer := range agent.request.Layers {
		if !slices.Contains(s.request.Layers, layer) {
			binds = append(binds, readOnlyBind(diskFolder+"/"+layerPath(layer), Views+"/changes/"+layer))
		}
	}
	return binds
}

// A graft is a detached mount, and the path in the grader's new root where it goes.
type graft struct {
	mount int
	path  string
}

type grafts struct {
	all []graft
	err error
}

func (g *grafts) clone(source, path string, flags uintptr) {
	mount, err := cloneMount(source, flags)
	if g.err = errors.Join(g.err, failed("clone the mount of", source, err)); err == nil {
		g.all = append(g.all, graft{mount, path})
	}
}

func (g *grafts) close() {
	for _, each := range g.all {
		_ = syscall.Close(each.mount)
	}
}

// joinAgent recomposes the root of a grader in which nothing has run yet. Every path is resolved
// inside one of the two sandboxes, so no link that the agent makes can lead to the holder's files.
func (s *Sandbox) joinAgent() error {
	beside := s.request.Beside
	ours, err := os.Open(s.namespace("mnt"))
	if err != nil {
		return err
	}
	defer ours.Close()
	if s.agentMounts, err = os.Open(beside.Agent.namespace("mnt")); err != nil {
		return err
	}
	// The ids of processes are reused, so the namespaces are only known to be the agent's if it still runs.
	if beside.Agent.hasEnded() {
		return ErrEnded
	}
	return onDisposableThread(func() error {
		var own, theirs grafts
		defer own.close()
		defer theirs.close()
		if err := enterMountNamespace(int(ours.Fd())); err != nil {
			return err
		}
		paths, err := s.cloneOwn(&own)
		if err != nil {
			return err
		}
		if err := enterMountNamespace(int(s.agentMounts.Fd())); err != nil {
			return err
		}
		for _, path := range []string{"/", "/dev/shm"} {
			theirs.clone(path, path, 0)
		}
		theirs.clone("/", Views+"/system", 0)
		theirs.clone("/proc", "/proc", atRecursive)
		for _, path := range beside.Shared {
			if real, _ := filepath.EvalSymlinks(path); real == path && isWithinAny(path, paths) {
				theirs.clone(path, path, 0)
			}
		}
		if err := errors.Join(theirs.err, pinAll(paths)); err != nil {
			return err
		}
		if err := enterMountNamespace(int(ours.Fd())); err != nil {
			return err
		}
		return pivotTo(append(slices.Clone(own.all), theirs.all...))
	})
}

func isWithinAny(path string, folders []string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(path, filepath.Clean(folder)+"/") })
}

// realPath resolves the links in as much of a path as exists.
func realPath(path string) string {
	if real, err := filepath.EvalSymlinks(path); err == nil {
		return real
	}
	return filepath.Join(realPath(filepath.Dir(path)), filepath.Base(path))
}

// cloneOwn takes what the grader keeps from its present root, and returns the paths that the agent's root must have for it.
func (s *Sandbox) cloneOwn(own *grafts) ([]string, error) {
	isFolder := map[string]bool{}
	var all, paths []string
	for _, path := range s.request.Beside.Own {
		clean := filepath.Clean(path)
		real := realPath(clean)
		// The agent could otherwise point a link such as /bin at a folder of its own.
		if real != clean && filepath.Dir(clean) == "/" {
			all = append(all, clean)
		}
		all, isFolder[real] = append(all, real), strings.HasSuffix(path, "/")
	}
	slices.Sort(all)
	for _, path := range slices.Compact(all) {
		if path == "/" || isWithinAny(path, paths) {
			continue
		}
		if _, err := os.Lstat(path); err != nil {
			own.err = errors.Join(own.err, os.MkdirAll(filepath.Dir(path), 0o755), create(path, isFolder[path]))
		}
		own.clone(path, path, atNoFollow)
		paths = append(paths, path)
	}
	for _, folder := range []string{"system", "proc", "root"} {
		own.err = errors.Join(own.err, os.Mkdir(Views+"/"+folder, 0o755))
	}
	own.err = errors.Join(own.err, os.WriteFile(Views+"/own", []byte(strings.Join(paths, "\n")), 0o644))
	// The grader's processes are not in the agent's /proc, so these two lead to the grader's own.
	for _, name := range []string{"self", "thread-self"} {
		own.err = errors.Join(own.err, os.Symlink(Views+"/proc/"+name, Views+"/"+name))
		own.clone(Views+"/"+name, "/proc/"+name, atNoFollow)
	}
	own.clone("/proc", Views+"/proc", atRecursive)
	for _, path := range []string{"/dev", "/sys", guestFolder} {
		own.clone(path, path, atRecursive)
	}
	for _, volume := range s.request.Volumes {
		own.clone(volume.Path, volume.Path, atRecursive)
	}
	for index, path := range paths {
		if info, err := os.Lstat(path); err == nil && info.IsDir() {
			paths[index] += "/"
		}
	}
	return paths, own.err
}

func create(path string, isFolder bool) error {
	if isFolder {
		return os.Mkdir(path, 0o755)
	}
	return failed("create", path, syscall.Mknod(path, syscall.S_IFREG|0o644, 0))
}

// pivotTo builds a root from grafts, and moves every process of the namespace into it.
func pivotTo(all []graft) error {
	const root = Views + "/root"
	slices.SortStableFunc(all, func(a, b graft) int { return strings.Compare(a.path, b.path) })
	for _, each := range all {
		if err := attachMount(each.mount, root+each.path); err != nil {
			return failed("mount", each.path, err)
		}
	}
	if err := errors.Join(syscall.Chdir(root), syscall.PivotRoot(".", ".")); err != nil {
		return failed("change the root to", root, err)
	}
	return failed("unmount", "the old root", syscall.Unmount(".", syscall.MNT_DETACH))
}
