package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"
	"unsafe"
)

// A reset makes a container with a read-only root as it was when new. What it cannot both undo
// and see undone is an error, and the control plane then destroys the container.

const (
	channelPatience = time.Second
	getFileFlags    = 0x80086601
)

var sharedMemory = []string{"/dev/shm", "/dev/mqueue"}

func (s *server) reset(f frame) error {
	var request struct {
		Folders []string `json:"folders"`
	}
	if err := json.Unmarshal(f.payload, &request); err != nil {
		return err
	}
	s.children.endAll()
	for name, listener := range s.listeners {
		listener.close()
		delete(s.listeners, name)
	}
	s.outbound.release()
	for start := time.Now(); s.channels.Load() > 0 && time.Since(start) < channelPatience; {
		time.Sleep(100 * time.Microsecond)
	}
	var reply struct {
		// The folders could not be restored.
		Failed string `json:"failed,omitempty"`
		// They were, but something else may be left.
		Unclean string `json:"unclean,omitempty"`
	}
	if err := restore(request.Folders); err != nil {
		reply.Failed = fmt.Sprintf("%.300v", err)
	} else if err := s.verify(request.Folders); err != nil {
		reply.Unclean = fmt.Sprintf("%.300v", err)
	}
	s.out.done(f.channel, reply)
	return nil
}

func restore(folders []string) error {
	if err := empty(append(slices.Clone(folders), sharedMemory...)); err != nil {
		return err
	}
	for _, folder := range folders {
		if err := copyInto(folder, pristine+folder); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) verify(folders []string) error {
	if s.isTainted {
		return errors.New("a command ran as root, which can change the guest and /dev")
	}
	if s.children.reap() || s.channels.Load() > 0 {
		return errors.New("a process or a connection is left")
	}
	if !s.isFitForReuse {
		if err := checkConfinement(folders); err != nil {
			return err
		}
		s.isFitForReuse = true
	}
	for _, folder := range folders {
		if hasAttributes(folder) {
			return fmt.Errorf("%s has been given attributes", folder)
		}
	}
	// Only their owner could remove System V objects.
	for _, table := range []string{"sysvipc/shm", "sysvipc/sem", "sysvipc/msg"} {
		if text, err := os.ReadFile("/proc/" + table); err != nil || bytes.Count(text, []byte("\n")) != 1 {
			return fmt.Errorf("/proc/%s is not empty", table)
		}
	}
	v6, _ := os.ReadFile("/proc/net/sockstat6")
	if text, err := os.ReadFile("/proc/net/sockstat"); err != nil || countsSockets(append(text, v6...)) {
		return errors.New("a socket is left")
	}
	// One that was sent down itself outlives its process.
	if text, err := os.ReadFile("/proc/net/unix"); err != nil || bytes.Contains(text, []byte("@")) {
		return errors.New("a socket is left")
	}
	return nil
}

func countsSockets(statistics []byte) bool {
	words := strings.Fields(string(statistics))
	for i := 1; i < len(words); i++ {
		if (words[i-1] == "inuse" || words[i-1] == "tw") && words[i] != "0" {
			return true
		}
	}
	return false
}

// checkConfinement makes sure that there is nowhere else to write.
func checkConfinement(folders []string) error {
	// Keyrings are not a container's own, so none can be wiped. Docker's seccomp profile forbids them.
	for _, call := range []uintptr{syscall.SYS_KEYCTL, syscall.SYS_ADD_KEY} {
		if _, _, errno := syscall.RawSyscall6(call, 0, 0, 0, 0, 0, 0); errno != syscall.EPERM && errno != syscall.ENOSYS {
			return errors.New("the engine allows keyrings")
		}
	}
	mounts, err := os.ReadFile("/proc/self/mounts")
	for _, line := range strings.Split(string(mounts), "\n") {
		fields := strings.Fields(line)
		if len(fields) < 4 || strings.HasPrefix(fields[3], "ro") || strings.HasPrefix(fields[1], "/proc/") {
			continue
		}
		known := [][]string{folders, sharedMemory, {"/proc", "/dev", "/dev/pts", "/sys/fs/cgroup"}}
		if !slices.ContainsFunc(known, func(list []string) bool { return slices.Contains(list, fields[1]) }) {
			return fmt.Errorf("%s is writable, and cannot be reset", fields[1])
		}
	}
	return err
}

func hasAttributes(folder string) bool {
	var names [1024]byte
	size, err := syscall.Listxattr(folder, names[:])
	if err == syscall.ERANGE || err == nil && (bytes.Contains(names[:size], []byte("user.")) || bytes.Contains(names[:size], []byte("posix_acl"))) {
		return true
	}
	fd, err := syscall.Open(folder, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return true
	}
	defer syscall.Close(fd)
	var flags int64
	_, _, _ = syscall.RawSyscall(syscall.SYS_IOCTL, uintptr(fd), getFileFlags, uintptr(unsafe.Pointer(&flags)))
	return flags != 0
}
