package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"unsafe"

	"proctor/guest/sealing"
)

// The guest of an agent's sandbox starts the programs that a grader beside it passes on: sealing/proxy.go is the other end.

const mostOrderBytes = 16 << 20

// acceptOrders answers on an abstract Unix socket until the sandbox ends.
func (s *server) acceptOrders(channel uint32, name string) {
	listener, err := listen(name)
	if err != nil {
		s.out.done(channel, outcome{Refused: fmt.Sprintf("%s: %v", name, err)})
		return
	}
	s.out.done(channel, outcome{})
	go func() {
		for {
			from, to, err := nextConnection(listener)
			if err != nil {
				listener.close()
				return
			}
			go func() {
				defer from.close()
				defer to.close()
				s.carryOut(from, to)
			}()
		}
	}()
}

// receiveOrder refuses the sandbox's own processes. Only one from another process namespace has the id 0 here.
func receiveOrder(from *stream) (order sealing.Order, descriptors []int, err error) {
	size, rights := make([]byte, 4), make([]byte, syscall.CmsgSpace(4*(sealing.MostDescriptors+1)))
	var count, rightsSize int
	if closed := from.raw.Read(func(fd uintptr) bool {
		systemCallLock.Lock()
		defer systemCallLock.Unlock()
		if peer, unknown := syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED); unknown != nil || peer.Pid != 0 {
			err = errRefused
			return true
		}
		count, rightsSize, _, _, err = syscall.Recvmsg(int(fd), size, rights, syscall.MSG_CMSG_CLOEXEC)
		return err != syscall.EAGAIN && err != syscall.EINTR
	}); closed != nil || err != nil {
		return order, nil, errRefused
	}
	if messages, _ := syscall.ParseSocketControlMessage(rights[:rightsSize]); len(messages) > 0 {
		descriptors, _ = syscall.ParseUnixRights(&messages[0])
	}
	if count < len(size) || binary.BigEndian.Uint32(size) > mostOrderBytes {
		return order, descriptors, errRefused
	}
	data := make([]byte, binary.BigEndian.Uint32(size))
	if _, err = io.ReadFull(from, data); err == nil {
		order, err = sealing.DecodeOrder(data)
	}
	return order, descriptors, err
}

func (s *server) carryOut(from, to *stream) {
	order, descriptors, err := receiveOrder(from)
	var started *child
	systemCallLock.Lock()
	switch {
	case err != nil:
	case len(order.Kill) == 2:
		errno, _ := syscall.Kill(order.Kill[1], syscall.Signal(order.Kill[0])).(syscall.Errno)
		err = errno
	case len(order.IDs) >= 2 && len(order.Argv) > 0 && len(descriptors) >= len(order.Descriptors):
		started, err = s.startOrdered(order, descriptors)
	}
	closeAll(descriptors)
	systemCallLock.Unlock()

	if errno, isResult := err.(syscall.Errno); len(order.Kill) == 2 && isResult {
		_, _ = to.Write([]byte{byte(errno)})
	} else if errors.Is(err, fs.ErrNotExist) {
		_, _ = to.Write([]byte{127, 0})
	} else if started == nil {
		_, _ = to.Write([]byte{126, 0})
	} else {
		go passSignals(from, started)
		<-started.ended
		_, _ = to.Write([]byte{byte(started.exitCode), byte(started.signal)})
	}
}

// passSignals sends a program's process group each signal that its stand-in gets, and kills it if the stand-in dies first.
func passSignals(from *stream, started *child) {
	for signal, err := []byte{0}, error(nil); err == nil; {
		if _, err = from.Read(signal); err != nil {
			signal[0] = byte(syscall.SIGKILL)
		}
		select {
		case <-started.ended:
			return
		default:
			_, _, _ = syscall.RawSyscall(syscall.SYS_KILL, uintptr(-started.pid), uintptr(signal[0]), 0)
		}
	}
}

func (s *server) startOrdered(order sealing.Order, descriptors []int) (*child, error) {
	const closed = ^uintptr(0)
	var files []uintptr
	for index, number := range order.Descriptors {
		for len(files) <= min(number, 1<<16) {
			files = append(files, closed)
		}
		files[min(number, 1<<16)] = uintptr(descriptors[index])
	}
	program := order.Path
	if order.SendsProgram && len(descriptors) > len(order.Descriptors) {
		files = append(files, closed, closed, closed, uintptr(descriptors[len(descriptors)-1]))
		program = fmt.Sprint("/proc/self/fd/", len(files)-1)
	} else if found, err := findProgram(filepath.Base(program), order.Env); order.IsSearched && err == nil {
		program = found
	}
	user := syscall.Credential{Uid: uint32(order.IDs[0]), Gid: uint32(order.IDs[1])}
	for _, group := range order.IDs[2:] {
		user.Groups = append(user.Groups, uint32(group))
	}
	attributes := syscall.ProcAttr{Dir: order.Folder, Env: order.Env, Files: files, Sys: &syscall.SysProcAttr{Setpgid: true, Credential: &user}}
	// The grader may be in a folder that only it has.
	if info, err := os.Stat(order.Folder); err != nil || !info.IsDir() {
		attributes.Dir = "/"
	}
	usual := syscall.Umask(order.Umask)
	started, err := s.children.spawn(program, order.Argv, &attributes)
	syscall.Umask(usual)
	if at := slices.Index(order.Descriptors, 2); err != nil && at >= 0 {
		_, _ = syscall.Write(descriptors[at], []byte(fmt.Sprintf("%.200s: %v\n", order.Path, err)))
	}
	for rest := order.Limits; err == nil && len(rest) >= 3; rest = rest[3:] {
		limit := syscall.Rlimit{Cur: uint64(rest[1]), Max: uint64(rest[2])}
		_, _, _ = syscall.RawSyscall6(syscall.SYS_PRLIMIT64, uintptr(started.pid), uintptr(rest[0]), uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
	}
	return started, err
}
