package holder

import (
	"os"
	"os/signal"
	"sync"
	"syscall"
)

// A reaper collects every child of the holder. Besides crun and the guests, those are the
// helper processes that crun leaves behind, each of which would otherwise keep a process id for good.
type reaper struct {
	// Whoever holds it for reading knows that no child is being reaped, and so that no id is reused.
	reaping sync.RWMutex
	watched sync.Map
}

type process struct {
	pid    int
	status syscall.WaitStatus
	// Closed once it has been reaped.
	ended chan struct{}
}

func (r *reaper) start() {
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, syscall.SIGCHLD)
	go func() {
		for range exits {
			r.reapAll()
		}
	}()
}

func (r *reaper) reapAll() {
	r.reaping.Lock()
	defer r.reaping.Unlock()
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG|syscall.WALL, nil)
		if pid <= 0 && err != syscall.EINTR {
			return
		}
		if found, isWatched := r.watched.LoadAndDelete(pid); isWatched {
			ended := found.(*process)
			ended.status = status
			close(ended.ended)
		}
	}
}

// watch follows the child whose id `find` returns. No child is reaped while `find` runs.
func (r *reaper) watch(find func() (int, error)) (*process, error) {
	r.reaping.RLock()
	defer r.reaping.RUnlock()
	pid, err := find()
	if err != nil {
		return nil, err
	}
	child := &process{pid: pid, ended: make(chan struct{})}
	r.watched.Store(pid, child)
	return child, nil
}

func (r *reaper) kill(child *process) {
	r.reaping.RLock()
	defer r.reaping.RUnlock()
	select {
	case <-child.ended:
	default:
		_ = syscall.Kill(child.pid, syscall.SIGKILL)
	}
}
