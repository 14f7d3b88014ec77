package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"
)

const freezePatience = 5 * time.Second

// freeze is the applet `freeze`, for an engine that cannot pause a container. It stops every process but the guest,
// prints a line, and lets them go on when its input ends. A process that was already stopped stays so.
func freeze([]string) error {
	var stopped []int
	// Children go on before their parents, so that no shell sees a job that is stopped.
	defer func() {
		for index := len(stopped) - 1; index >= 0; index-- {
			_ = syscall.Kill(stopped[index], syscall.SIGCONT)
		}
	}()
	for start := time.Now(); time.Since(start) < freezePatience; time.Sleep(time.Millisecond) {
		running := runningProcesses()
		if len(running) == 0 {
			break
		}
		for _, pid := range running {
			if syscall.Kill(pid, syscall.SIGSTOP) == nil && !slices.Contains(stopped, pid) {
				stopped = append(stopped, pid)
			}
		}
	}
	fmt.Println("frozen")
	_, err := io.Copy(io.Discard, os.Stdin)
	return err
}

// runningProcesses lists the other processes that are neither stopped nor dead, the oldest id first.
func runningProcesses() (pids []int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == 1 || pid == os.Getpid() {
			continue
		}
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat")
		// The state follows the program's name, which is in brackets and can have any character.
		if state := bytes.LastIndexByte(stat, ')') + 2; state < len(stat) && !bytes.ContainsAny(stat[state:state+1], "TtZX") {
			pids = append(pids, pid)
		}
	}
	slices.Sort(pids)
	return pids
}
