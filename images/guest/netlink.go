package main

import (
	"bytes"
	"encoding/binary"
	"syscall"
)

// This file speaks just enough netlink to change the sandbox's own network namespace.

const nestedAttribute = 0x8000

func attribute(kind uint16, value []byte) []byte {
	encoded := binary.NativeEndian.AppendUint16(nil, uint16(syscall.SizeofRtAttr+len(value)))
	encoded = append(binary.NativeEndian.AppendUint16(encoded, kind), value...)
	return append(encoded, make([]byte, -len(encoded)&3)...)
}

func textAttribute(kind uint16, text string) []byte { return attribute(kind, []byte(text+"\x00")) }

// numberAttribute is big-endian, as nftables expects.
func numberAttribute(kind uint16, number uint32) []byte {
	return attribute(kind, binary.BigEndian.AppendUint32(nil, number))
}

func nested(kind uint16, parts ...[]byte) []byte {
	return attribute(kind|nestedAttribute, bytes.Join(parts, nil))
}

func netlinkMessage(kind, flags uint16, parts ...[]byte) []byte {
	body := bytes.Join(parts, nil)
	message := binary.NativeEndian.AppendUint32(nil, uint32(syscall.NLMSG_HDRLEN+len(body)))
	message = binary.NativeEndian.AppendUint16(message, kind)
	message = binary.NativeEndian.AppendUint16(message, flags|syscall.NLM_F_REQUEST)
	// The sequence number and the sender are left at zero.
	return append(append(message, make([]byte, 8)...), body...)
}

// sendNetlink returns the first error. Exactly one message must ask to be acknowledged, and it must follow
// every other one that can fail. The kernel handles them all before the write returns.
func sendNetlink(protocol int, messages ...[]byte) error {
	fd, err := syscall.Socket(syscall.AF_NETLINK, syscall.SOCK_RAW|syscall.SOCK_CLOEXEC, protocol)
	if err != nil {
		return err
	}
	defer syscall.Close(fd)
	if err := syscall.Sendto(fd, bytes.Join(messages, nil), 0, &syscall.SockaddrNetlink{Family: syscall.AF_NETLINK}); err != nil {
		return err
	}
	// A reply is a header and an error number, and then repeats the request, which is cut off here.
	var reply [syscall.NLMSG_HDRLEN + 4]byte
	if _, _, err := syscall.Recvfrom(fd, reply[:], syscall.MSG_DONTWAIT); err != nil {
		return err
	}
	if code := int32(binary.NativeEndian.Uint32(reply[syscall.NLMSG_HDRLEN:])); code != 0 {
		return syscall.Errno(-code)
	}
	return nil
}
