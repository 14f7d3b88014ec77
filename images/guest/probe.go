package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// probe is the applet `probe MEMORY PIDS CPU_QUOTA PROFILE`. A new holder runs it in a sandbox
// with those limits, and it fails with the first protection that is not in force.
func probe(args []string) error {
	memory, _ := strconv.ParseInt(args[0], 10, 64)
	pids, _ := strconv.Atoi(args[1])
	profile := readFirst("/proc/self/attr/apparmor/current", "/proc/self/attr/current")
	// The sandbox's own filter refuses unshare, and the holder's refuses keyctl.
	_, _, keyctl := syscall.RawSyscall(syscall.SYS_KEYCTL, 0, 0, 0)
	switch {
	case syscall.Unshare(0) != syscall.EPERM || keyctl != syscall.EPERM:
		return errors.New("the seccomp filter is not enforced")
	case args[3] != "" && strings.TrimSpace(profile) != args[3]+" (enforce)":
		return fmt.Errorf("the AppArmor profile %s is not enforced", args[3])
	case !isCPULimited(args[2]):
		return errors.New("the limit on CPU is not enforced")
	case !isMemoryLimited(memory):
		return errors.New("the limit on memory is not enforced")
	case !arePidsLimited(pids):
		return errors.New("the limit on processes is not enforced")
	}
	return nil
}

func readFirst(paths ...string) string {
	for _, path := range paths {
		if content, err := os.ReadFile(path); err == nil {
			return string(content)
		}
	}
	return ""
}

// Waiting to be throttled would slow every start, so this checks the quota and who is subject to it.
func isCPULimited(quota string) bool {
	setting := strings.Fields(readFirst("/sys/fs/cgroup/cpu.max", "/sys/fs/cgroup/cpu/cpu.cfs_quota_us"))
	members := "\n" + readFirst("/sys/fs/cgroup/cgroup.procs", "/sys/fs/cgroup/cpu/cgroup.procs")
	return len(setting) > 0 && setting[0] == quota && strings.Contains(members, fmt.Sprintf("\n%d\n", os.Getpid()))
}

// Reading a hole fills the page cache, which reaches the limit without the kernel killing anything.
func isMemoryLimited(limit int64) bool {
	file, err := os.Create("/hole")
	if err != nil || file.Truncate(limit+limit/2) != nil {
		return false
	}
	defer file.Close()
	_, _ = io.Copy(io.Discard, file)
	// Version 1 does not always count the times that the limit was reached, but it records the peak.
	peak := numberAfter([]byte(readFirst("/sys/fs/cgroup/memory/memory.max_usage_in_bytes")), "")
	return int64(peak) > limit*3/4 && int64(peak) <= limit || numberAfter([]byte(readFirst("/sys/fs/cgroup/memory.events")), "max ") > 0
}

// Each child exits at once, and counts against the limit until it is reaped.
func arePidsLimited(limit int) bool {
	for count := 0; count <= limit; count++ {
		pid, _, errno := syscall.RawSyscall6(syscall.SYS_CLONE, uintptr(syscall.SIGCHLD), 0, 0, 0, 0, 0)
		if errno != 0 {
			return errno == syscall.EAGAIN
		}
		if pid == 0 {
			_, _, _ = syscall.RawSyscall(syscall.SYS_EXIT_GROUP, 0, 0, 0)
		}
	}
	return false
}
