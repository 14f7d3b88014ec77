package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"unsafe"
)

// The guest hands the connections and DNS queries that were redirected to it (redirect.go) to the control
// plane, which decides everything about them. src/sandbox/outbound.ts is the other end.

// An address and a port are sent as the six bytes that they have in a packet.
const endpointSize = 6

type outbound struct {
	// Why the kernel refused the redirect, if it did.
	unavailable error
	// Both keep their ports while the network is closed, so that no program can pose as the internet later.
	connections, queries *stream
}

// serveOutbound handles one request. `open` and `close` say whether connections are taken or refused.
// `connection` and `query` wait for the next of their kind, and `answer` replies to a query.
func (s *server) serveOutbound(channel uint32, request spawnRequest) {
	o := &s.outbound
	err := o.bind()
	switch {
	case err != nil:
	case request.Outbound == "connection":
		s.channels.Add(1)
		go s.carryRedirected(channel, o.connections)
		return
	case request.Outbound == "query":
		s.channels.Add(1)
		go s.passQuery(channel, o.queries)
		return
	case request.Outbound == "answer":
		o.answer(request.Input)
	case request.Outbound == "open":
		o.allowReuse(1)
		_ = o.connections.raw.Control(func(fd uintptr) { err = syscall.Listen(int(fd), 128) })
		useNameServer()
	case request.Outbound == "close":
		o.allowReuse(0)
		// Linux would mark a socket that does not listen as shut down, and its later connections would inherit that.
		if o.isListening() {
			o.connections.shutdown(syscall.SHUT_RD)
		}
	}
	var result outcome
	if err != nil {
		result.Refused = err.Error()
	}
	s.out.done(channel, result)
}

func (o *outbound) bind() (err error) {
	if o.unavailable != nil || o.queries != nil {
		return o.unavailable
	}
	if o.connections, err = bindLoopback(syscall.SOCK_STREAM, outboundPort); err == nil {
		o.queries, err = bindLoopback(syscall.SOCK_DGRAM, dnsPort)
	}
	if err != nil {
		o.release()
	}
	return err
}

func (o *outbound) isListening() bool {
	var value int
	_ = o.connections.raw.Control(func(fd uintptr) { value, _ = syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_ACCEPTCONN) })
	return value != 0
}

// allowReuse lets the socket listen again beside its closed connections. While it does not listen, the same
// option would let another program take its port.
func (o *outbound) allowReuse(value int) {
	_ = o.connections.raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_REUSEADDR, value) })
}

// release frees the ports for the container's next sandbox, and ends the requests that wait on them.
func (o *outbound) release() {
	for _, socket := range []*stream{o.connections, o.queries} {
		if socket != nil {
			socket.close()
		}
	}
	o.connections, o.queries = nil, nil
}

func bindLoopback(kind, port int) (*stream, error) {
	fd, err := syscall.Socket(syscall.AF_INET, kind|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	_ = syscall.SetsockoptInt(fd, syscall.IPPROTO_TCP, syscall.TCP_NODELAY, 1)
	if err := syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}); err != nil {
		_ = syscall.Close(fd)
		return nil, fmt.Errorf("port %d: %w", port, err)
	}
	return newStream(fd), nil
}

// useNameServer leaves a name server that is set already, because queries to other addresses are redirected too.
func useNameServer() {
	// The agent may have put a FIFO or a huge file there.
	file, err := os.OpenFile("/etc/resolv.conf", os.O_RDWR|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o644)
	if err != nil {
		return
	}
	defer file.Close()
	start := make([]byte, 4096)
	if _, err := syscall.Pread(int(file.Fd()), start, 0); err == nil && !bytes.Contains(start, []byte("nameserver")) {
		_, _ = file.WriteString("nameserver " + nameServer + "\n")
	}
}

// carryRedirected makes a tunnel whose first sign is followed by the destination that the caller asked for.
func (s *server) carryRedirected(channel uint32, listener *stream) {
	from, to, err := nextConnection(listener)
	if err != nil {
		s.finish(channel, outcome{Refused: err.Error()})
		return
	}
	const originalDestination = 80
	var address syscall.RawSockaddrInet4
	size := uint32(syscall.SizeofSockaddrInet4)
	// If this fails, the address stays 0.0.0.0, which the control plane refuses.
	_ = from.raw.Control(func(fd uintptr) {
		_, _, _ = syscall.RawSyscall6(syscall.SYS_GETSOCKOPT, fd, syscall.SOL_IP, originalDestination, uintptr(unsafe.Pointer(&address)), uintptr(unsafe.Pointer(&size)), 0)
	})
	s.carry(channel, from, to, endpointOf(&address)...)
}

func endpointOf(address *syscall.RawSockaddrInet4) []byte {
	return binary.NativeEndian.AppendUint16(bytes.Clone(address.Addr[:]), address.Port)
}

// passQuery sends the next datagram, after its sender, as the output of a command.
func (s *server) passQuery(channel uint32, socket *stream) {
	var datagram [512]byte
	var sender syscall.RawSockaddrInet4
	var count uintptr
	var errno syscall.Errno
	err := socket.raw.Read(func(fd uintptr) bool {
		size := uint32(syscall.SizeofSockaddrInet4)
		count, _, errno = syscall.RawSyscall6(syscall.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&datagram)), uintptr(len(datagram)), 0, uintptr(unsafe.Pointer(&sender)), uintptr(unsafe.Pointer(&size)))
		return errno != syscall.EAGAIN && errno != syscall.EINTR
	})
	if err != nil || errno != 0 {
		s.finish(channel, outcome{Refused: errors.Join(err, errno).Error()})
		return
	}
	s.out.write(frameStdout, channel, append(endpointOf(&sender), datagram[:count]...), true)
	s.finish(channel, outcome{})
}

// answer takes a datagram after its recipient. One that cannot be sent at once is lost, and the resolver asks again.
func (o *outbound) answer(message []byte) {
	if len(message) < endpointSize {
		return
	}
	recipient := &syscall.SockaddrInet4{Addr: [4]byte(message), Port: int(binary.BigEndian.Uint16(message[4:]))}
	_ = o.queries.raw.Control(func(fd uintptr) { _ = syscall.Sendto(int(fd), message[endpointSize:], 0, recipient) })
}
