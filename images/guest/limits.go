package main

import (
	"syscall"
	"unsafe"
)

// limitCounters reads how often the container's cgroup has hit its limits.
type limitCounters struct{ memory, pids int }

type limitCounts struct{ oomKills, refusedForks uint64 }

func openLimitCounters() limitCounters {
	return limitCounters{
		memory: openFirst("/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control"),
		pids:   openFirst("/sys/fs/cgroup/pids.events", "/sys/fs/cgroup/pids/pids.events"),
	}
}

func openFirst(cgroupV2, cgroupV1 string) int {
	fd, err := syscall.Open(cgroupV2, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		fd, _ = syscall.Open(cgroupV1, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	}
	return fd
}

func readCounter(fd int, label string) uint64 {
	var text [512]byte
	size, _, errno := syscall.RawSyscall6(syscall.SYS_PREAD64, uintptr(fd), uintptr(unsafe.Pointer(&text)), uintptr(len(text)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return numberAfter(text[:size], label)
}

func (c limitCounters) read() limitCounts {
	return limitCounts{readCounter(c.memory, "oom_kill "), readCounter(c.pids, "max ")}
}

// explain marks an outcome with the limits that the sandbox hit while the command ran.
func (c limitCounters) explain(result outcome, before limitCounts) outcome {
	now := c.read()
	result.OutOfMemory = now.oomKills > before.oomKills
	result.PidsExhausted = result.PidsExhausted || now.refusedForks > before.refusedForks
	return result
}
