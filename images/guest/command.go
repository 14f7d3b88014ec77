package main

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"sync"
	"syscall"
	"time"
)

type spawnRequest struct {
	// Either Argv, or Shell: a line for the image's shell.
	Argv    []string          `json:"argv"`
	Shell   string            `json:"shell"`
	Env     map[string]string `json:"env"`
	Cwd     string            `json:"cwd"`
	User    string            `json:"user"`
	Timeout float64           `json:"timeout"`
	// In place of a command: the next connection to this Unix socket or ADDRESS:PORT. See calls.go.
	Accept string `json:"accept"`
	// Or a new connection to this ADDRESS:PORT. See tunnel.go.
	Dial string `json:"dial"`
	// Or from now on, start the programs that a grader orders on this Unix socket. See execute.go.
	Orders string `json:"orders"`
	// Or a request about the connections and DNS queries that leave the sandbox. See outbound.go.
	Outbound string `json:"outbound"`
	// Each direction of the connection ends by itself.
	Tunnel bool `json:"tunnel"`
	// Even as root, it leaves the container fit for reuse.
	Trusted bool `json:"trusted"`
	// At its timeout, only its own process is killed, and what it has started lives on.
	SparesChildren bool `json:"sparesChildren"`
	// With this, the command has a terminal of that size in place of pipes.
	Terminal *windowDimensions `json:"terminal"`
	// Without it, the command reads from /dev/null.
	HasInput bool `json:"hasInput"`
	// With this, Argv is an applet for root, and Input is all of its input. See inline.go.
	Inline bool   `json:"inline"`
	Input  []byte `json:"input"`
	// The guest sends an empty piece of output as soon as the command runs.
	Announces bool `json:"announces"`
	// Nobody looks at the output before the command ends.
	Collected bool `json:"collected"`
}

type outcome struct {
	ExitCode      int  `json:"exitCode"`
	TimedOut      bool `json:"timedOut,omitempty"`
	OutOfMemory   bool `json:"outOfMemory,omitempty"`
	PidsExhausted bool `json:"pidsExhausted,omitempty"`
	// Set when the request itself was wrong, so that nothing ran.
	Refused string `json:"refused,omitempty"`
}

type command struct {
	child     *child
	isRoot    bool
	input     *input
	outputs   [2]*output
	terminal  *stream
	cancelled chan struct{}
	cancel    func()
	// Fires at the timeout, or when the control plane says that the command's time is up.
	deadline *time.Timer
}

