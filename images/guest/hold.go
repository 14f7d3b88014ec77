package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"proctor/guest/holder"
)

// How long a holder whose pipe has closed spends on removing its sandboxes. The engine does the rest.
const cleanUpPatience = 30 * time.Second

// A holderRequest is the payload of a spawn frame to a holder, and has one of its first five fields.
// src/sandbox/backends/direct/holder.ts is the other end.
type holderRequest struct {
	// The channel then carries the guest's input and output, until the sandbox is gone.
	Start *holder.Request `json:"start"`
	// These three name a layer.
	Borrow   string `json:"borrow"`
	Snapshot string `json:"snapshot"`
	Drop     string `json:"drop"`
	// Measures a sandbox's storage now.
	Measure bool `json:"measure"`

	// The channel of the sandbox to snapshot or measure.
	Sandbox uint32 `json:"sandbox"`
	// With a snapshot: the sandbox ends, so that its files need not be copied.
	Ends  bool              `json:"ends"`
	Limit int64             `json:"limit"`
	Pid   int               `json:"pid"`
	Etc   map[string]string `json:"etc"`
}

type holderReply struct {
	// One of "storage", "depth", "contested", "ended" and "other".
	Problem string `json:"problem,omitempty"`
	Message string `json:"message,omitempty"`
}

func replyTo(err error) holderReply {
	reply := holderReply{Problem: "other", Message: fmt.Sprintf("%.2000v", err)}
	switch {
	case err == nil:
		return holderReply{}
	case errors.Is(err, holder.ErrOverStorage):
		reply.Problem = "storage"
	case errors.Is(err, holder.ErrTooDeep):
		reply.Problem = "depth"
	case errors.Is(err, holder.ErrContested):
		reply.Problem = "contested"
	case errors.Is(err, holder.ErrEnded):
		reply.Problem = "ended"
	}
	return reply
}

type heldSandbox struct {
	*holder.Sandbox
	input *input
}

type holderServer struct {
	holder  *holder.Holder
	out     *frameWriter
	working sync.WaitGroup

	lock      sync.Mutex
	sandboxes map[uint32]heldSandbox
	isClosing bool
}

// hold is the applet `hold`, the first process of a holder. It serves the pipe until that closes.
func hold([]string) error {
	// With a single processor, each slow system call would hold up all other work until Go noticed it.
	runtime.GOMAXPROCS(4)
	s := &holderServer{out: &frameWriter{out: newStream(1)}, sandboxes: map[uint32]heldSandbox{}}
	in := bufio.NewReaderSize(newStream(0), chunkSize)
	_, _ = s.out.out.Write(marker)
	abandoned := time.AfterFunc(helloTimeout, func() { os.Exit(0) })
	err := skipToMarker(in)
	abandoned.Stop()
	for err == nil {
		var next frame
		if next, err = readFrame(in); err == nil {
			err = s.handle(next)
		}
	}
	time.AfterFunc(cleanUpPatience, func() { os.Exit(0) })
	s.lock.Lock()
	s.isClosing = true
	for _, sandbox := range s.sandboxes {
		sandbox.Kill()
	}
	s.lock.Unlock()
	s.working.Wait()
	if err == io.EOF {
		return nil
	}
	return err
}

func (s *holderServer) find(channel uint32) (heldSandbox, bool) {
	s.lock.Lock()
	defer s.lock.Unlock()
	sandbox, isLive := s.sandboxes[channel]
	return sandbox, isLive
}

func (s *holderServer) handle(f frame) (err error) {
	switch sandbox, isLive := s.find(f.channel); {
	case f.kind == frameHello:
		var settings holder.Settings
		if err = json.Unmarshal(f.payload, &settings); err == nil {
			s.holder, err = holder.Open(settings)
		}
		s.out.done(f.channel, replyTo(err))
	case f.kind == frameSpawn:
		var request holderRequest
		if err = json.Unmarshal(f.payload, &request); err == nil {
			s.working.Add(1)
			go func() {
				defer s.working.Done()
				s.out.done(f.channel, replyTo(s.serve(f.channel, request)))
			}()
		}
	case f.kind == frameStdin && isLive:
		sandbox.input.add(f.payload)
	case f.kind == frameKill && isLive:
		sandbox.Kill()
	}
	return err
}

func (s *holderServer) serve(channel uint32, request holderRequest) error {
	switch sandbox, isLive := s.find(request.Sandbox); {
	case request.Start != nil:
		return s.run(channel, *request.Start)
	case request.Borrow != "":
		return s.holder.Borrow(request.Borrow, request.Pid, request.Etc)
	case request.Drop != "":
		return s.holder.Drop(request.Drop)
	case !isLive:
		return holder.ErrEnded
	case request.Measure:
		return sandbox.CheckStorage()
	case request.Ends:
		return sandbox.EndAsLayer(request.Snapshot, request.Limit)
	default:
		return sandbox.Snapshot(request.Snapshot, request.Limit)
	}
}

// run starts a sandbox, announces it with a hello frame, and returns once it has been removed.
func (s *holderServer) run(channel uint32, request holder.Request) error {
	if request.Beside != nil {
		agent, isLive := s.find(request.Beside.Sandbox)
		if !isLive {
			return holder.ErrEnded
		}
		request.Beside.Agent = agent.Sandbox
	}
	sandbox, err := s.holder.Start(request)
	if err != nil {
		return err
	}
	// The guest's own protocol bounds what is sent to it, so the control plane ignores this input's credit.
	held := heldSandbox{sandbox, forwardInput(streamOf(sandbox.Stdin), s.out, channel)}
	s.lock.Lock()
	s.sandboxes[channel] = held
	if s.isClosing {
		sandbox.Kill()
	}
	s.lock.Unlock()
	s.out.send(frameHello, channel, nil)

	s.relay(streamOf(sandbox.Stdout), channel)
	held.input.abandon()
	lastWords, cause := sandbox.Remove()
	s.lock.Lock()
	delete(s.sandboxes, channel)
	s.lock.Unlock()
	if lastWords != "" {
		s.out.send(frameStderr, channel, []byte(lastWords))
	}
	return cause
}

// relay forwards a guest's output until it ends. An idle guest holds no buffer.
func (s *holderServer) relay(from *stream, channel uint32) {
	for isOpen := true; isOpen; runtime.Gosched() {
		err := from.raw.Read(func(fd uintptr) bool {
			chunk := chunks.Get().(*[chunkSize]byte)
			defer chunks.Put(chunk)
			count, errno := rawTransfer(syscall.SYS_READ, fd, chunk[:])
			if errno == syscall.EAGAIN {
				return false
			}
			if isOpen = errno == 0 && count > 0; isOpen {
				s.out.send(frameStdout, channel, chunk[:count])
			}
			return true
		})
		isOpen = isOpen && err == nil
	}
}

// lend is the applet `lend`, the only process of a container whose files or network a holder uses.
// It prints its id in the holder's process namespace, and waits until its input closes.
func lend([]string) error {
	fmt.Println(os.Getpid())
	_, err := io.Copy(io.Discard, os.Stdin)
	return err
}
