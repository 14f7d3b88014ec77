package sealing

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"unsafe"

	"proctor/guest/holder"
)

const ordersFolder = holder.Views + "/orders"

// A traced process tells its supervisor something by signalling one of these ids, which no process can have.
const (
	// A program of the agent's has ended.
	programEnded = 0x7fff0000 + iota
	// Python has loaded code of the agent's: images/python/src/proctor_kit/sealed/notes.py.
	loadedAgentsCode
	// Python is about to read a file that the agent's system has a newer version of.
	fileIsStale
)

// The kernel passes at most 253 descriptors in one message.
const MostDescriptors = 250

// Obey is what a traced process runs when its supervisor has changed an exec. It becomes the program that the
// order names, or stands in for that program while it runs in the agent's sandbox.
func Obey() error {
	data, err := os.ReadFile(ordersFolder + "/" + strconv.Itoa(os.Getpid()))
	if err != nil {
		return err
	}
	order, err := DecodeOrder(data[min(4, len(data)):])
	if err == nil && order.Socket == "" {
		err = syscall.Exec(order.Path, order.Argv, order.Env)
	} else if err == nil {
		err = standIn(order)
	}
	fmt.Fprintf(os.Stderr, "%s: %v\n", order.Path, err)
	os.Exit(126)
	return nil
}

// inherited returns the descriptors that the program would have got. A folder's is kept back, as it would lead to the grader's files.
func inherited() (all []int) {
	for _, name := range namesIn(ownProc + "/self/fd") {
		fd, _ := strconv.Atoi(name)
		var stat syscall.Stat_t
		flags, _, errno := syscall.RawSyscall(syscall.SYS_FCNTL, uintptr(fd), syscall.F_GETFD, 0)
		if errno == 0 && flags&syscall.FD_CLOEXEC == 0 && syscall.Fstat(fd, &stat) == nil && !isFolder(stat) && len(all) < MostDescriptors {
			all = append(all, fd)
		}
	}
	return all
}

func send(order Order, descriptors []int) (*os.File, error) {
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	connection := os.NewFile(uintptr(fd), order.Socket)
	data := order.Encode()
	if err = syscall.Connect(fd, &syscall.SockaddrUnix{Name: order.Socket}); err == nil {
		var rights []byte
		if len(descriptors) > 0 {
			rights = syscall.UnixRights(descriptors...)
		}
		err = syscall.Sendmsg(fd, data[:4], rights, nil, 0)
	}
	if err == nil {
		_, err = connection.Write(data[4:])
	}
	if err != nil {
		_ = connection.Close()
		return nil, fmt.Errorf("the agent's sandbox does not answer: %w", err)
	}
	return connection, nil
}

// standIn has the agent's guest run a program with this process's descriptors, passes signals on, and ends as the
// program did. If this process is killed, its connection closes, and the guest kills the program.
func standIn(order Order) error {
	groups, _ := syscall.Getgroups()
	order.IDs = append([]int{os.Geteuid(), os.Getegid()}, groups...)
	order.Umask, order.Descriptors = syscall.Umask(0), inherited()
	for _, resource := range []int{syscall.RLIMIT_AS, syscall.RLIMIT_CPU, syscall.RLIMIT_DATA, syscall.RLIMIT_FSIZE} {
		if limit := (syscall.Rlimit{}); syscall.Getrlimit(resource, &limit) == nil && int(limit.Cur) >= 0 {
			order.Limits = append(order.Limits, resource, int(limit.Cur), int(limit.Max))
		}
	}
	descriptors := order.Descriptors
	if order.SendsProgram {
		program, err := syscall.Open(order.Path, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		// A copy, because the agent's system could open the file itself again for writing.
		if program, err = copyToMemory(program); err != nil {
			return err
		}
		descriptors = append(descriptors[:len(descriptors):len(descriptors)], program)
	}
	signals := make(chan os.Signal, 16)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2,
		syscall.SIGALRM, syscall.SIGABRT, syscall.SIGCONT, syscall.SIGTSTP, syscall.SIGWINCH)
	connection, err := send(order, descriptors)
	if err != nil {
		return err
	}
	// The other end of a pipe must see it close when the program closes it.
	for _, fd := range descriptors {
		_ = syscall.Close(fd)
	}
	go func() {
		for received := range signals {
			_, _ = connection.Write([]byte{byte(received.(syscall.Signal))})
		}
	}()
	// An exit status, and the signal that ended the program if one did.
	ending := []byte{128 + byte(syscall.SIGKILL), byte(syscall.SIGKILL)}
	_, _ = io.ReadFull(connection, ending)
	_ = syscall.Kill(programEnded, 0)
	if fatal := uintptr(ending[1]); fatal != 0 && ending[0] == 128+ending[1] && !isStopping(syscall.Signal(fatal)) {
		var byDefault [4]uint64
		_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{})
		_, _, _ = syscall.RawSyscall6(syscall.SYS_RT_SIGACTION, fatal, uintptr(unsafe.Pointer(&byDefault)), 0, 8, 0, 0)
		_ = syscall.Tgkill(os.Getpid(), syscall.Gettid(), syscall.Signal(fatal))
	}
	os.Exit(int(ending[0]))
	return nil
}

func isStopping(signal syscall.Signal) bool {
	return signal == syscall.SIGSTOP || signal == syscall.SIGTSTP || signal == syscall.SIGTTIN || signal == syscall.SIGTTOU
}

func copyToMemory(source int) (int, error) {
	defer syscall.Close(source)
	const closeOnExec = 1
	fd, _, errno := syscall.Syscall(memfdCreate, uintptr(unsafe.Pointer(&[]byte{0}[0])), closeOnExec, 0)
	if errno != 0 {
		return 0, errno
	}
	for {
		if count, err := syscall.Sendfile(int(fd), source, nil, 1<<30); count <= 0 {
			return int(fd), err
		}
	}
}
