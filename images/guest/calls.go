package main

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"syscall"
)

// A program in the sandbox calls the control plane by connecting to a Unix socket or a port
// on loopback. The control plane asks for each connection in turn, and gets it as if it were a
// command's stdout and stdin. A byte of stderr says that it has come.

// Abstract, so that it needs no file system. src/rollout/agent-commands.ts answers on it.
const agentSocket = "@proctor"

func listen(name string) (*stream, error) {
	family, address := syscall.AF_UNIX, syscall.Sockaddr(&syscall.SockaddrUnix{Name: name})
	if at, err := netip.ParseAddrPort(name); err == nil {
		family, address = socketAddress(at)
	}
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	// Both mean nothing to a Unix socket.
	_ = syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	_ = syscall.SetsockoptInt(fd, syscall.IPPROTO_TCP, syscall.TCP_NODELAY, 1)
	if err = syscall.Bind(fd, address); err == nil {
		err = syscall.Listen(fd, 128)
	}
	if err != nil {
		_ = syscall.Close(fd)
		return nil, err
	}
	return newStream(fd), nil
}

// nextConnection gives two descriptors of it, so that each direction can close its own.
func nextConnection(listener *stream) (from, to *stream, err error) {
	var first, second uintptr
	var errno syscall.Errno
	err = listener.raw.Read(func(fd uintptr) bool {
		first, _, errno = syscall.RawSyscall6(syscall.SYS_ACCEPT4, fd, 0, 0, syscall.SOCK_CLOEXEC, 0, 0)
		// EINVAL says that the socket does not listen at present.
		return errno != syscall.EAGAIN && errno != syscall.EINTR && errno != syscall.ECONNABORTED && errno != syscall.EINVAL
	})
	if err == nil && errno == 0 {
		second, _, errno = syscall.RawSyscall(syscall.SYS_FCNTL, first, syscall.F_DUPFD_CLOEXEC, 0)
	}
	if err != nil || errno != 0 {
		return nil, nil, fmt.Errorf("no connection could be accepted: %v %v", err, errno)
	}
	systemCallLock.Lock()
	defer systemCallLock.Unlock()
	return newStream(int(first)), newStream(int(second)), nil
}

func (s *server) accept(channel uint32, name string, isTunnel bool) {
	listener := s.listeners[name]
	if listener == nil {
		var err error
		if listener, err = listen(name); err != nil {
			s.out.done(channel, outcome{Refused: fmt.Sprintf("%s: %v", name, err)})
			return
		}
		s.listeners[name] = listener
	}
	s.channels.Add(1)
	go func() {
		from, to, err := nextConnection(listener)
		if err != nil {
			s.finish(channel, outcome{Refused: err.Error()})
			return
		}
		if isTunnel {
			s.carry(channel, from, to)
			return
		}
		// Held until the connection is registered, as the control plane may answer at once.
		s.lock.Lock()
		s.out.send(frameStderr, channel, []byte{0})
		in, out := forwardInput(to, s.out, channel), forwardOutput(from, s.out, channel, frameStdout, false)
		s.commands[channel] = &command{input: in, outputs: [2]*output{out, out}, cancel: in.abandon}
		s.lock.Unlock()

		// The call is over when the caller hangs up, or the control plane has said all.
		select {
		case <-out.sent:
			in.abandon()
		case <-in.written:
			from.shutdown(syscall.SHUT_RDWR)
			<-out.sent
		}
		s.finish(channel, outcome{})
	}()
}

// callControlPlane is `proctor ARGS...` inside an agent's sandbox. It knows none of the commands.
func callControlPlane(args []string) error {
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		err = syscall.Connect(fd, &syscall.SockaddrUnix{Name: agentSocket})
	}
	if err != nil {
		return fmt.Errorf("this command works only in the sandbox of a task's agent (%v)", err)
	}
	connection := os.NewFile(uintptr(fd), agentSocket)
	cwd, _ := os.Getwd()
	if err := json.NewEncoder(connection).Encode(map[string]any{"args": args, "cwd": cwd}); err != nil {
		return err
	}
	var reply struct {
		Stdout, Stderr string
		ExitCode       int
	}
	if err := json.NewDecoder(connection).Decode(&reply); err != nil {
		return fmt.Errorf("the control plane gave no answer (%v)", err)
	}
	fmt.Fprint(os.Stdout, reply.Stdout)
	fmt.Fprint(os.Stderr, reply.Stderr)
	os.Exit(reply.ExitCode)
	return nil
}
