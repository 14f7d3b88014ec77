package main

import (
	"encoding/binary"
	"fmt"
	"syscall"
	"unsafe"
)

// A sandbox has only a loopback interface. To serve programs that know nothing of a proxy, the guest routes
// every IPv4 address to that interface, and has nftables redirect TCP and DNS to two of its own ports
// (outbound.go). The rules belong to the network namespace, so they apply to any container that joins it.
// They grant nothing: without them, or around them, a packet still has no way out.

// src/sandbox/listen.ts and src/sandbox/dns.ts have these too.
const (
	outboundPort = 61103
	dnsPort      = 61104
	nameServer   = "198.18.0.2"
)

// The address that the sandbox's connections come from. Its range is reserved for tests of networks.
var ownAddress = []byte{198, 18, 0, 1}

var capabilityNumbers = map[string]uintptr{"SETPCAP": 8, "NET_ADMIN": 12}

// setUpRedirect handles the arguments `--redirect CAPABILITY...`, which name what the guest was lent for this
// alone. A kernel may refuse the redirect, which the sandbox survives. It must not survive keeping a capability.
func (o *outbound) setUpRedirect(args []string) error {
	if len(args) == 0 || args[0] != "--redirect" {
		return nil
	}
	// Without the route, the rules have no effect, so it comes last.
	if err := addRules(); err != nil {
		o.unavailable = fmt.Errorf("nftables: %w", err)
	} else if err := addRoute(); err != nil {
		o.unavailable = fmt.Errorf("routing: %w", err)
	}
	return dropCapabilities(args[1:])
}

// dropCapabilities removes them from every set of every thread, so that no program can regain them.
func dropCapabilities(names []string) error {
	const version3 = 0x20080522
	header := &struct{ version, pid uint32 }{version: version3}
	sets := &[2]struct{ effective, permitted, inheritable uint32 }{}
	_, _, errno := syscall.RawSyscall(syscall.SYS_CAPGET, uintptr(unsafe.Pointer(header)), uintptr(unsafe.Pointer(sets)), 0)
	for _, name := range names {
		number, known := capabilityNumbers[name]
		if !known {
			return fmt.Errorf("cannot drop the unknown capability %s", name)
		}
		if errno == 0 {
			_, _, errno = syscall.AllThreadsSyscall(syscall.SYS_PRCTL, syscall.PR_CAPBSET_DROP, number, 0)
		}
		sets[0].effective &^= 1 << number
		sets[0].permitted &^= 1 << number
		sets[0].inheritable &^= 1 << number
	}
	if errno == 0 {
		_, _, errno = syscall.AllThreadsSyscall(syscall.SYS_CAPSET, uintptr(unsafe.Pointer(header)), uintptr(unsafe.Pointer(sets)), 0)
	}
	if errno != 0 {
		return fmt.Errorf("cannot drop %v: %w", names, errno)
	}
	return nil
}

// addRoute is `ip address add 198.18.0.1/32 dev lo` and `ip route add default dev lo src 198.18.0.1`.
func addRoute() error {
	const create = syscall.NLM_F_CREATE | syscall.NLM_F_EXCL
	loopback := binary.NativeEndian.AppendUint32(nil, 1)
	address := []byte{syscall.AF_INET, 32, 0, syscall.RT_SCOPE_UNIVERSE}
	route := []byte{syscall.AF_INET, 0, 0, 0, syscall.RT_TABLE_MAIN, syscall.RTPROT_BOOT, syscall.RT_SCOPE_LINK, syscall.RTN_UNICAST, 0, 0, 0, 0}
	return sendNetlink(syscall.NETLINK_ROUTE,
		netlinkMessage(syscall.RTM_NEWADDR, create, address, loopback, attribute(syscall.IFA_LOCAL, ownAddress)),
		netlinkMessage(syscall.RTM_NEWROUTE, create|syscall.NLM_F_ACK, route, attribute(syscall.RTA_OIF, loopback), attribute(syscall.RTA_PREFSRC, ownAddress)),
	)
}

// addRules creates this chain. The numbers of the attributes are those of linux/netfilter/nf_tables.h.
//
//	type nat hook output priority -100
//	ip daddr 127.0.0.0/8 accept
//	ip daddr 198.18.0.1 accept
//	ip protocol tcp redirect to :61103
//	ip protocol udp udp dport 53 redirect to :61104
//	drop
func addRules() error {
	const (
		subsystem, batchBegin, batchEnd = 10, 16, 17
		newTable, newChain, newRule     = 0, 3, 6
		outputHook, priority            = 3, 1<<32 - 100
		ipHeader, transportHeader       = 1, 2
		drop, accept                    = 0, 1
	)
	table := textAttribute(1, "proctor")
	change := func(kind, flags uint16, parts ...[]byte) []byte {
		return netlinkMessage(subsystem<<8|kind, syscall.NLM_F_CREATE|flags, append([][]byte{{syscall.AF_INET, 0, 0, 0}, table}, parts...)...)
	}
	rule := func(flags uint16, expressions ...[]byte) []byte {
		return change(newRule, syscall.NLM_F_APPEND|flags, textAttribute(2, "output"), nested(4, expressions...))
	}
	batch := []byte{syscall.AF_UNSPEC, 0, 0, subsystem}
	return sendNetlink(syscall.NETLINK_NETFILTER,
		netlinkMessage(batchBegin, 0, batch),
		change(newTable, 0),
		change(newChain, 0, textAttribute(3, "output"), textAttribute(7, "nat"), nested(4, numberAttribute(1, outputHook), numberAttribute(2, priority))),
		rule(0, match(ipHeader, 16, 127), verdict(accept)),
		rule(0, match(ipHeader, 16, ownAddress...), verdict(accept)),
		rule(0, match(ipHeader, 9, syscall.IPPROTO_TCP), redirectTo(outboundPort)),
		rule(0, match(ipHeader, 9, syscall.IPPROTO_UDP), match(transportHeader, 2, 0, 53), redirectTo(dnsPort)),
		rule(syscall.NLM_F_ACK, verdict(drop)),
		netlinkMessage(batchEnd, 0, batch),
	)
}

const verdictRegister, dataRegister = 0, 1

func expression(name string, attributes ...[]byte) []byte {
	return nested(1, textAttribute(1, name), nested(2, attributes...))
}

// match goes on with a rule only if a header has these bytes at an offset.
func match(header, offset uint32, value ...byte) []byte {
	const equal = 0
	load := expression("payload", numberAttribute(1, dataRegister), numberAttribute(2, header), numberAttribute(3, offset), numberAttribute(4, uint32(len(value))))
	return append(load, expression("cmp", numberAttribute(1, dataRegister), numberAttribute(2, equal), nested(3, attribute(1, value)))...)
}

func verdict(code uint32) []byte {
	return expression("immediate", numberAttribute(1, verdictRegister), nested(2, nested(2, numberAttribute(1, code))))
}

func redirectTo(port uint16) []byte {
	load := expression("immediate", numberAttribute(1, dataRegister), nested(2, attribute(1, binary.BigEndian.AppendUint16(nil, port))))
	return append(load, expression("redir", numberAttribute(1, dataRegister))...)
}
