package main

import (
	"fmt"
	"net/netip"
	"sync"
	"syscall"
	"time"
)

// A tunnel is one TCP connection, carried as a command's stdin and stdout. The control plane
// joins one that was accepted in a sandbox to one that it dials in another. A first byte of
// stderr says that the connection is made, and a second that the other end has said all.
// src/sandbox/tunnel.ts is the other end.

const dialPatience = 10 * time.Second

func socketAddress(at netip.AddrPort) (family int, address syscall.Sockaddr) {
	if at.Addr().Is4() {
		return syscall.AF_INET, &syscall.SockaddrInet4{Port: int(at.Port()), Addr: at.Addr().As4()}
	}
	return syscall.AF_INET6, &syscall.SockaddrInet6{Port: int(at.Port()), Addr: at.Addr().As16()}
}

// connect calls from the address that it calls to. Otherwise the caller would be 127.0.0.1,
// which databases trust without a password.
func connect(name string) (from, to *stream, err error) {
	at, err := netip.ParseAddrPort(name)
	if err != nil {
		return nil, nil, err
	}
	family, target := socketAddress(at)
	_, source := socketAddress(netip.AddrPortFrom(at.Addr(), 0))

	systemCallLock.Lock()
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	if err == nil {
		_ = syscall.SetsockoptInt(fd, syscall.IPPROTO_TCP, syscall.TCP_NODELAY, 1)
		from, err = newStream(fd), syscall.Bind(fd, source)
	}
	systemCallLock.Unlock()
	if from == nil {
		return nil, nil, err
	}

	if err == nil {
		_ = from.file.SetWriteDeadline(time.Now().Add(dialPatience))
		late := from.raw.Write(func(uintptr) bool {
			systemCallLock.Lock()
			defer systemCallLock.Unlock()
			err = syscall.Connect(fd, target)
			return err != syscall.EINPROGRESS && err != syscall.EALREADY && err != syscall.EINTR
		})
		if late != nil || err == syscall.EISCONN {
			err = late
		}
	}
	if err == nil {
		var second int
		if second, err = duplicate(fd); err == nil {
			systemCallLock.Lock()
			defer systemCallLock.Unlock()
			return from, newStream(second), nil
		}
	}
	from.close()
	return nil, nil, err
}

func (s *server) dial(channel uint32, name string) {
	s.channels.Add(1)
	go func() {
		from, to, err := connect(name)
		if err != nil {
			s.finish(channel, outcome{Refused: fmt.Sprintf("%s: %v", name, err)})
			return
		}
		s.carry(channel, from, to)
	}()
}

func (s *stream) shutdown(how uintptr) {
	_ = s.raw.Control(func(fd uintptr) { _, _, _ = syscall.RawSyscall(syscall.SYS_SHUTDOWN, fd, how, 0) })
}

// carry returns once both directions have ended, each in its own time, or the connection broke.
func (s *server) carry(channel uint32, from, to *stream, destination ...byte) {
	cancelled := make(chan struct{})
	cancel := sync.OnceFunc(func() { close(cancelled) })
	// Held until the connection is registered, as the control plane may answer at once.
	s.lock.Lock()
	s.out.send(frameStderr, channel, append([]byte{0}, destination...))
	in, out := forwardInput(to, s.out, channel), forwardOutput(from, s.out, channel, frameStdout, false)
	s.commands[channel] = &command{input: in, outputs: [2]*output{out, out}, cancel: cancel}
	s.lock.Unlock()

	sent, written, broken, ending := out.sent, in.written, in.broken, cancelled
	for sent != nil || written != nil {
		select {
		case <-sent:
			sent = nil
			s.out.send(frameStderr, channel, []byte{1})
		case <-written:
			written = nil
			from.shutdown(syscall.SHUT_WR)
		case <-broken:
			broken = nil
			cancel()
		case <-ending:
			ending = nil
			in.abandon()
			from.shutdown(syscall.SHUT_RDWR)
		}
	}
	s.finish(channel, outcome{})
}
