package main

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// How long a guest waits for a control plane that never speaks.
const helloTimeout = 2 * time.Minute

// A few of these must fit one frame.
const peekSize = 8 << 10

type hello struct {
	// Seconds until the guest exits by itself. Zero is never.
	TTL float64 `json:"ttl"`
	// Seconds to wait between losing the pipe and exiting: many exits at once swamp the engine.
	Linger float64 `json:"linger"`
	// Written to /etc/hosts, which the engine leaves empty when the network is disabled.
	Hosts string `json:"hosts"`
}

type server struct {
	out      *frameWriter
	children *children
	limits   limitCounters
	expiry   *time.Timer
	linger   time.Duration
	lock     sync.Mutex
	commands map[uint32]*command
	// By socket name. Only the loop that reads frames uses it.
	listeners map[string]*stream
	outbound  outbound
	// Commands and connections that have not ended, and connections that are waited for.
	channels                 atomic.Int32
	isTainted, isFitForReuse bool
}

func seconds(count float64) time.Duration { return time.Duration(count * float64(time.Second)) }

func serve(args []string) error {
	var network outbound
	if err := network.setUpRedirect(args); err != nil {
		return err
	}
	// Without CAP_SYS_PTRACE, not even root can now open the guest's pipe or memory in /proc.
	if _, _, errno := syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_SET_DUMPABLE, 0, 0); errno != 0 {
		return errno
	}
	// Catch the signals that would end or stop a Go program. Ignoring them instead would pass on to children.
	signal.Notify(make(chan os.Signal, 1),
		syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGILL, syscall.SIGTRAP, syscall.SIGABRT, syscall.SIGBUS, syscall.SIGFPE,
		syscall.SIGSEGV, syscall.SIGTERM, syscall.SIGSTKFLT, syscall.SIGSYS, syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU)
	syscall.Umask(0o022)

	s := &server{
		out:       &frameWriter{out: newStream(1)},
		children:  newChildren(),
		limits:    openLimitCounters(),
		expiry:    time.AfterFunc(helloTimeout, func() { os.Exit(0) }),
		commands:  map[uint32]*command{},
		listeners: map[string]*stream{},
		outbound:  network,
	}
	in := bufio.NewReader(newStream(0))
	makeSpareThreads()
	_, _ = s.out.out.Write(marker)

	err := skipToMarker(in)
	for err == nil {
		var next frame
		if next, err = readFrame(in); err == nil {
			err = s.handle(next)
		}
	}
	s.children.endAll()
	time.Sleep(s.linger)
	return nil
}

func (s *server) handle(f frame) error {
	switch f.kind {
	case frameHello:
		return s.greet(f)
	case frameSpawn:
		var request spawnRequest
		if err := json.Unmarshal(f.payload, &request); err != nil {
			return err
		}
		if request.Accept != "" {
			s.accept(f.channel, request.Accept, request.Tunnel)
		} else if request.Orders != "" {
			s.acceptOrders(f.channel, request.Orders)
		} else if request.Outbound != "" {
			s.serveOutbound(f.channel, request)
		} else if request.Dial != "" {
			s.dial(f.channel, request.Dial)
		} else if !request.Inline || !s.runInline(f.channel, request) {
			s.run(f.channel, request)
		}
	case frameReset:
		return s.reset(f)
	case frameEndAll:
		return s.endAll(f)
	case frameAnyLeft:
		s.out.done(f.channel, s.children.reap())
	case frameExit:
		os.Exit(0)
	default:
		s.lock.Lock()
		target := s.commands[f.channel]
		s.lock.Unlock()
		// Frames for a command that has just ended are expected.
		if target != nil {
			deliver(target, f)
		}
	}
	return nil
}

func deliver(target *command, f frame) {
	switch f.kind {
	case frameStdin:
		target.input.add(f.payload)
	case frameStdinEnd:
		target.input.end()
	case frameKill:
		target.cancel()
	case frameSignal:
		target.signal(f.payload)
	case frameResize:
		target.resize(f.payload)
	case frameExpire:
		if target.deadline != nil {
			target.deadline.Reset(0)
		}
	case frameCredit:
		target.outputs[f.payload[0]-frameStdout].grant(int(binary.BigEndian.Uint32(f.payload[1:])))
	}
}

func (s *server) greet(f frame) error {
	var greeting hello
	if err := json.Unmarshal(f.payload, &greeting); err != nil {
		return err
	}
	s.linger = seconds(greeting.Linger)
	s.expiry.Stop()
	if greeting.TTL > 0 {
		s.expiry.Reset(seconds(greeting.TTL))
	}
	if greeting.Hosts != "" {
		_ = os.WriteFile("/etc/hosts", []byte(greeting.Hosts), 0o644)
	}
	s.out.done(f.channel, map[string]int64{"clock": time.Now().UnixMilli()})
	return nil
}

// endAll also gives the small files that are asked for, which spares an applet each. One that is
// missing is null, and one that is large or no plain file is left out.
func (s *server) endAll(f frame) error {
	var request struct {
		Peek []string `json:"peek"`
	}
	if err := json.Unmarshal(f.payload, &request); err != nil {
		return err
	}
	s.children.endAll()
	files := map[string][]byte{}
	for _, path := range request.Peek {
		info, err := os.Lstat(path)
		if errors.Is(err, fs.ErrNotExist) {
			files[path] = nil
		} else if err == nil && info.Mode().IsRegular() && info.Size() <= peekSize {
			if content, err := os.ReadFile(path); err == nil && len(content) <= peekSize {
				files[path] = content
			}
		}
	}
	s.out.done(f.channel, files)
	return nil
}

func (s *server) run(channel uint32, request spawnRequest) {
	before := s.limits.read()
	started, failure := startCommand(s.children, s.out, channel, request)
	if started == nil {
		s.out.done(channel, s.limits.explain(failure, before))
		return
	}
	s.isTainted = s.isTainted || started.isRoot && !request.Trusted
	s.channels.Add(1)
	s.register(channel, started)
	go func() {
		result := started.wait(request.SparesChildren)
		s.finish(channel, s.limits.explain(result, before))
	}()
}

func (s *server) register(channel uint32, started *command) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.commands[channel] = started
}

func (s *server) finish(channel uint32, result outcome) {
	s.lock.Lock()
	delete(s.commands, channel)
	s.lock.Unlock()
	s.out.done(channel, result)
	s.channels.Add(-1)
}
