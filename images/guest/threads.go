package main

import (
	"io"
	"os"
	"runtime"
	"sync"
	"syscall"
	"unsafe"
)

// Go dies when it wants a thread and the pids limit refuses one. It wants one whenever a
// goroutine lingers in a system call, so the guest makes spare threads at start-up and keeps
// the number of such goroutines to two: the one that reads frames, and the holder of
// systemCallLock. Streams and reaping use raw calls, which never hand the processor over.
// A third thread waits in the poller, and a fourth runs everything else.
//
// With the runtime's own four, a guest has eight threads. That number decides how many
// sandboxes fit a machine: see DIRECT_PIDS_EACH in src/sandbox/backends/direct/index.ts.
const spareThreads = 4

var systemCallLock sync.Mutex

func makeSpareThreads() {
	var held, released sync.WaitGroup
	held.Add(spareThreads)
	released.Add(spareThreads)
	for i := 0; i < spareThreads; i++ {
		go func() {
			runtime.LockOSThread()
			held.Done()
			held.Wait()
			runtime.UnlockOSThread()
			released.Done()
		}()
	}
	released.Wait()
}

// A stream is one end of a pipe, non-blocking and waited on by the runtime's poller.
type stream struct {
	file       *os.File
	raw        syscall.RawConn
	isTerminal bool
}

func newStream(fd int) *stream {
	_ = syscall.SetNonblock(fd, true)
	return streamOf(os.NewFile(uintptr(fd), "pipe"))
}

func streamOf(file *os.File) *stream {
	raw, _ := file.SyscallConn()
	return &stream{file: file, raw: raw}
}

func rawTransfer(call, fd uintptr, data []byte) (int, syscall.Errno) {
	for {
		count, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
		if errno != syscall.EINTR {
			return int(count), errno
		}
	}
}

func (s *stream) Read(data []byte) (int, error) {
	var count int
	var errno syscall.Errno
	err := s.raw.Read(func(fd uintptr) bool {
		count, errno = rawTransfer(syscall.SYS_READ, fd, data)
		return errno != syscall.EAGAIN
	})
	switch {
	case err != nil:
		return 0, err
	case errno != 0:
		return 0, errno
	case count == 0:
		return 0, io.EOF
	}
	return count, nil
}

func (s *stream) Write(data []byte) (int, error) {
	written := 0
	var errno syscall.Errno
	err := s.raw.Write(func(fd uintptr) bool {
		for written < len(data) {
			var count int
			if count, errno = rawTransfer(syscall.SYS_WRITE, fd, data[written:]); errno != 0 {
				return errno != syscall.EAGAIN
			}
			written += count
		}
		return true
	})
	if err == nil && errno != 0 {
		err = errno
	}
	return written, err
}

// pending is how many bytes wait in the pipe.
func (s *stream) pending() int {
	var count int32
	if s.isTerminal {
		s.settle()
	}
	s.control(syscall.TIOCINQ, unsafe.Pointer(&count))
	return int(count)
}

func (s *stream) close() {
	systemCallLock.Lock()
	defer systemCallLock.Unlock()
	_ = s.file.Close()
}
