// The guest is process 1 of every sandbox. It speaks the pipe protocol (frame.go) on its
// stdio and runs commands. Everything else it offers, such as files and archives, is an
// applet: a command like any other, with a user, a time-out and back-pressure of its own.
// The same program is also process 1 of a holder, which starts sandboxes (hold.go).
package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"proctor/guest/sealing"
)

// An applet's exit codes. src/sandbox/applet.ts reads them.
const (
	exitFailed   = 1
	exitNotFound = 64
	exitDenied   = 65
	exitRefused  = 66
	exitTooLarge = 67
	exitChanged  = 68
)

var (
	errRefused  = errors.New("refused")
	errTooLarge = errors.New("too large")
	errChanged  = errors.New("changed while it was read")
)

type applet struct {
	minArgs int
	run     func(args []string) error
}

var applets = map[string]applet{
	"serve":       {0, serve},
	"hold":        {0, hold},
	"lend":        {0, lend},
	"probe":       {4, probe},
	"try":         {2, try},
	"lengths":     {1, sumLengths},
	"freeze":      {0, freeze},
	"read":        {2, readFile},
	"write":       {1, writeFile},
	"list":        {2, listFolder},
	"remove":      {1, removePath},
	"pack":        {1, pack},
	"unpack":      {1, unpack},
	"record":      {1, record},
	"replay":      {1, replay},
	"relink":      {0, relink},
	"seal":        {3, seal},
	"own":         {2, own},
	"keep":        {1, keep},
	"empty":       {1, empty},
	"renew":       {1, renew},
	"merge":       {2, merge},
	"supervise":   {0, supervise},
	"traced":      {1, sealing.BecomeTraced},
	"obey":        {0, func([]string) error { return sealing.Obey() }},
	"hashes":      {0, listHashes},
	"protect":     {2, protect},
	"proctor":     {0, callControlPlane},
	"coral":       {0, callControlPlane},
	"shell":       {1, execShell},
	"proctor-run": {1, runSubmitted},
}

func main() {
	// Threads count against the sandbox's pids limit, and nothing here needs two cores.
	runtime.GOMAXPROCS(1)

	name, args := filepath.Base(os.Args[0]), os.Args[1:]
	if _, linked := applets[name]; !linked && len(args) > 0 {
		name, args = args[0], args[1:]
	}
	chosen, known := applets[name]
	if !known || len(args) < chosen.minArgs {
		fmt.Fprintf(os.Stderr, "%s: unknown command or too few arguments\n", name)
		os.Exit(2)
	}
	if err := chosen.run(args); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(exitCodeOf(err))
	}
}

func exitCodeOf(err error) int {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return exitNotFound
	case errors.Is(err, fs.ErrPermission), isReadOnly(err):
		return exitDenied
	case errors.Is(err, errRefused), isWrongKind(err):
		return exitRefused
	case errors.Is(err, errTooLarge):
		return exitTooLarge
	case errors.Is(err, errChanged):
		return exitChanged
	}
	return exitFailed
}
