package sealing

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"proctor/guest/holder"
)

// The grader's own folders start as the image has them. They get the agent's changes, apart from those that are
// ignored, before the tests start and after each of the agent's programs. In turn, the agent's system gets what
// the tests have written there before each of its programs. A file that cannot be copied is left out, as if it
// had vanished, because the agent's processes may be changing it.

// Tests may start thousands of programs, so a pass over everything is repeated only if that is cheap.
type pass struct {
	endedAt time.Time
	took    time.Duration
}

// Every pass covers these.
var busyFolders = []string{"/etc", "/usr/local/bin", "/usr/local/sbin"}

func (f *files) each(last *pass, isFull bool, visit func(path string)) {
	began := time.Now()
	isFull = isFull || last.took < 5*time.Millisecond || began.Sub(last.endedAt) > 20*last.took
	for _, path := range f.own {
		if isFull {
			visit(path)
		}
	}
	for _, path := range busyFolders {
		if !isFull && f.isOwn(path) {
			visit(path)
		}
	}
	if isFull {
		*last = pass{time.Now(), time.Since(began)}
	}
}

func (f *files) pullAll(isFull bool) {
	if f.IsSealed {
		f.each(&f.lastPull, isFull, func(path string) {
			// Most of these folders are untouched, or are empty on both sides.
			ours, _ := lstat(path)
			if f.isChanged(path) && (!isFolder(ours) || len(namesIn(systemView+path))+len(namesIn(path)) > 0) {
				f.pull(path)
			}
		})
		f.removeLinksToTests()
	}
}

// pull brings the grader's version of a path up to date with the agent's.
func (f *files) pull(path string) {
	theirs, hasTheirs := lstat(systemView + path)
	ours, hasOurs := lstat(path)
	areFolders := hasTheirs && hasOurs && isFolder(theirs) && isFolder(ours)
	// What the tests have written stays until the agent's system has had it.
	isUnsent := !hasTheirs && hasOurs && !f.pulled[path] && !f.pushed[path] && !exists(imageView+path)
	seen, wasSeen := f.theirs[path]
	if isWithin(path, f.Shared...) || isUnsent || !areFolders && wasSeen && seen == theirs.Ctim {
		return
	}
	f.theirs[path] = theirs.Ctim
	isKnown := hasOurs && !f.pulled[path]
	reason := f.whyIgnored(path, isKnown, hasTheirs && isFolder(theirs) || !hasTheirs && isFolder(ours))
	// A program that is gone can fool nobody, so the tests see that unless they need it themselves.
	if reason == replacesProgram && !hasTheirs && !runsTests(filepath.Base(path)) {
		reason = ""
	}
	if reason == "" && isKnown && !areFolders && (isFolder(ours) && f.holdsCode(path) || slices.Contains(f.own, path)) {
		reason = replacesLibrary
	}
	switch {
	case reason == unremarkable:
		return
	case reason != "" && !areFolders:
		if !f.takeMode(path, ours, theirs) {
			f.report.ignored(path, reason)
			if name := filepath.Base(path); isStandardTool(name) && !slices.Contains(f.replacedTools, name) {
				f.replacedTools = append(f.replacedTools, name)
			}
		}
		return
	case slices.Contains(f.Fresh, path):
		// The agent's system may also have what the tests have installed here.
		if !f.pushed[path] && len(namesIn(systemView+path)) > 0 {
			f.report.ignored(path, reason)
		}
		return
	case reason != "":
	case !hasTheirs:
		_ = os.RemoveAll(path)
		return
	case !areFolders || ours.Mode != theirs.Mode || ours.Uid != theirs.Uid || ours.Gid != theirs.Gid || !isKnown || path == "/etc":
		if !areFolders && f.HasKit {
			_, _ = f.ledger.WriteString(path + "\x00")
		}
		f.copyOver(systemView, "", path, areFolders)
		f.ours[path], f.pulled[path] = stampOf(path), !areFolders || f.pulled[path]
	}
	if !isFolder(theirs) {
		return
	}
	names := map[string]bool{}
	for _, layer := range f.layers {
		for _, name := range namesIn(layer + path) {
			names[name] = true
		}
	}
	// A folder that was removed and made again lists none of its old entries as deleted.
	if areFolders && (len(names) > 0 || f.isChanged(path)) {
		kept := map[string]bool{}
		for _, name := range namesIn(systemView + path) {
			kept[name] = true
		}
		for _, name := range namesIn(path) {
			names[name] = names[name] || !kept[name]
		}
	}
	var changed []string
	for name, isChanged := range names {
		if isChanged {
			changed = append(changed, path+"/"+name)
		}
	}
	slices.Sort(changed)
	for _, each := range changed {
		f.pull(each)
	}
}

// takeMode gives a file the agent's mode and owner, and says so, if nothing else differs and the tests can still use it.
func (f *files) takeMode(path string, ours, theirs syscall.Stat_t) bool {
	rights := theirs.Mode & 0o7777
	if theirs.Mode = theirs.Mode&^0o7777 | ours.Mode&0o7777; !isSame(path, systemView+path, ours, theirs) {
		return false
	}
	isNeeded := !strings.HasSuffix(filepath.Dir(path), "bin") || runsTests(filepath.Base(path))
	if isNeeded && ours.Mode&0o555&^rights != 0 {
		return false
	}
	if ours.Mode&syscall.S_IFMT == syscall.S_IFREG && (rights != ours.Mode&0o7777 || ours.Uid != theirs.Uid || ours.Gid != theirs.Gid) {
		_ = errors.Join(os.Chown(path, int(theirs.Uid), int(theirs.Gid)), syscall.Chmod(path, rights))
	}
	return true
}

