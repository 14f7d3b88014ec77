package main

import (
	"os"
	"os/signal"
	"strconv"
	"sync"
	"syscall"
	"time"
	"unsafe"
)

// How long to wait for killed processes to go: one stuck in the kernel must not hang the guest.
const killPatience = 10 * time.Second

type child struct {
	pid      int
	tag      uint64
	bornAt   uint64
	ended    chan struct{}
	exitCode int
	// The signal that ended it, if one did.
	signal syscall.Signal
}

// children starts and reaps every process. Orphans come here too, as the guest is process 1.
type children struct {
	lock    sync.Mutex
	waiting map[int]*child
	lastTag uint64
}

func newChildren() *children {
	all := &children{waiting: map[int]*child{}, lastTag: firstTag}
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, syscall.SIGCHLD)
	go func() {
		for range exits {
			all.reap()
		}
	}()
	return all
}

func (all *children) spawn(program string, argv []string, attributes *syscall.ProcAttr) (*child, error) {
	all.lock.Lock()
	defer all.lock.Unlock()
	all.lastTag++
	tagNextChild(all.lastTag)
	bornAt := ticksSinceBoot()
	pid, err := syscall.ForkExec(program, argv, attributes)
	if err != nil {
		return nil, err
	}
	// When memory runs out, the kernel is to pick any command before it picks the guest.
	_ = os.WriteFile("/proc/"+strconv.Itoa(pid)+"/oom_score_adj", []byte("1000"), 0)
	started := &child{pid: pid, tag: all.lastTag, bornAt: bornAt, ended: make(chan struct{})}
	all.waiting[pid] = started
	return started, nil
}

// reap collects every process that has exited, and says whether any child remains.
func (all *children) reap() bool {
	all.lock.Lock()
	defer all.lock.Unlock()
	for {
		var status syscall.WaitStatus
		const anyChild = ^uintptr(0)
		result, _, errno := syscall.RawSyscall6(syscall.SYS_WAIT4, anyChild, uintptr(unsafe.Pointer(&status)), syscall.WNOHANG|syscall.WALL, 0, 0, 0)
		pid := int(result)
		if pid <= 0 {
			return errno != syscall.ECHILD
		}
		if ended := all.waiting[pid]; ended != nil {
			delete(all.waiting, pid)
			ended.exitCode = shellExitCode(status)
			ended.signal = max(status.Signal(), 0)
			close(ended.ended)
		}
	}
}

func shellExitCode(status syscall.WaitStatus) int {
	if status.Signaled() {
		return 128 + int(status.Signal())
	}
	return status.ExitStatus()
}

// endAll kills every process in the container but the guest. No fork can outrun kill(-1).
func (all *children) endAll() {
	if os.Getpid() != 1 {
		return
	}
	_ = syscall.Kill(-1, syscall.SIGKILL)
	for start := time.Now(); all.reap() && time.Since(start) < killPatience; {
		time.Sleep(time.Millisecond)
	}
}