// startCommand gives a running command, or the outcome of one that could not start.
func startCommand(all *children, out *frameWriter, channel uint32, request spawnRequest) (*command, outcome) {
	user, err := lookupUser(request.User)
	if err != nil {
		return nil, outcome{Refused: err.Error()}
	}
	if info, err := os.Stat(request.Cwd); err != nil || !info.IsDir() {
		return nil, outcome{Refused: fmt.Sprintf("the working folder %q does not exist", request.Cwd)}
	}
	argv, base := request.Argv, os.Environ()
	if len(argv) == 0 {
		argv = shellArgv(request.Shell)
		// Bash would look this up in the user database, which is a fifth of its start-up.
		base = append([]string{"SHELL=" + argv[0]}, base...)
	}
	env := environmentOf(user, base, request.Env)

	// A program that cannot start is reported as a shell reports it.
	cannotStart := func(err error) (*command, outcome) {
		out.send(frameStderr, channel, []byte(fmt.Sprintf("%.200s: %v\n", argv[0], err)))
		if errors.Is(err, fs.ErrNotExist) {
			return nil, outcome{ExitCode: 127}
		}
		return nil, outcome{ExitCode: 126, PidsExhausted: errors.Is(err, syscall.EAGAIN)}
	}
	program, err := findProgram(argv[0], env)
	if err != nil {
		return cannotStart(err)
	}
	var theirs, ours []int
	hasTerminal, open := request.Terminal != nil, newStream
	if hasTerminal {
		theirs, ours, err = makeTerminal(user, *request.Terminal)
		open = newTerminalStream
	} else {
		theirs, ours, err = makeStdio(user, request.HasInput)
	}
	if err != nil {
		return cannotStart(err)
	}
	started, err := all.spawn(program, argv, &syscall.ProcAttr{
		Dir:   request.Cwd,
		Env:   env,
		Files: []uintptr{uintptr(theirs[0]), uintptr(theirs[1]), uintptr(theirs[2])},
		Sys:   &syscall.SysProcAttr{Setsid: true, Setctty: hasTerminal, Credential: user.credential()},
	})
	closeAll(theirs)
	if err != nil {
		closeAll(ours)
		return cannotStart(err)
	}

	if request.Announces {
		out.send(frameStdout, channel, nil)
	}
	cancelled := make(chan struct{})
	deadline := time.NewTimer(math.MaxInt64)
	if request.Timeout > 0 {
		deadline.Reset(seconds(request.Timeout))
	}
	var in *input
	if request.HasInput {
		in = forwardInput(open(ours[0]), out, channel)
	} else if hasTerminal {
		closeAll(ours[:1])
	}
	if in != nil && request.Inline {
		if len(request.Input) > 0 {
			in.add(request.Input)
		}
		in.end()
	}
	stdout := forwardOutput(open(ours[1]), out, channel, frameStdout, request.Collected)
	running := &command{
		child:     started,
		isRoot:    user.uid == 0,
		input:     in,
		outputs:   [2]*output{stdout, stdout},
		cancelled: cancelled,
		deadline:  deadline,
		cancel:    sync.OnceFunc(func() { close(cancelled) }),
	}
	if hasTerminal {
		running.terminal = stdout.from
	} else {
		running.outputs[1] = forwardOutput(newStream(ours[2]), out, channel, frameStderr, request.Collected)
	}
	return running, outcome{}
}

// Opened at start-up, before a root agent can put something else there.
var devNull, _ = syscall.Open(os.DevNull, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)

// makeStdio gives the child's and the guest's ends of stdin, stdout and stderr.
func makeStdio(owner account, hasInput bool) (theirs, ours []int, err error) {
	if !hasInput {
		null, err := syscall.Dup(devNull)
		if err != nil {
			return nil, nil, err
		}
		syscall.CloseOnExec(null)
		theirs, ours = []int{null}, []int{-1}
	}
	for i := len(theirs); i < 3; i++ {
		ends := make([]int, 2)
		if err := syscall.Pipe2(ends, syscall.O_CLOEXEC); err != nil {
			closeAll(append(theirs, ours...))
			return nil, nil, err
		}
		// Only a pipe's owner can open it again by name, as `> /dev/stderr` does.
		_ = syscall.Fchown(ends[0], int(owner.uid), int(owner.gid))
		mine := 0
		if i == 0 {
			mine = 1
		}
		theirs, ours = append(theirs, ends[1-mine]), append(ours, ends[mine])
	}
	return theirs, ours, nil
}

func closeAll(fds []int) {
	for _, fd := range fds {
		_ = syscall.Close(fd)
	}
}

// wait returns once the command's own process has ended and its output has been sent.
// What it left in the background lives on, unless it was cancelled or timed out.
func (c *command) wait(sparesChildren bool) outcome {
	defer c.deadline.Stop()
	var result outcome
	select {
	case <-c.child.ended:
	case <-c.cancelled:
		c.child.endTree()
	case <-c.deadline.C:
		result.TimedOut = true
		if sparesChildren {
			_, _, _ = syscall.RawSyscall(syscall.SYS_KILL, uintptr(c.child.pid), uintptr(syscall.SIGKILL), 0)
		} else {
			c.child.endTree()
		}
	}
	<-c.child.ended
	result.ExitCode = c.child.exitCode

	if c.input != nil {
		c.input.abandon()
	}
	c.outputs[0].finish()
	if c.terminal == nil {
		c.outputs[1].finish()
	}
	for _, o := range c.outputs {
		<-o.sent
	}
	return result
}
