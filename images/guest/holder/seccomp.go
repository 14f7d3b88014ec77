package holder

import (
	"runtime"
	"strings"
	"syscall"
)

// A sandbox may make the system calls that a default Docker container may, and no others.
// The lists include the names that 32-bit programs use.
const (
	fileCalls = `
		open openat openat2 creat close close_range dup dup2 dup3 pipe pipe2 fcntl fcntl64 flock ioctl
		read readv pread64 preadv preadv2 write writev pwrite64 pwritev pwritev2 lseek _llseek
		sendfile sendfile64 splice tee vmsplice copy_file_range readahead cachestat
		fadvise64 fadvise64_64 arm_fadvise64_64 truncate truncate64 ftruncate ftruncate64
		sync syncfs fsync fdatasync sync_file_range sync_file_range2 arm_sync_file_range
		io_setup io_destroy io_submit io_cancel io_getevents io_pgetevents io_pgetevents_time64`
	pathCalls = `
		stat stat64 lstat lstat64 fstat fstat64 newfstatat fstatat64 statx statfs statfs64 fstatfs fstatfs64
		access faccessat faccessat2 readlink readlinkat getdents getdents64 getcwd chdir fchdir chroot umask
		mkdir mkdirat rmdir mknod mknodat link linkat symlink symlinkat unlink unlinkat rename renameat renameat2
		chmod fchmod fchmodat fchmodat2 chown chown32 lchown lchown32 fchown fchown32 fchownat
		utime utimes futimesat utimensat utimensat_time64 name_to_handle_at
		getxattr lgetxattr fgetxattr setxattr lsetxattr fsetxattr
		listxattr llistxattr flistxattr removexattr lremovexattr fremovexattr
		inotify_init inotify_init1 inotify_add_watch inotify_rm_watch fanotify_mark`
	memoryCalls = `
		brk mmap mmap2 munmap mremap mprotect madvise mincore msync remap_file_pages membarrier map_shadow_stack
		mlock mlock2 mlockall munlock munlockall memfd_create memfd_secret pkey_alloc pkey_free pkey_mprotect`
	processCalls = `
		fork vfork execve execveat exit exit_group wait4 waitid waitpid getpid getppid gettid
		getpgid getpgrp setpgid getsid setsid pidfd_open process_mrelease
		ptrace process_vm_readv process_vm_writev prctl arch_prctl modify_ldt seccomp
		landlock_create_ruleset landlock_add_rule landlock_restrict_self
		set_tid_address set_thread_area get_thread_area set_tls cacheflush breakpoint
		rseq set_robust_list get_robust_list futex futex_time64 futex_waitv futex_wait futex_wake futex_requeue
		getrlimit ugetrlimit setrlimit prlimit64 getrusage times uname sysinfo getrandom getcpu`
	identityCalls = `
		capget capset getgroups getgroups32 setgroups setgroups32
		getuid getuid32 geteuid geteuid32 getresuid getresuid32 getgid getgid32 getegid getegid32 getresgid getresgid32
		setuid setuid32 setreuid setreuid32 setresuid setresuid32 setfsuid setfsuid32
		setgid setgid32 setregid setregid32 setresgid setresgid32 setfsgid setfsgid32`
	schedulingCalls = `
		sched_yield getpriority setpriority ioprio_get ioprio_set sched_getaffinity sched_setaffinity
		sched_getattr sched_setattr sched_getparam sched_setparam sched_getscheduler sched_setscheduler
		sched_get_priority_min sched_get_priority_max sched_rr_get_interval sched_rr_get_interval_time64`
	signalCalls = `
		kill tkill tgkill pidfd_send_signal pause restart_syscall sigaltstack signalfd signalfd4 sigprocmask sigreturn
		rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigsuspend
		rt_sigqueueinfo rt_tgsigqueueinfo rt_sigtimedwait rt_sigtimedwait_time64`
	timeCalls = `
		time gettimeofday clock_gettime clock_gettime64 clock_getres clock_getres_time64
		adjtimex clock_adjtime clock_adjtime64 nanosleep clock_nanosleep clock_nanosleep_time64 alarm getitimer setitimer
		timer_create timer_delete timer_getoverrun timer_gettime timer_gettime64 timer_settime timer_settime64
		timerfd_create timerfd_gettime timerfd_gettime64 timerfd_settime timerfd_settime64`
	waitingCalls = `
		select _newselect pselect6 pselect6_time64 poll ppoll ppoll_time64 eventfd eventfd2
		epoll_create epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2`
	socketCalls = `
		socketpair bind listen accept accept4 connect shutdown getsockname getpeername getsockopt setsockopt
		send sendto sendmsg sendmmsg recv recvfrom recvmsg recvmmsg recvmmsg_time64`
	ipcCalls = `
		ipc shmget shmat shmdt shmctl semget semop semctl semtimedop semtimedop_time64 msgget msgsnd msgrcv msgctl
		mq_open mq_unlink mq_notify mq_getsetattr mq_timedsend mq_timedsend_time64 mq_timedreceive mq_timedreceive_time64`
)

