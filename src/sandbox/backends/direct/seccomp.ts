// Two filters apply to a sandbox. The engine gives the holder the long one below, which sandboxes inherit at no cost.
// crun adds a short one to each sandbox, which takes away what only the holder needs (images/guest/holder/seccomp.go).

/** The system calls that a default Docker container may make, with the names that 32-bit programs use. */
const ORDINARY = {
  file: `
    open openat openat2 creat close close_range dup dup2 dup3 pipe pipe2 fcntl fcntl64 flock ioctl
    read readv pread64 preadv preadv2 write writev pwrite64 pwritev pwritev2 lseek _llseek
    sendfile sendfile64 splice tee vmsplice copy_file_range readahead cachestat
    fadvise64 fadvise64_64 arm_fadvise64_64 truncate truncate64 ftruncate ftruncate64
    sync syncfs fsync fdatasync sync_file_range sync_file_range2 arm_sync_file_range
    io_setup io_destroy io_submit io_cancel io_getevents io_pgetevents io_pgetevents_time64`,
  path: `
    stat stat64 lstat lstat64 fstat fstat64 newfstatat fstatat64 statx statfs statfs64 fstatfs fstatfs64
    access faccessat faccessat2 readlink readlinkat getdents getdents64 getcwd chdir fchdir chroot umask
    mkdir mkdirat rmdir mknod mknodat link linkat symlink symlinkat unlink unlinkat rename renameat renameat2
    chmod fchmod fchmodat fchmodat2 chown chown32 lchown lchown32 fchown fchown32 fchownat
    utime utimes futimesat utimensat utimensat_time64 name_to_handle_at
    getxattr lgetxattr fgetxattr setxattr lsetxattr fsetxattr
    listxattr llistxattr flistxattr removexattr lremovexattr fremovexattr
    inotify_init inotify_init1 inotify_add_watch inotify_rm_watch fanotify_mark`,
  memory: `
    brk mmap mmap2 munmap mremap mprotect madvise mincore msync remap_file_pages membarrier map_shadow_stack
    mlock mlock2 mlockall munlock munlockall memfd_create memfd_secret pkey_alloc pkey_free pkey_mprotect`,
  process: `
    fork vfork execve execveat exit exit_group wait4 waitid waitpid getpid getppid gettid
    getpgid getpgrp setpgid getsid setsid pidfd_open process_mrelease
    ptrace process_vm_readv process_vm_writev prctl arch_prctl modify_ldt seccomp
    landlock_create_ruleset landlock_add_rule landlock_restrict_self
    set_tid_address set_thread_area get_thread_area set_tls cacheflush breakpoint
    rseq set_robust_list get_robust_list futex futex_time64 futex_waitv futex_wait futex_wake futex_requeue
    getrlimit ugetrlimit setrlimit prlimit64 getrusage times uname sysinfo getrandom getcpu`,
  identity: `
    capget capset getgroups getgroups32 setgroups setgroups32
    getuid getuid32 geteuid geteuid32 getresuid getresuid32 getgid getgid32 getegid getegid32 getresgid getresgid32
    setuid setuid32 setreuid setreuid32 setresuid setresuid32 setfsuid setfsuid32
    setgid setgid32 setregid setregid32 setresgid setresgid32 setfsgid setfsgid32`,
  scheduling: `
    sched_yield getpriority setpriority ioprio_get ioprio_set sched_getaffinity sched_setaffinity
    sched_getattr sched_setattr sched_getparam sched_setparam sched_getscheduler sched_setscheduler
    sched_get_priority_min sched_get_priority_max sched_rr_get_interval sched_rr_get_interval_time64`,
  signal: `
    kill tkill tgkill pidfd_send_signal pause restart_syscall sigaltstack signalfd signalfd4 sigprocmask sigreturn
    rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigsuspend
    rt_sigqueueinfo rt_tgsigqueueinfo rt_sigtimedwait rt_sigtimedwait_time64`,
  time: `
    time gettimeofday clock_gettime clock_gettime64 clock_getres clock_getres_time64
    adjtimex clock_adjtime clock_adjtime64 nanosleep clock_nanosleep clock_nanosleep_time64 alarm getitimer setitimer
    timer_create timer_delete timer_getoverrun timer_gettime timer_gettime64 timer_settime timer_settime64
    timerfd_create timerfd_gettime timerfd_gettime64 timerfd_settime timerfd_settime64`,
  waiting: `
    select _newselect pselect6 pselect6_time64 poll ppoll ppoll_time64 eventfd eventfd2
    epoll_create epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2`,
  socket: `
    socketpair bind listen accept accept4 connect shutdown getsockname getpeername getsockopt setsockopt
    send sendto sendmsg sendmmsg recv recvfrom recvmsg recvmmsg recvmmsg_time64`,
  ipc: `
    ipc shmget shmat shmdt shmctl semget semop semctl semtimedop semtimedop_time64 msgget msgsnd msgrcv msgctl
    mq_open mq_unlink mq_notify mq_getsetattr mq_timedsend mq_timedsend_time64 mq_timedreceive mq_timedreceive_time64`,
  // A sandbox's own filter restricts the arguments of these two.
  restricted: "clone fallocate",
};

/** The calls with which the holder and crun create sandboxes. */
export const HOLDER_ONLY = `
  mount umount umount2 pivot_root open_tree move_mount fsopen fsconfig fsmount fspick mount_setattr
  unshare setns sethostname setdomainname clone3`
  .trim()
  .split(/\s+/);

/** The kernel's cryptography sockets, and virtual sockets, which no network namespace confines. */
const FIRST_DENIED_FAMILY = 38;
/** Plain Linux, 32-bit Linux, either of those with an old version number, and a query. */
const PERSONALITIES = [0, 0x8, 0x20000, 0x20008, 0xffffffff];

const ARCHITECTURES: Record<string, string[]> = {
  amd64: ["SCMP_ARCH_X86_64", "SCMP_ARCH_X86"],
  arm64: ["SCMP_ARCH_AARCH64", "SCMP_ARCH_ARM"],
};

function allow(
  names: string[],
  firstArgument?: { op: "SCMP_CMP_LT" | "SCMP_CMP_EQ"; value: number },
): object {
  return { names, action: "SCMP_ACT_ALLOW", args: firstArgument && [{ index: 0, ...firstArgument }] };
}

/** The holder's seccomp profile, in Docker's format. */
export function holderProfile(architecture: string): string {
  return JSON.stringify({
    defaultAction: "SCMP_ACT_ERRNO",
    architectures: ARCHITECTURES[architecture],
    syscalls: [
      allow([...Object.values(ORDINARY).flatMap((names) => names.trim().split(/\s+/)), ...HOLDER_ONLY]),
      allow(["socket"], { op: "SCMP_CMP_LT", value: FIRST_DENIED_FAMILY }),
      ...PERSONALITIES.map((value) => allow(["personality"], { op: "SCMP_CMP_EQ", value })),
    ],
  });
}
