package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"sync"
)

// A frame is a type (1 byte), a channel (4), a length (4) and a payload, big-endian.
// src/sandbox/frames.ts is the other end.
const (
	frameHello    = 1
	frameSpawn    = 2
	frameStdin    = 3
	frameStdinEnd = 4
	frameKill     = 5
	frameEndAll   = 6
	frameCredit   = 7
	frameStdout   = 8
	frameStderr   = 9
	frameDone     = 10
	frameReset    = 11
	frameExit     = 12
	frameAnyLeft  = 13
	frameSignal   = 14
	frameResize   = 15
	frameExpire   = 16

	headerSize = 9
	maxPayload = 4 << 20
	chunkSize  = 64 << 10
	// How many bytes of one stream may be on their way before its reader grants more.
	windowSize = 512 << 10
)

// Each side skips whatever precedes the marker: Docker clients may write to stdin first.
var marker = []byte("\x00proctor-pipe-1\n")

type frame struct {
	kind    byte
	channel uint32
	payload []byte
}

func skipToMarker(in *bufio.Reader) error {
	var seen []byte
	for !bytes.HasSuffix(seen, marker) {
		next, err := in.ReadByte()
		if err != nil {
			return err
		}
		seen = append(seen, next)
	}
	return nil
}

func readFrame(in io.Reader) (frame, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return frame{}, err
	}
	size := binary.BigEndian.Uint32(header[5:])
	if size > maxPayload {
		return frame{}, fmt.Errorf("a frame of %d bytes is over the limit", size)
	}
	read := frame{header[0], binary.BigEndian.Uint32(header[1:]), make([]byte, size)}
	_, err := io.ReadFull(in, read.payload)
	return read, err
}

type frameWriter struct {
	lock   sync.Mutex
	out    io.Writer
	buffer []byte
}

func (w *frameWriter) send(kind byte, channel uint32, payload []byte) {
	w.write(kind, channel, payload, false)
}

// A frame that may wait leaves with the next that may not: each write is a trip through the engine.
func (w *frameWriter) write(kind byte, channel uint32, payload []byte, mayWait bool) {
	w.lock.Lock()
	defer w.lock.Unlock()
	w.buffer = append(w.buffer, kind)
	w.buffer = binary.BigEndian.AppendUint32(w.buffer, channel)
	w.buffer = binary.BigEndian.AppendUint32(w.buffer, uint32(len(payload)))
	w.buffer = append(w.buffer, payload...)
	if mayWait && len(w.buffer) < chunkSize {
		return
	}
	// A failure means that the pipe has closed, which the reader sees too.
	_, _ = w.out.Write(w.buffer)
	w.buffer = w.buffer[:0]
}

func (w *frameWriter) done(channel uint32, reply any) {
	payload, _ := json.Marshal(reply)
	w.send(frameDone, channel, payload)
}

// A credit's payload is the frame type of the stream that it feeds, and a count of bytes.
func (w *frameWriter) credit(channel uint32, stream byte, count int) {
	w.send(frameCredit, channel, binary.BigEndian.AppendUint32([]byte{stream}, uint32(count)))
}
