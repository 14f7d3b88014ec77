// Package holder starts sandboxes inside one long-lived container, without the engine's daemon.
// crun creates each sandbox. This package gives crun a root file system, a cgroup and a
// configuration, and it cleans up afterwards. It knows nothing of the pipe protocol.
package holder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"sync"
	"syscall"
)

// src/image/holder-image.ts and src/sandbox/backends/direct/holder.ts provide these paths.
const (
	ociRuntime = "/runtime/crun"
	// The volume for layers. It is the holder's working folder, which keeps mount options short.
	diskFolder = "/disk"
	// A folder in memory for crun's bundles and state.
	memoryFolder = "/run"
	guestFolder  = "/.proctor"
)

// Settings apply to every sandbox of a holder.
type Settings struct {
	// The AppArmor profile, or nothing on a machine without AppArmor.
	AppArmor string `json:"appArmor"`
	// The system calls that the holder may make, and that a sandbox may not.
	HolderOnly []string `json:"holderOnly"`
}

// A Holder is safe to use from many goroutines.
type Holder struct {
	Settings
	cgroups cgroups
	kernel  kernelPaths
	disk    diskWatch
	reaper  reaper
	// Starting, removing and walking folders can each block a thread, so only a few run at once.
	starts, removals, walks slots

	lock      sync.Mutex
	sandboxes map[*Sandbox]bool
}

type slots chan struct{}

// take waits for a free slot, and returns the function that frees it.
func (s slots) take() func() {
	s <- struct{}{}
	return func() { <-s }
}

// Open prepares the container that this process runs in.
func Open(settings Settings) (*Holder, error) {
	if _, known := systemCalls(); !known {
		return nil, fmt.Errorf("the architecture %s is not supported", runtime.GOARCH)
	}
	syscall.Umask(0)
	h := &Holder{
		Settings:  settings,
		kernel:    findKernelPaths(),
		starts:    make(slots, 4*runtime.NumCPU()),
		removals:  make(slots, 64),
		walks:     make(slots, 4),
		sandboxes: map[*Sandbox]bool{},
	}
	var err error
	if h.cgroups, err = openCgroups(); err != nil {
		return nil, fmt.Errorf("it cannot manage cgroups: %w", err)
	}
	if err := errors.Join(checkDeviceFilter(), os.Chdir(diskFolder)); err != nil {
		return nil, err
	}
	for _, folder := range []string{layersFolder, layerPath(emptyLayer), sandboxesFolder} {
		if err := os.Mkdir(folder, 0o755); err != nil {
			return nil, err
		}
	}
	h.reaper.start()
	go h.watchDisk()
	return h, nil
}

// checkDeviceFilter confirms that the engine filters this container's devices. Sandboxes are in
// cgroups below the holder's, so they inherit that filter. No driver has the number that is tried.
func checkDeviceFilter() error {
	const path, unassigned = "/dev/unassigned", 1<<8 | 6
	if err := syscall.Mknod(path, syscall.S_IFCHR|0o600, unassigned); err != nil {
		return fmt.Errorf("it cannot create devices: %w", err)
	}
	defer os.Remove(path)
	if _, err := os.ReadFile(path); !errors.Is(err, syscall.EPERM) {
		return errors.New("the engine does not filter its devices")
	}
	return nil
}

func (h *Holder) live() []*Sandbox {
	h.lock.Lock()
	defer h.lock.Unlock()
	all := make([]*Sandbox, 0, len(h.sandboxes))
	for sandbox := range h.sandboxes {
		all = append(all, sandbox)
	}
	return all
}

func (h *Holder) setLive(sandbox *Sandbox, isLive bool) {
	h.lock.Lock()
	defer h.lock.Unlock()
	if isLive {
		h.sandboxes[sandbox] = true
	} else {
		delete(h.sandboxes, sandbox)
	}
}

// onDisposableThread runs work that changes its thread's namespaces or cgroups. Go ends a thread
// whose goroutine returns while it is locked, except for the main thread, which is passed over.
func onDisposableThread(work func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if syscall.Gettid() != syscall.Getpid() {
			done <- work()
			return
		}
		done <- onDisposableThread(work)
		runtime.UnlockOSThread()
	}()
	return <-done
}

// failed names the operation and the path of a system call's error.
func failed(operation, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: operation, Path: path, Err: err}
}
