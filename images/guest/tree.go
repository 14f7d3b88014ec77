package main

import (
	"bytes"
	"os"
	"strconv"
	"syscall"
	"time"
	"unsafe"
)

// A container cannot make cgroups, so a command's processes are known by a tag that they
// inherit through fork, exec, setsid and the death of their parent: the soft value of
// RLIMIT_LOCKS, which Linux no longer enforces and shows to everyone in /proc.
const (
	rlimitLocks = 10
	firstTag    = 1 << 40
	tagRange    = 1 << 32
)

func tagNextChild(tag uint64) {
	var limit syscall.Rlimit
	if syscall.Getrlimit(rlimitLocks, &limit) == nil {
		limit.Cur = tag
		_ = syscall.Setrlimit(rlimitLocks, &limit)
	}
}

// ticksSinceBoot is the clock of a process's start time in /proc, in hundredths of a second.
func ticksSinceBoot() uint64 {
	const clockBoottime = 7
	var now syscall.Timespec
	_, _, _ = syscall.RawSyscall(syscall.SYS_CLOCK_GETTIME, clockBoottime, uintptr(unsafe.Pointer(&now)), 0)
	return uint64(now.Nano() / 1e7)
}

type process struct {
	parent, session int
	bornAt, tag     uint64
}

func scanProcesses() map[int]process {
	found := map[int]process{}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == 1 {
			continue
		}
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat")
		// The process's name may hold anything, so fields are counted from its closing bracket.
		fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
		if len(fields) < 20 {
			continue
		}
		p := process{parent: int(number(fields[1])), session: int(number(fields[3])), bornAt: number(fields[19])}
		limits, _ := os.ReadFile("/proc/" + entry.Name() + "/limits")
		p.tag = numberAfter(limits, "Max file locks")
		found[pid] = p
	}
	return found
}

func number(text []byte) uint64 {
	value, _ := strconv.ParseUint(string(text), 10, 64)
	return value
}

func numberAfter(text []byte, label string) uint64 {
	_, rest, _ := bytes.Cut(text, []byte(label))
	if fields := bytes.Fields(rest); len(fields) > 0 {
		return number(fields[0])
	}
	return 0
}

// owns says whether a process, or one of its ancestors, belongs to the command.
func (c *child) owns(pid int, all map[int]process) bool {
	// A scan is not atomic, so its parents could form a loop.
	for depth := 0; depth <= len(all); depth++ {
		p, known := all[pid]
		if !known {
			return false
		}
		if p.tag == c.tag || p.session == c.pid {
			return true
		}
		if p.tag-firstTag < tagRange {
			return false
		}
		// An orphan that shed its tag, as `su` does, is the command's if it was born since.
		if p.parent == 1 {
			return p.bornAt >= c.bornAt
		}
		pid = p.parent
	}
	return false
}

// endTree stops the command's processes until no new one appears, so that none can fork
// ahead of the scan, then kills them and waits until they are gone.
func (c *child) endTree() {
	signalTree := func(signal syscall.Signal, seen map[int]bool) (fresh int) {
		systemCallLock.Lock()
		defer systemCallLock.Unlock()
		_ = syscall.Kill(-c.pid, signal)
		all := scanProcesses()
		for pid := range all {
			if c.owns(pid, all) {
				_ = syscall.Kill(pid, signal)
				if !seen[pid] {
					seen[pid] = true
					fresh++
				}
			}
		}
		return fresh
	}
	start, stopped := time.Now(), map[int]bool{}
	for signalTree(syscall.SIGSTOP, stopped) > 0 && time.Since(start) < killPatience/2 {
	}
	for signalTree(syscall.SIGKILL, map[int]bool{}) > 0 && time.Since(start) < killPatience {
		time.Sleep(2 * time.Millisecond)
	}
}
