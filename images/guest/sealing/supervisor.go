package sealing

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"proctor/guest/holder"
)

// A tracee is a thread of the tests. It starts with a copy of what its parent had.
type tracee struct {
	pid    int
	parent *tracee
	role   role
	// For a launcher: its command line.
	argv []string
	// Its next execs that need no decision, because they carry out an order.
	approved int
	// For a stand-in: the paths among the tests and their results that its program was given.
	passed []string
}

func (t *tracee) standardInput() string {
	target, _ := os.Readlink(fmt.Sprintf("%s/%d/fd/0", ownProc, t.pid))
	if strings.HasPrefix(target, "/") {
		return target
	}
	return ownProc + "/" + target
}

func (t *tracee) user() int { return statusOf(ownProc, t.pid, "Uid") }

func (t *tracee) descendsFrom(pid int) bool {
	return t != nil && (t.pid == pid || t.parent.descendsFrom(pid))
}

// A Supervisor runs one command, and decides for each exec below it where the program runs.
type Supervisor struct {
	*files
	tracees map[int]*tracee
	// New threads that have stopped before their parent's event said whose they are.
	early map[int]bool
	// Whether the tests may have installed something since the agent's system was last given their files.
	hasInstalled bool
}

// Open brings the agent's files into the grader's own folders. Findings are written to `out` as JSON lines.
func Open(settings Settings, out io.Writer) (*Supervisor, error) {
	report := &reporter{json.NewEncoder(out), map[string]bool{}}
	s := &Supervisor{files: openFiles(settings, report, os.Getenv("PATH")), tracees: map[int]*tracee{}, early: map[int]bool{}}
	if err := errors.Join(os.MkdirAll(ordersFolder, 0o711), touch(kitNotes), os.Chmod(kitNotes, 0o666), touch(holder.Views+"/started")); err != nil {
		return nil, err
	}
	s.pullAll(true)
	s.reportHooksIn(".")
	for _, path := range settings.Sourced {
		if s.isAgents(path) {
			report.unsealed("The tests read " + path + " into their shell, and the agent has changed it.")
		}
	}
	return s, nil
}

func touch(path string) error { return os.WriteFile(path, nil, 0o644) }

// Run returns the command's exit status once its own process has ended. What it left running dies with this process.
func (s *Supervisor) Run(argv []string, attributes *syscall.ProcAttr) (int, error) {
	// Only the thread that attached may trace, and only this one passes on the narrower set of capabilities.
	runtime.LockOSThread()
	const dropCapability, mayTrace = 24, 19
	var gate [2]int
	if _, _, errno := syscall.RawSyscall(syscall.SYS_PRCTL, dropCapability, mayTrace, 0); errno != 0 {
		return 0, errno
	}
	if err := syscall.Pipe2(gate[:], syscall.O_CLOEXEC); err != nil {
		return 0, err
	}
	s.startingEnv = attributes.Env
	// The tests' user would have made these folders itself.
	for _, path := range s.own {
		if user := attributes.Sys.Credential; user.Uid != 0 && !exists(imageView+path) && !s.pulled[path] && len(namesIn(path)) == 0 {
			_ = os.Lchown(path, int(user.Uid), int(user.Gid))
		}
	}
	attributes.Files = append(attributes.Files, uintptr(gate[0]))
	first, err := syscall.ForkExec(guest, append([]string{guest, "traced"}, argv...), attributes)
	if err == nil {
		err = ptrace(seize, first, 0, traceOptions)
	}
	if err != nil {
		return 0, fmt.Errorf("the tests cannot be traced: %w", err)
	}
	_ = syscall.Close(gate[1])
	s.tracees[first] = &tracee{pid: first, approved: 1}
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WALL, nil)
		switch {
		case err == syscall.EINTR:
		case err != nil:
			return 0, err
		case status.Stopped():
			s.onStop(pid, status)
		case pid != first:
			delete(s.tracees, pid)
		case status.Signaled():
			return s.finish(128 + int(status.Signal()))
		default:
			return s.finish(status.ExitStatus())
		}
	}
}

func (s *Supervisor) finish(status int) (int, error) {
	for _, line := range strings.Split(string(readHead(kitNotes, 1<<20)), "\n") {
		if line != "" {
			s.report.ignored(line, hooksRunner)
		}
	}
	if s.Lasts {
		s.pushAll(true, "")
		s.withdraw()
		_ = os.RemoveAll(systemView + lentTools)
	}
	// The next step's agent must not find what this step's programs were given.
	for _, name := range namesIn(systemView + s.Tests) {
		if s.Lasts && !s.HasKit && !exists(imageView+s.Tests+"/"+name) {
			_ = os.RemoveAll(systemView + s.Tests + "/" + name)
		}
	}
	return status, nil
}

