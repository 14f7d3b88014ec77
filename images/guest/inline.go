package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
)

// Starting a process costs more than most applets' work, so the guest first tries an applet that
// root asked for in its own process. That blocks the guest and uses its memory, so the applet has
// a small budget. If it runs out, the applet starts again as a process. Each is safe to repeat.
const (
	inlineBudget = 256 << 10
	// What handling one file or folder costs, counted as bytes.
	entryCost = 1 << 10
)

var errOverBudget = errors.New("too much work for the guest itself")

// appletIO is what the running applet reads and writes. In the guest, only the loop that reads
// frames runs applets, so there is never more than one.
var appletIO = streams{in: os.Stdin, out: os.Stdout}

type streams struct {
	in  io.Reader
	out io.Writer
	// It is nil in an applet's own process, which has no budget.
	budget *int64
}

// bufferSize is small where the streams are in memory anyway.
func (s streams) bufferSize() int {
	if s.budget != nil {
		return 512
	}
	return chunkSize
}

func spend(cost int64) error {
	if appletIO.budget == nil {
		return nil
	}
	if *appletIO.budget -= min(cost, inlineBudget+1); *appletIO.budget < 0 {
		return errOverBudget
	}
	return nil
}

type budgetedBuffer struct{ content []byte }

func (b *budgetedBuffer) Write(data []byte) (int, error) {
	if err := spend(int64(len(data))); err != nil {
		return 0, err
	}
	b.content = append(b.content, data...)
	return len(data), nil
}

// readFolder is os.ReadDir within the budget. It never waits, even if the path is a FIFO.
func readFolder(path string) ([]fs.DirEntry, error) {
	folder, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	var all []fs.DirEntry
	for {
		entries, err := folder.ReadDir(64)
		if err == io.EOF {
			slices.SortFunc(all, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
			return all, nil
		}
		if err := errors.Join(err, spend(int64(len(entries))*entryCost)); err != nil {
			return nil, err
		}
		all = append(all, entries...)
	}
}

// removeAll is os.RemoveAll within the budget, which a folder that has contents is taken to exceed.
func removeAll(path string) error {
	if appletIO.budget == nil {
		return os.RemoveAll(path)
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return errOverBudget
	}
	return nil
}

// runInline says whether it ran the requested applet to its end, and has then sent the result.
func (s *server) runInline(channel uint32, request spawnRequest) bool {
	run := map[string]func([]string) error{
		"read": readFile, "write": writeFile, "list": listFolder, "remove": removePath,
		"pack": pack, "unpack": unpack, "renew": renew, "empty": empty, "merge": merge,
	}[request.Argv[1]]
	if run == nil {
		return false
	}
	output, budget := &budgetedBuffer{}, int64(inlineBudget)
	usual := appletIO
	appletIO = streams{bytes.NewReader(request.Input), output, &budget}
	defer func() {
		appletIO = usual
		// The process that follows will report a panic.
		_ = recover()
	}()
	err := run(request.Argv[2:])
	if budget < 0 || errors.Is(err, errOverBudget) {
		return false
	}
	for rest := output.content; len(rest) > 0; rest = rest[min(len(rest), chunkSize):] {
		s.out.write(frameStdout, channel, rest[:min(len(rest), chunkSize)], true)
	}
	var result outcome
	if err != nil {
		s.out.write(frameStderr, channel, []byte(fmt.Sprintf("%.8000v\n", err)), true)
		result.ExitCode = exitCodeOf(err)
	}
	s.out.done(channel, result)
	return true
}
