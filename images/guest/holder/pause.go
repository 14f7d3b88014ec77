package holder

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// A process that is stuck in the kernel never pauses, but it writes nothing either.
const pausePatience = 2 * time.Second

// pause stops every process in the cgroup, and returns the function that lets them continue.
func (c cgroup) pause() (resume func(), err error) {
	if !c.isV2 {
		return c.stopWithSignals(), nil
	}
	freeze := c.folder("") + "/cgroup.freeze"
	if err := writeSetting(freeze, 1); err != nil {
		return nil, err
	}
	waitUntil(pausePatience, func() bool {
		events, _ := os.ReadFile(c.folder("") + "/cgroup.events")
		return bytes.Contains(events, []byte("frozen 1"))
	})
	return func() { _ = writeSetting(freeze, 0) }, nil
}

// The freezer of cgroup version 1 makes processes unkillable. If the holder died during a snapshot,
// they would stay for good, so signals are used instead.
func (c cgroup) stopWithSignals() (resume func()) {
	seen := map[int]bool{}
	var stopped []int
	waitUntil(pausePatience, func() bool {
		isQuiet := true
		for _, pid := range c.processes() {
			// A process that the sandbox itself had stopped stays stopped afterwards.
			if isRunning(pid) {
				if !seen[pid] {
					stopped = append(stopped, pid)
				}
				seen[pid], isQuiet = true, false
				_ = syscall.Kill(pid, syscall.SIGSTOP)
			}
		}
		return isQuiet
	})
	return func() {
		// Children usually have the higher ids. They continue first, so that no shell sees a stopped job.
		slices.Reverse(stopped)
		for _, pid := range stopped {
			_ = syscall.Kill(pid, syscall.SIGCONT)
		}
	}
}

func isRunning(pid int) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
	return slices.ContainsFunc(threads, func(path string) bool {
		stat, _ := os.ReadFile(path)
		state := bytes.TrimSpace(stat[bytes.LastIndexByte(stat, ')')+1:])
		return len(state) > 0 && !bytes.ContainsAny(state[:1], "TtZX")
	})
}