// pullNamed brings the files that a program's arguments name up to date, because a running process may have written them.
func (f *files) pullNamed(p Program) {
	for _, word := range p.Argv[1:] {
		path := p.resolve(word)
		if !f.IsSealed || !f.isOwn(path) || !f.isChanged(path) {
			continue
		}
		for !exists(filepath.Dir(path)) {
			path = filepath.Dir(path)
		}
		// What is ignored is decided by a file's real path.
		if folder, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil && folder == filepath.Dir(path) {
			f.pull(path)
		}
	}
}

// holdsCode says whether removing a folder could take programs or libraries with it.
func (f *files) holdsCode(path string) bool {
	return isSystemLibrary(path+"/") || strings.HasSuffix(path, "bin") || slices.Contains([]string{"/usr/local", "/usr/local/lib", "/usr/share"}, path)
}

// isSame says whether two files differ at most in their times and owners.
func isSame(one, other string, ours, theirs syscall.Stat_t) bool {
	if ours.Mode != theirs.Mode || ours.Size != theirs.Size || ours.Size > mostCompared {
		return false
	}
	here, _ := os.Readlink(one)
	there, _ := os.Readlink(other)
	return here == there && (here != "" || slices.Equal(readHead(one, mostCompared), readHead(other, mostCompared)))
}

func (f *files) copyOver(from, to, path string, areFolders bool) {
	if !areFolders {
		_ = os.RemoveAll(to + path)
	}
	_ = holder.CopyEntry(from+filepath.Dir(path), to+filepath.Dir(path), filepath.Base(path))
}

// pushAll gives the agent's system what the tests have written. `named` is all the text that a program is given.
func (f *files) pushAll(isFull bool, named string) {
	if !f.IsSealed {
		return
	}
	f.each(&f.lastPush, isFull, func(path string) { f.push(path, named) })
	for path, isPulled := range f.pulled {
		if isPulled && isWithin(path, busyFolders...) && !exists(path) {
			delete(f.pulled, path)
			_ = os.RemoveAll(systemView + path)
		}
	}
	f.allowPresentLinks()
}

var isUvCache = pattern(`/\.cache/uv/ | ^/usr/\.proctor-tmp`)

func (f *files) push(path, named string) {
	written, isWritten := lstat(writtenView + path)
	if !isWritten || isWithin(path, f.Tests, f.Results) {
		return
	}
	// Of uv's cache and the installers' temporary files, a program needs only the environment that it is run in.
	if isUvCache(path) && !strings.Contains(named, path) && !f.isInEnvironment(path) {
		return
	}
	if strings.HasPrefix(path, "/var/") && named != "" || strings.HasSuffix(path, "/.cache/pip") {
		return
	}
	ours, hasOurs := lstat(path)
	theirs, hasTheirs := lstat(systemView + path)
	// Where both sides made something that the other did not see, such as a package, the agent's stays.
	isContested := hasTheirs && !f.pulled[path] && !f.pushed[path] && f.isChanged(path)
	if isContested && (!isFolder(written) || isPackage(path) && !exists(imageView+path)) {
		return
	}
	if last, wasSeen := f.ours[path]; !isFolder(written) && wasSeen && last == ours.Ctim {
		return
	}
	if !hasOurs {
		_ = os.RemoveAll(systemView + path)
	} else if !isFolder(ours) || !hasTheirs {
		f.copyOver("", systemView, path, false)
		f.pulled[path] = false
	}
	f.ours[path], f.theirs[path], f.pushed[path] = ours.Ctim, stampOf(systemView+path), true
	if isFolder(ours) && (!hasTheirs || isFolder(theirs)) {
		for _, name := range namesIn(writtenView + path) {
			f.push(path+"/"+name, named)
		}
	}
}

// isInEnvironment says whether a path lies in a virtual environment.
func (f *files) isInEnvironment(path string) bool {
	for folder := filepath.Dir(path); isUvCache(folder); folder = filepath.Dir(folder) {
		if exists(folder + "/pyvenv.cfg") {
			return true
		}
	}
	return false
}

// withdraw leaves the grader's own folders with nothing but the image's files and what the tests have installed,
// so that the next step's grader can start from them.
func (f *files) withdraw() {
	var paths []string
	for path, isPulled := range f.pulled {
		if stat, _ := lstat(path); isPulled && !isFolder(stat) {
			paths = append(paths, path)
		}
	}
	_ = filepath.WalkDir(writtenView+f.Tests, func(path string, entry fs.DirEntry, _ error) error {
		if path = strings.TrimPrefix(path, writtenView); path != f.Tests && (!entry.IsDir() || !exists(imageView+path)) {
			paths = append(paths, path)
		}
		return nil
	})
	for _, path := range paths {
		f.copyOver(imageView, "", path, false)
	}
}