// These fail with EPERM. Every other call fails with ENOSYS, so that a C library falls back to an older one.
const deniedCalls = `
	mount umount umount2 pivot_root open_tree move_mount fsopen fsconfig fsmount fspick mount_setattr
	unshare setns sethostname setdomainname open_by_handle_at fanotify_init quotactl quotactl_fd swapon swapoff
	init_module finit_module delete_module kexec_load kexec_file_load reboot syslog acct vhangup iopl ioperm
	settimeofday stime clock_settime clock_settime64 add_key request_key keyctl
	bpf perf_event_open userfaultfd io_uring_setup io_uring_enter io_uring_register kcmp pidfd_getfd process_madvise
	mbind get_mempolicy set_mempolicy set_mempolicy_home_node migrate_pages move_pages lookup_dcookie`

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

func allow(names string, when ...argument) rule {
	return rule{Names: strings.Fields(names), Action: "SCMP_ACT_ALLOW", Arguments: when}
}

func deny(names string, errno syscall.Errno, when ...argument) rule {
	return rule{Names: strings.Fields(names), Action: "SCMP_ACT_ERRNO", Errno: errno, Arguments: when}
}

func compare(index int, operator string, value uint64) argument {
	return argument{Index: index, Operator: "SCMP_CMP_" + operator, Value: value}
}

func masked(index int, mask, expected uint64) argument {
	return argument{Index: index, Operator: "SCMP_CMP_MASKED_EQ", Value: mask, Expected: expected}
}

// cloneRules forbid new namespaces. clone3 hides its flags from a filter, so it is on no list.
func cloneRules() (rules []rule) {
	var all uint64
	for _, flag := range []uint64{
		syscall.CLONE_NEWNS, syscall.CLONE_NEWCGROUP, syscall.CLONE_NEWUTS, syscall.CLONE_NEWIPC,
		syscall.CLONE_NEWUSER, syscall.CLONE_NEWPID, syscall.CLONE_NEWNET,
	} {
		all |= flag
		rules = append(rules, deny("clone", syscall.EPERM, masked(0, flag, flag)))
	}
	return append(rules, allow("clone", masked(0, all, 0)))
}

// socketRules forbid the kernel's cryptography sockets, and virtual sockets, which no network namespace confines.
func socketRules() []rule {
	const cryptography, virtual = 38, 40
	return []rule{
		allow("socket", compare(0, "LT", cryptography)),
		allow("socket", compare(0, "EQ", cryptography+1)),
	}
}

// personalityRules allow a query, 32-bit Linux and an old version number, but nothing that weakens a process.
func personalityRules() (rules []rule) {
	const linux32, oldVersion, query = 0x8, 0x20000, 0xffffffff
	for _, value := range []uint64{0, linux32, oldVersion, linux32 | oldVersion, query} {
		rules = append(rules, allow("personality", compare(0, "EQ", value)))
	}
	return rules
}

// fallocateRules refuse one allocation above the storage limit, which would be over before it could be noticed.
func fallocateRules(storage int64) []rule {
	const punchHole = 2
	if storage == 0 {
		return []rule{allow("fallocate")}
	}
	return []rule{
		allow("fallocate", masked(1, punchHole, punchHole)),
		allow("fallocate", masked(1, punchHole, 0), compare(3, "LE", uint64(storage))),
		deny("fallocate", syscall.ENOSPC, masked(1, punchHole, 0), compare(3, "GT", uint64(storage))),
	}
}

func seccompFilter(storage int64) object {
	rules := []rule{
		allow(fileCalls + pathCalls + memoryCalls + processCalls + identityCalls + schedulingCalls +
			signalCalls + timeCalls + waitingCalls + socketCalls + ipcCalls),
		deny(deniedCalls, syscall.EPERM),
	}
	for _, more := range [][]rule{cloneRules(), socketRules(), personalityRules(), fallocateRules(storage)} {
		rules = append(rules, more...)
	}
	architectures := []string{"SCMP_ARCH_X86_64", "SCMP_ARCH_X86"}
	if runtime.GOARCH == "arm64" {
		architectures = []string{"SCMP_ARCH_AARCH64", "SCMP_ARCH_ARM"}
	}
	return object{
		"defaultAction":   "SCMP_ACT_ERRNO",
		"defaultErrnoRet": syscall.ENOSYS,
		"architectures":   architectures,
		"syscalls":        rules,
	}
}
