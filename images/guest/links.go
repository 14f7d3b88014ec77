package main

import (
	"runtime"
	"syscall"
	"unsafe"
)

// For each architecture: its audit number, and the calls that can make a link or a FIFO.
// io_uring_setup (425) is among them because a ring makes links with no call of its own.
var linkCalls = map[string]struct {
	audit uint32
	calls []uint32
}{
	"amd64": {0xc000003e, []uint32{88, 266, 133, 259, 425}}, // symlink, symlinkat, mknod, mknodat
	"arm64": {0xc00000b7, []uint32{36, 33, 425}},            // symlinkat, mknodat
}

// forbidLinks keeps this thread, and all that it becomes, from making symbolic links and FIFOs.
// The grader is root: where it opens the submission's output, a link would have it read the
// answer key instead, and a FIFO would hang it.
func forbidLinks() error {
	const (
		load          = syscall.BPF_LD | syscall.BPF_W | syscall.BPF_ABS
		jumpIfEqual   = syscall.BPF_JMP | syscall.BPF_JEQ | syscall.BPF_K
		jumpIfAtLeast = syscall.BPF_JMP | syscall.BPF_JGE | syscall.BPF_K
		callOffset    = 0
		archOffset    = 4
		firstX32Call  = 0x40000000
		allow         = 0x7fff0000
		deny          = 0x00050000 | uint32(syscall.EPERM)
		modeFilter    = 2
	)
	native, known := linkCalls[runtime.GOARCH]
	if !known {
		return syscall.ENOSYS
	}
	// Every jump is to the last instruction. Another architecture's calls have other numbers.
	count := uint8(len(native.calls))
	filter := []syscall.SockFilter{
		{Code: load, K: archOffset},
		{Code: jumpIfEqual, K: native.audit, Jf: count + 3},
		{Code: load, K: callOffset},
		{Code: jumpIfAtLeast, K: firstX32Call, Jt: count + 1},
	}
	for index, call := range native.calls {
		filter = append(filter, syscall.SockFilter{Code: jumpIfEqual, K: call, Jt: count - uint8(index)})
	}
	filter = append(filter, syscall.SockFilter{Code: syscall.BPF_RET, K: allow}, syscall.SockFilter{Code: syscall.BPF_RET, K: deny})

	program := syscall.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_SET_SECCOMP, modeFilter, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	return nil
}
