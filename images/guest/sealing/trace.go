package sealing

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"unsafe"
)

// This file has the means to stop a process at each exec and kill, and to read and change that call.

const (
	getRegisters = 0x4204
	setRegisters = 0x4205
	seize        = 0x4206
	listen       = 0x4208

	eventSeccomp = 7
	eventStop    = 128
	// Tracees die with their supervisor, so none runs on without it.
	traceOptions = syscall.PTRACE_O_TRACEFORK | syscall.PTRACE_O_TRACEVFORK | syscall.PTRACE_O_TRACECLONE |
		syscall.PTRACE_O_TRACEEXEC | 1<<eventSeccomp | 1<<20

	// The kernel allows less than this for a program's arguments and variables together.
	mostArgumentBytes = 8 << 20
)

func ptrace(request, pid int, address, data uintptr) error {
	if _, _, errno := syscall.Syscall6(syscall.SYS_PTRACE, uintptr(request), uintptr(pid), address, data, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

type registers syscall.PtraceRegs

func transferSet(request, pid int, set uintptr, data unsafe.Pointer, size uintptr) error {
	vector := syscall.Iovec{Base: (*byte)(data), Len: uint64(size)}
	if _, _, errno := syscall.Syscall6(syscall.SYS_PTRACE, uintptr(request), uintptr(pid), set, uintptr(unsafe.Pointer(&vector)), 0, 0); errno != 0 {
		return errno
	}
	return nil
}

func (r *registers) transfer(request, pid int) error {
	const generalSet = 1
	return transferSet(request, pid, generalSet, unsafe.Pointer(r), unsafe.Sizeof(*r))
}

// BecomeTraced waits on descriptor 3 until its supervisor has attached, and then becomes a command whose
// execs and kills stop for that supervisor. It must run on the main thread.
func BecomeTraced(argv []string) error {
	gate := os.NewFile(3, "supervisor")
	_, _ = io.ReadAll(gate)
	_ = gate.Close()
	const (
		load        = syscall.BPF_LD | syscall.BPF_W | syscall.BPF_ABS
		jumpIfEqual = syscall.BPF_JMP | syscall.BPF_JEQ | syscall.BPF_K
		answer      = syscall.BPF_RET | syscall.BPF_K
		allow       = 0x7fff0000
		trace       = 0x7ff00000
		// A C library then falls back to execve.
		absent = 0x00050000 | uint32(syscall.ENOSYS)

		noNewPrivileges, modeFilter = 38, 2
	)
	filter := []syscall.SockFilter{
		{Code: load, K: 4},
		{Code: jumpIfEqual, K: auditArchitecture, Jf: 4},
		{Code: load, K: 0},
		{Code: jumpIfEqual, K: syscall.SYS_EXECVE, Jt: 3},
		{Code: jumpIfEqual, K: syscall.SYS_KILL, Jt: 2},
		{Code: jumpIfEqual, K: execveat, Jt: 2},
		{Code: answer, K: allow},
		{Code: answer, K: trace},
		{Code: answer, K: absent},
	}
	program := syscall.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := syscall.RawSyscall6(syscall.SYS_PRCTL, noNewPrivileges, 1, 0, 0, 0, 0)
	if errno == 0 {
		_, _, errno = syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_SET_SECCOMP, modeFilter, uintptr(unsafe.Pointer(&program)))
	}
	if errno != 0 {
		return errno
	}
	return &os.PathError{Op: "run", Path: argv[0], Err: syscall.Exec(argv[0], argv, os.Environ())}
}

// memory is that of a stopped process.
type memory struct {
	file  *os.File
	pages map[uint64][]byte
	room  int
	err   error
}

const pageSize = 4096

func openMemory(pid int) *memory {
	file, err := os.OpenFile(fmt.Sprintf("%s/%d/mem", ownProc, pid), os.O_RDWR, 0)
	return &memory{file: file, pages: map[uint64][]byte{}, room: mostArgumentBytes, err: err}
}

// from returns the bytes from an address to the end of its page.
func (m *memory) from(address uint64) []byte {
	start := address &^ (pageSize - 1)
	if m.pages[start] == nil && m.err == nil {
		m.pages[start] = make([]byte, pageSize)
		_, m.err = m.file.ReadAt(m.pages[start], int64(start))
	}
	if m.room < 0 || m.err != nil {
		m.err = errors.Join(m.err, syscall.E2BIG)
		return make([]byte, 8)
	}
	return m.pages[start][address-start:]
}

func (m *memory) text(address uint64) string {
	var text []byte
	for {
		piece, _, hasEnded := bytes.Cut(m.from(address+uint64(len(text))), []byte{0})
		m.room -= len(piece) + 1
		if text = append(text, piece...); hasEnded {
			return string(text)
		}
	}
}

func (m *memory) texts(address uint64) (all []string) {
	for ; address != 0 && m.err == nil; address += 8 {
		word := m.from(address)
		if len(word) < 8 {
			word = append(word[:len(word):len(word)], m.from(address+uint64(len(word)))...)
		}
		pointer := binary.LittleEndian.Uint64(word)
		if pointer == 0 {
			break
		}
		all = append(all, m.text(pointer))
	}
	return all
}

// redirect changes the exec that a process is stopped at into `guest obey`, with no variables. Those few bytes go
// below the stack, where they disturb nothing even if the memory is shared with a parent that called vfork.
func (m *memory) redirect(pid int, r *registers) error {
	const redZone = 128
	words := guest + "\x00obey\x00"
	at := (r.stack() - redZone - 24 - uint64(len(words))) &^ 15
	var data []byte
	for _, pointer := range []uint64{at + 24, at + 24 + uint64(len(guest)) + 1, 0} {
		data = binary.LittleEndian.AppendUint64(data, pointer)
	}
	if _, err := m.file.WriteAt(append(data, words...), int64(at)); err != nil {
		return err
	}
	arguments := r.arguments()
	*arguments[0], *arguments[1], *arguments[2] = at+24, at, at+16
	return r.transfer(setRegisters, pid)
}
