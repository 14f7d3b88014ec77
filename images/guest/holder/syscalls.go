package holder

import (
	"runtime"
	"syscall"
	"unsafe"
)

// This file has the system calls that Go's standard library lacks. The guest has no dependencies,
// so that it builds without a network.

const (
	atCurrentFolder = -100
	atNoFollow      = 0x100
	atRemoveFolder  = 0x200
	atRecursive     = 0x8000
	seekData        = 3
	seekHole        = 4
)

type callNumbers struct{ setns, fstatat uintptr }

func systemCalls() (numbers callNumbers, isKnown bool) {
	switch runtime.GOARCH {
	case "amd64":
		return callNumbers{setns: 308, fstatat: 262}, true
	case "arm64":
		return callNumbers{setns: 268, fstatat: 79}, true
	}
	return callNumbers{}, false
}

func errorOf(errno syscall.Errno) error {
	if errno == 0 {
		return nil
	}
	return errno
}

// text returns a C string. File names and the names of attributes never contain a NUL.
func text(value string) unsafe.Pointer {
	return unsafe.Pointer(&append([]byte(value), 0)[0])
}

func statAt(folder int, name string) (stat syscall.Stat_t, err error) {
	numbers, _ := systemCalls()
	_, _, errno := syscall.Syscall6(numbers.fstatat, uintptr(folder), uintptr(text(name)), uintptr(unsafe.Pointer(&stat)), atNoFollow, 0, 0)
	return stat, errorOf(errno)
}

func unlinkAt(folder int, name string, flags uintptr) error {
	_, _, errno := syscall.Syscall(syscall.SYS_UNLINKAT, uintptr(folder), uintptr(text(name)), flags)
	return errorOf(errno)
}

func linkAt(fromFolder int, from string, toFolder int, to string) error {
	_, _, errno := syscall.Syscall6(syscall.SYS_LINKAT, uintptr(fromFolder), uintptr(text(from)), uintptr(toFolder), uintptr(text(to)), 0, 0)
	return errorOf(errno)
}

func setTimesAt(folder int, name string, stat *syscall.Stat_t) error {
	times := [2]syscall.Timespec{stat.Atim, stat.Mtim}
	_, _, errno := syscall.Syscall6(syscall.SYS_UTIMENSAT, uintptr(folder), uintptr(text(name)), uintptr(unsafe.Pointer(&times)), atNoFollow, 0, 0)
	return errorOf(errno)
}

// These three act on a symbolic link itself, and never on its target.

func listAttributes(path string, into []byte) ([]byte, error) {
	size, _, errno := syscall.Syscall(syscall.SYS_LLISTXATTR, uintptr(text(path)), uintptr(unsafe.Pointer(&into[0])), uintptr(len(into)))
	if errno != 0 {
		return nil, errno
	}
	return into[:size], nil
}

func getAttribute(path, name string, into []byte) ([]byte, error) {
	size, _, errno := syscall.Syscall6(syscall.SYS_LGETXATTR, uintptr(text(path)), uintptr(text(name)), uintptr(unsafe.Pointer(&into[0])), uintptr(len(into)), 0, 0)
	if errno != 0 {
		return nil, errno
	}
	return into[:size], nil
}

func setAttribute(path, name string, value []byte) error {
	_, _, errno := syscall.Syscall6(syscall.SYS_LSETXATTR, uintptr(text(path)), uintptr(text(name)), uintptr(unsafe.Pointer(unsafe.SliceData(value))), uintptr(len(value)), 0, 0)
	return errorOf(errno)
}

func enterMountNamespace(namespace int) error {
	// A thread cannot change its mount namespace while it shares a working folder with others.
	if err := syscall.Unshare(syscall.CLONE_FS); err != nil {
		return err
	}
	numbers, _ := systemCalls()
	_, _, errno := syscall.Syscall(numbers.setns, uintptr(namespace), syscall.CLONE_NEWNS, 0)
	return errorOf(errno)
}

// cloneMount returns a detached copy of one mount, with those below it if the flags say so. It needs Linux 5.2.
func cloneMount(path string, flags uintptr) (int, error) {
	const openTree, clone = 428, 1
	here := atCurrentFolder
	fd, _, errno := syscall.Syscall(openTree, uintptr(here), uintptr(text(path)), flags|clone|syscall.O_CLOEXEC)
	return int(fd), errorOf(errno)
}

func attachMount(mount int, path string) error {
	const moveMount, fromDescriptor = 429, 4
	here := atCurrentFolder
	_, _, errno := syscall.Syscall6(moveMount, uintptr(mount), uintptr(text("")), uintptr(here), uintptr(text(path)), fromDescriptor, 0)
	return errorOf(errno)
}