// A process that has been killed meanwhile makes each request fail, and is reported as ended next.
func (s *Supervisor) onStop(pid int, status syscall.WaitStatus) {
	stopped, isKnown := s.tracees[pid]
	event, signal := int(status>>16), 0
	switch {
	case !isKnown:
		s.early[pid] = true
		return
	case event == eventSeccomp:
		s.onCall(stopped)
	case event == syscall.PTRACE_EVENT_FORK || event == syscall.PTRACE_EVENT_VFORK || event == syscall.PTRACE_EVENT_CLONE:
		message, _ := syscall.PtraceGetEventMsg(pid)
		child := *stopped
		child.pid, child.parent = int(message), stopped
		s.tracees[child.pid] = &child
		if s.early[child.pid] {
			delete(s.early, child.pid)
			_ = syscall.PtraceCont(child.pid, 0)
		}
	case event == syscall.PTRACE_EVENT_EXEC:
		// A thread that calls exec takes over the id of its process.
		if former, err := syscall.PtraceGetEventMsg(pid); err == nil && int(former) != pid && s.tracees[int(former)] != nil {
			moved := *s.tracees[int(former)]
			moved.pid, moved.parent = pid, stopped.parent
			*stopped = moved
			delete(s.tracees, int(former))
		}
	case event == eventStop && isStopping(status.StopSignal()):
		_ = ptrace(listen, pid, 0, 0)
		return
	case event == 0:
		signal = int(status.StopSignal())
	}
	_ = syscall.PtraceCont(pid, signal)
}

func (s *Supervisor) onCall(caller *tracee) {
	var r registers
	if r.transfer(getRegisters, caller.pid) != nil {
		return
	}
	if r.call() == syscall.SYS_KILL {
		s.onKill(caller, &r)
	} else if caller.approved > 0 {
		caller.approved--
	} else if err := s.onExec(caller, &r); err != nil {
		// A call that could not be judged must not run.
		errno := syscall.EFAULT
		errors.As(err, &errno)
		_ = r.skip(caller.pid, -int(errno))
	}
}

// statusOf returns the first word of a field in a process's status file.
func statusOf(proc string, pid int, field string) int {
	_, rest, _ := strings.Cut(string(readHead(fmt.Sprintf("%s/%d/status", proc, pid), 4096)), "\n"+field+":")
	number, _ := strconv.Atoi(append(strings.Fields(rest), "")[0])
	return number
}

func (s *Supervisor) onExec(caller *tracee, r *registers) error {
	m, arguments := openMemory(caller.pid), r.arguments()
	defer m.file.Close()
	asked := Program{Path: m.text(*arguments[0]), Argv: m.texts(*arguments[1]), Env: m.texts(*arguments[2])}
	if m.err != nil {
		return m.err
	}
	if len(asked.Argv) == 0 {
		asked.Argv = []string{""}
	}
	asked.Folder, _ = os.Readlink(fmt.Sprintf("%s/%d/cwd", ownProc, caller.pid))
	chosen := s.routeOf(asked, caller)
	order := Order{Program: chosen.Program}
	if chosen.isForwarded {
		if caller.role != inTests && namesPytest(strings.Join(asked.Argv, " ")) {
			s.report.unsealed("The tests start pytest through " + filepath.Base(asked.Path) + ", which runs in the agent's sandbox.")
		}
		order, caller.passed = s.prepareForward(chosen.Program, s.hasInstalled)
		s.hasInstalled = false
	} else {
		// The caller must get the kernel's own error, because that makes it search on or try a shell.
		path := chosen.resolve(chosen.Path)
		if _, isRunnable := interpreterOf(path); !isRunnable || !isProgram(path) {
			return nil
		}
		if chosen.role != inInstaller && chosen.role != inLauncher {
			s.pullNamed(asked)
		}
		caller.role, caller.argv = chosen.role, chosen.Argv
		s.hasInstalled = s.hasInstalled || chosen.role == inInstaller || chosen.role == inLauncher
		if reflect.DeepEqual(chosen.Program, asked) {
			return nil
		}
	}
	file := ordersFolder + "/" + strconv.Itoa(statusOf(ownProc, caller.pid, "Tgid"))
	if err := errors.Join(os.WriteFile(file, order.Encode(), 0o644), m.redirect(caller.pid, r)); err != nil {
		return err
	}
	if !chosen.isForwarded {
		caller.approved = 1
	}
	return nil
}

// onKill passes a signal on to the agent's sandbox, unless it is for a process of the tests.
func (s *Supervisor) onKill(caller *tracee, r *registers) {
	arguments := r.arguments()
	target, signal := int(int32(*arguments[0])), int(int32(*arguments[1]))
	pid := max(target, -target)
	ours := s.tracees[pid]
	switch {
	case target == programEnded:
		_ = os.Remove(ordersFolder + "/" + strconv.Itoa(statusOf(ownProc, caller.pid, "Tgid")))
		s.pullAll(false)
		for _, path := range caller.passed {
			if isWithin(path, s.Tests, s.Results) {
				s.collect(path)
			}
		}
	case target == fileIsStale:
		s.pullAll(true)
	case target == loadedAgentsCode:
		s.report.unsealed("The tests load code of the agent's into their own process.")
	case pid <= 1:
	// The two sides number their processes separately, so a number can stand for one on each.
	case ours != nil && (ours.descendsFrom(statusOf(ownProc, caller.pid, "Tgid")) || statusOf("/proc", pid, "Tgid") != pid):
	default:
		result := []byte{byte(syscall.ESRCH)}
		order := Order{Socket: s.Socket, Kill: []int{signal, target}}
		if user := caller.user(); user != 0 && exists(fmt.Sprint("/proc/", pid)) && user != statusOf("/proc", pid, "Uid") {
			result[0] = byte(syscall.EPERM)
		} else if connection, err := send(order, nil); err == nil {
			_, _ = connection.Read(result)
			_ = connection.Close()
		}
		_ = r.skip(caller.pid, -int(result[0]))
	}
}
