package main

import (
	"encoding/binary"
	"fmt"
	"syscall"
	"unsafe"
)

// windowDimensions is the kernel's struct winsize.
type windowDimensions struct {
	Rows uint16 `json:"rows"`
	Cols uint16 `json:"cols"`
	_    [2]uint16
}

// A terminal reads this as the end of its input.
const endOfInput = 4

// A terminal reports at most 4 KiB as pending, so its last output is read in this many rounds at most.
const terminalRounds = 64

func ioctl(fd, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := syscall.RawSyscall(syscall.SYS_IOCTL, fd, request, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}

func duplicate(fd int) (int, error) {
	second, _, errno := syscall.RawSyscall(syscall.SYS_FCNTL, uintptr(fd), syscall.F_DUPFD_CLOEXEC, 0)
	if errno != 0 {
		return -1, errno
	}
	return int(second), nil
}

// makeTerminal is makeStdio for a pseudo-terminal. The guest has no end for stderr, which arrives with stdout.
func makeTerminal(owner account, size windowDimensions) (theirs, ours []int, err error) {
	const flags = syscall.O_RDWR | syscall.O_NOCTTY | syscall.O_CLOEXEC
	// A root agent may have put a FIFO there, which must not block the guest.
	master, err := syscall.Open("/dev/pts/ptmx", flags|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	ours = []int{master}
	var locked, number uint32
	if err = ioctl(uintptr(master), syscall.TIOCSPTLCK, unsafe.Pointer(&locked)); err == nil {
		err = ioctl(uintptr(master), syscall.TIOCGPTN, unsafe.Pointer(&number))
	}
	add := func(to *[]int, open func() (int, error)) {
		var fd int
		if err == nil {
			if fd, err = open(); err == nil {
				*to = append(*to, fd)
			}
		}
	}
	add(&ours, func() (int, error) { return duplicate(master) })
	for i := 0; i < 3; i++ {
		add(&theirs, func() (int, error) { return syscall.Open(fmt.Sprint("/dev/pts/", number), flags, 0) })
	}
	if err != nil {
		closeAll(append(theirs, ours...))
		return nil, nil, err
	}
	_ = ioctl(uintptr(master), syscall.TIOCSWINSZ, unsafe.Pointer(&size))
	_ = syscall.Fchown(theirs[0], int(owner.uid), -1)
	return theirs, ours, nil
}

func newTerminalStream(fd int) *stream {
	made := newStream(fd)
	made.isTerminal = true
	return made
}

func (s *stream) control(request uintptr, argument unsafe.Pointer) {
	_ = s.raw.Control(func(fd uintptr) { _ = ioctl(fd, request, argument) })
}

// settle has the kernel hand over what a terminal's programs have written, which it otherwise does a moment later.
func (s *stream) settle() {
	const readable = 1
	_ = s.raw.Control(func(fd uintptr) {
		asked := struct {
			fd               int32
			events, returned int16
		}{fd: int32(fd), events: readable}
		var now syscall.Timespec
		_, _, _ = syscall.RawSyscall6(syscall.SYS_PPOLL, uintptr(unsafe.Pointer(&asked)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0)
	})
}

// resize takes the rows and the columns, in two bytes each. The kernel sends SIGWINCH.
func (c *command) resize(payload []byte) {
	if c.terminal != nil && len(payload) == 4 {
		size := windowDimensions{Rows: binary.BigEndian.Uint16(payload), Cols: binary.BigEndian.Uint16(payload[2:])}
		c.terminal.control(syscall.TIOCSWINSZ, unsafe.Pointer(&size))
	}
}

// signal goes to the command's process group. One that a key can send goes to a terminal's foreground job instead.
func (c *command) signal(payload []byte) {
	if c.child == nil || len(payload) != 1 {
		return
	}
	number, group := syscall.Signal(payload[0]), int32(c.child.pid)
	if c.terminal != nil && (number == syscall.SIGINT || number == syscall.SIGQUIT || number == syscall.SIGTSTP) {
		c.terminal.control(syscall.TIOCGPGRP, unsafe.Pointer(&group))
	}
	select {
	case <-c.child.ended:
	default:
		if group > 1 {
			_, _, _ = syscall.RawSyscall(syscall.SYS_KILL, uintptr(-int(group)), uintptr(number), 0)
		}
	}
}
