package main

import (
	"errors"
	"os"
	"sync"
	"time"
)

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// An input feeds a command's stdin. The control plane sends at most a window ahead of the
// credit that it is granted here, which bounds the queue.
type input struct {
	to      *stream
	changed *sync.Cond
	queue   [][]byte
	ended   bool
	// Closed once all of the input has been written.
	written chan struct{}
	// Closed once a write has failed.
	broken chan struct{}
}

func forwardInput(to *stream, out *frameWriter, channel uint32) *input {
	in := &input{to: to, changed: sync.NewCond(&sync.Mutex{}), written: make(chan struct{}), broken: make(chan struct{})}
	noteBroken := sync.OnceFunc(func() { close(in.broken) })
	go func() {
		defer close(in.written)
		defer to.close()
		owed, last := 0, byte('\n')
		for data := in.next(); data != nil; data = in.next() {
			if len(data) > 0 {
				last = data[len(data)-1]
			}
			// When the command no longer reads, the rest is dropped and still credited.
			if _, err := to.Write(data); err != nil {
				noteBroken()
			}
			if owed += len(data); owed >= windowSize/4 {
				out.credit(channel, frameStdin, owed)
				owed = 0
			}
		}
		if to.isTerminal {
			// After an unfinished line, the first one only hands that line over.
			if last != '\n' && last != '\r' {
				_, _ = to.Write([]byte{endOfInput})
			}
			_, _ = to.Write([]byte{endOfInput})
		}
	}()
	return in
}

func (in *input) update(change func()) {
	in.changed.L.Lock()
	change()
	in.changed.L.Unlock()
	in.changed.Signal()
}

func (in *input) add(data []byte) { in.update(func() { in.queue = append(in.queue, data) }) }

func (in *input) end() { in.update(func() { in.ended = true }) }

func (in *input) abandon() {
	in.update(func() { in.queue, in.ended = nil, true })
	_ = in.to.file.SetWriteDeadline(time.Now())
}

func (in *input) next() []byte {
	in.changed.L.Lock()
	defer in.changed.L.Unlock()
	for len(in.queue) == 0 {
		if in.ended {
			return nil
		}
		in.changed.Wait()
	}
	data := in.queue[0]
	in.queue = in.queue[1:]
	return data
}

// An output carries a command's stdout or stderr, as far as the control plane grants credit.
type output struct {
	from    *stream
	changed *sync.Cond
	credit  int
	sent    chan struct{}
}

func forwardOutput(from *stream, out *frameWriter, channel uint32, kind byte, mayWait bool) *output {
	o := &output{from: from, changed: sync.NewCond(&sync.Mutex{}), credit: windowSize, sent: make(chan struct{})}
	go func() {
		defer from.close()
		chunk := chunks.Get().(*[chunkSize]byte)
		defer chunks.Put(chunk)
		relay := func(most int) (int, error) {
			count, err := from.Read(chunk[:min(most, chunkSize, o.awaitCredit())])
			if count > 0 {
				o.grant(-count)
				out.write(kind, channel, chunk[:count], mayWait)
			}
			return count, err
		}

		var err error
		for err == nil {
			_, err = relay(chunkSize)
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			// The command has ended. What the pipe holds now is the last of its output.
			err = from.file.SetReadDeadline(time.Time{})
			for round := 0; round == 0 || from.isTerminal && round < terminalRounds; round++ {
				for left := from.pending(); left > 0 && err == nil; {
					var count int
					count, err = relay(left)
					left -= count
				}
			}
		}
		close(o.sent)
		// Background children may still write: discard that, so that they neither block nor die.
		for err == nil {
			_, err = from.Read(chunk[:])
		}
	}()
	return o
}

func (o *output) finish() { _ = o.from.file.SetReadDeadline(time.Now()) }

func (o *output) grant(count int) {
	o.changed.L.Lock()
	o.credit += count
	o.changed.L.Unlock()
	o.changed.Signal()
}

func (o *output) awaitCredit() int {
	o.changed.L.Lock()
	defer o.changed.L.Unlock()
	for o.credit <= 0 {
		o.changed.Wait()
	}
	return o.credit
}
