package sealing

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"proctor/guest/holder"
)

// The largest file that is compared with those of the tests.
const mostCompared = 4 << 20

// A stamp changes whenever a file does. No process in a sandbox can set it.
type stamp = syscall.Timespec

// files knows whose each file is, and keeps the grader's own folders in step with the agent's.
type files struct {
	Settings
	report *reporter
	// The paths that the grader has for itself, the agent's layers, and the folders of the tests' PATH.
	own, layers, programFolders []string
	startingEnv                 []string
	startedAt                   time.Time

	// By path, the stamps that a file had on each side when it was last copied or passed over.
	ours, theirs map[string]stamp
	// The paths whose copy here came from the agent, and those whose copy there came from the tests.
	pulled, pushed map[string]bool
	// The names of the standard tools that the agent has replaced or shadowed.
	replacedTools []string
	// When each direction last covered everything, and how long that took.
	lastPull, lastPush pass
	ledger             *os.File
	watch              layerWatch
	texts              [][]byte
}

func openFiles(settings Settings, report *reporter, path string) *files {
	listed, _ := os.ReadFile(holder.Views + "/own")
	f := &files{
		Settings: settings, report: report, startedAt: time.Now(),
		own: strings.Split(string(listed), "\n"), programFolders: filepath.SplitList(path),
		ours: map[string]stamp{}, theirs: map[string]stamp{}, pulled: map[string]bool{}, pushed: map[string]bool{},
		watch: layerWatch{folders: map[string]listing{}, allowed: map[string]bool{}},
	}
	earlier, _ := os.ReadFile(ledger)
	for _, path := range strings.FieldsFunc(string(earlier), func(r rune) bool { return r == 0 }) {
		f.pulled[path], f.ours[path] = true, stampOf(path)
	}
	f.ledger, _ = os.OpenFile(ledger, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	for _, name := range namesIn(changesView) {
		f.layers = append(f.layers, changesView+"/"+name)
	}
	return f
}

func openFolder(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
}

func lstat(path string) (stat syscall.Stat_t, isThere bool) {
	return stat, syscall.Lstat(path, &stat) == nil
}

func stampOf(path string) stamp {
	stat, _ := lstat(path)
	return stat.Ctim
}

func isFolder(stat syscall.Stat_t) bool { return stat.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// readHead reads the start of a regular file. It never waits, even if the path is a FIFO.
func readHead(path string, size int64) []byte {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	head, _ := io.ReadAll(io.LimitReader(file, size))
	return head
}

func (f *files) isOwn(path string) bool {
	return isWithin(path, f.own...) && !isWithin(path, f.Shared...)
}

// isChanged says whether the agent's system differs from the image at a path.
func (f *files) isChanged(path string) bool {
	for _, layer := range f.layers {
		if exists(layer + path) {
			return true
		}
	}
	return false
}

// isAgents says whether the file that the grader finds at a path, or a link on the way to it, may be the agent's work.
func (f *files) isAgents(path string) bool {
	return f.IsSealed && slices.ContainsFunc(hopsOf(path), f.isAgentsEntry)
}

// hopsOf returns the real path of an entry and, while that is a link, of each entry that it leads to.
func hopsOf(path string) (hops []string) {
	// The kernel follows no more links than this.
	for len(hops) <= 40 {
		folder, err := filepath.EvalSymlinks(filepath.Dir(path))
		if err != nil {
			break
		}
		hops = append(hops, filepath.Join(folder, filepath.Base(path)))
		if path, err = os.Readlink(hops[len(hops)-1]); err != nil {
			break
		}
		if !filepath.IsAbs(path) {
			path = filepath.Join(folder, path)
		}
	}
	return hops
}

// isRecent says whether a file has changed since the tests started.
func (f *files) isRecent(path string) bool {
	changed := stampOf(path)
	return time.Unix(changed.Unix()).After(f.startedAt)
}

func (f *files) isAgentsEntry(path string) bool {
	stat, isThere := lstat(path)
	switch {
	case !isThere:
		return false
	case isWithin(path, f.Tests):
		// The tests may have copied a file of the agent's in here.
		return !isFolder(stat) && f.isRecent(path) && !f.isFromTests(path)
	case f.isOwn(path):
		return f.pulled[path] && f.ours[path] == stat.Ctim
	case isWithin(path, "/dev/shm", systemView):
		return true
	}
	original, _ := lstat(imageView + path)
	// A change of owner, or a rewrite with the same bytes, makes no file the agent's.
	original.Mode = original.Mode&syscall.S_IFMT | stat.Mode&^syscall.S_IFMT
	isAsInImage := !isFolder(stat) && isSame(path, imageView+path, stat, original)
	return f.isChanged(path) && !isAsInImage && !f.isFromTests(path)
}

// hereDocumentsIn returns the bodies of a shell script's here-documents.
func hereDocumentsIn(script []byte) (bodies [][]byte) {
	for _, match := range regexp.MustCompile(`<<-?\s*['"]?(\w+)['"]?.*\n`).FindAllSubmatchIndex(script, -1) {
		rest := append(script[match[1]:len(script):len(script)], '\n')
		if end := bytes.Index(rest, []byte("\n"+string(script[match[2]:match[3]])+"\n")); end >= 0 {
			bodies = append(bodies, rest[:end+1])
		}
	}
	return bodies
}

// isFromTests says whether a file is a copy of one that came with the tests, or of a here-document in one.
func (f *files) isFromTests(path string) bool {
	if f.texts == nil {
		f.texts = [][]byte{}
		_ = filepath.WalkDir(privateTests, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() && isScriptName(path) {
				text := readHead(path, mostCompared)
				f.texts = append(append(f.texts, text), hereDocumentsIn(text)...)
			}
			return nil
		})
	}
	stat, _ := lstat(path)
	for _, text := range f.texts {
		if stat.Size > 0 && int64(len(text)) == stat.Size && bytes.Equal(text, readHead(path, mostCompared)) {
			return true
		}
	}
	return false
}

// Where the tests are as they came: src/grading/kinds/test-script.ts.
const privateTests = "/grading/private/tests"

var isScriptName = pattern(`(^|/)[^./]+$ | \.(py|sh|bash|bats|[cm]?js|pl|rb|awk|exp)$`)
