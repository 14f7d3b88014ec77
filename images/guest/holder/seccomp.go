package holder

import (
	"runtime"
	"syscall"
)

// A sandbox inherits the holder's filter, which src/sandbox/backends/direct/seccomp.ts defines.
// The filter in this file is added to that one. It is short, because loading it is part of every start.

type argument struct {
	Index    int    `json:"index"`
	Operator string `json:"op"`
	Value    uint64 `json:"value"`
	// For a masked comparison, Value is the mask and this is the expected result.
	Expected uint64 `json:"valueTwo"`
}

type rule struct {
	Names     []string      `json:"names"`
	Action    string        `json:"action"`
	Errno     syscall.Errno `json:"errnoRet,omitempty"`
	Arguments []argument    `json:"args,omitempty"`
}

func deny(name string, errno syscall.Errno, when ...argument) rule {
	return rule{Names: []string{name}, Action: "SCMP_ACT_ERRNO", Errno: errno, Arguments: when}
}

func masked(index int, mask, expected uint64) argument {
	return argument{Index: index, Operator: "SCMP_CMP_MASKED_EQ", Value: mask, Expected: expected}
}

var namespaceFlags = [...]uint64{
	syscall.CLONE_NEWNS, syscall.CLONE_NEWCGROUP, syscall.CLONE_NEWUTS, syscall.CLONE_NEWIPC,
	syscall.CLONE_NEWUSER, syscall.CLONE_NEWPID, syscall.CLONE_NEWNET,
}

func seccompFilter(holderOnly []string, storage int64) object {
	var rules []rule
	for _, name := range holderOnly {
		// clone3 hides its flags from a filter. ENOSYS makes a C library fall back to clone.
		if name == "clone3" {
			rules = append(rules, deny(name, syscall.ENOSYS))
		} else {
			rules = append(rules, deny(name, syscall.EPERM))
		}
	}
	for _, flag := range namespaceFlags {
		rules = append(rules, deny("clone", syscall.EPERM, masked(0, flag, flag)))
	}
	// One allocation above the storage limit could fill the disk before it was noticed.
	if storage > 0 {
		const punchHole = 2
		tooLong := argument{Index: 3, Operator: "SCMP_CMP_GT", Value: uint64(storage)}
		rules = append(rules, deny("fallocate", syscall.ENOSPC, masked(1, punchHole, 0), tooLong))
	}
	architectures := []string{"SCMP_ARCH_X86_64", "SCMP_ARCH_X86"}
	if runtime.GOARCH == "arm64" {
		architectures = []string{"SCMP_ARCH_AARCH64", "SCMP_ARCH_ARM"}
	}
	return object{"defaultAction": "SCMP_ACT_ALLOW", "architectures": architectures, "syscalls": rules}
}
