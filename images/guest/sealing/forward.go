package sealing

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

// prepareForward makes the agent's system ready for a program that the tests start, and returns the order for it
// with the paths among the tests and their results that the program was given.
func (f *files) prepareForward(p Program, hasInstalled bool) (Order, []string) {
	order := Order{Program: p, Socket: f.Socket}
	path := p.resolve(p.Path)
	name := filepath.Base(path)
	project := p.variable(projectVariable)
	order.Env = slices.DeleteFunc(slices.Clone(p.Env), func(entry string) bool { return strings.HasPrefix(entry, "PROCTOR_") })
	if project != "" {
		order.Env = slices.DeleteFunc(order.Env, func(entry string) bool {
			return strings.HasPrefix(entry, "UV_NO_CONFIG=") || strings.HasPrefix(entry, "UV_CONFIG_FILE="+imageView)
		})
	}
	if project != "" && exists(project+"/.venv/bin") {
		order.Program = order.with("PATH", project+"/.venv/bin:"+p.variable("PATH"))
	}
	order.IsSearched = p.wasSearched()
	// A script that makes its environment only if there is none would have used the agent's.
	for _, activate := range f.Sourced {
		folder := filepath.Dir(activate)
		if isWithin(folder, f.Fresh...) && !exists(folder) && exists(systemView+activate) && exists(systemView+folder+"/"+name) {
			order.Program = order.with("PATH", folder+":"+order.variable("PATH"))
			order.Path, order.Argv = folder+"/"+name, append([]string{folder + "/" + name}, p.Argv[1:]...)
		}
	}

	// A tool of the image that inspects the agent's work is the image's, even if the agent has one of that name.
	if real, err := filepath.EvalSymlinks(path); f.IsSealed && err == nil && f.isOwn(real) && !f.isAgents(path) && !isToolchain(name) {
		if words, _ := interpreterOf(real); words == nil && (isSystemProgram(real) || runsTests(name)) {
			order.IsSearched = false
			order.SendsProgram = slices.ContainsFunc(hopsOf(path), func(hop string) bool { return f.isChanged(hop) && !f.pushed[hop] })
		}
	}

	if isShell(name) && parseShell(p.Argv).kind == 'c' && len(f.replacedTools) > 0 {
		f.lendTools()
		order.Program = order.with("PATH", lentTools+":"+order.variable("PATH"))
	}

	f.pushAll(hasInstalled, path+" "+p.variable("PATH"))
	passed := f.passedTo(order.Program)
	for _, each := range passed {
		if isWithin(each, f.Tests) && each != f.Tests {
			f.hand(each)
		}
	}
	return order, passed
}

// Where a shell line of the tests finds the image's copies of the standard tools that the agent has replaced.
const lentTools = "/usr/.proctor-tools"

func (f *files) lendTools() {
	_ = os.RemoveAll(systemView + lentTools)
	_ = os.Mkdir(systemView+lentTools, 0o755)
	for _, name := range f.replacedTools {
		if content, err := os.ReadFile(f.findTrusted(name, f.programFolders)); err == nil {
			_ = os.WriteFile(systemView+lentTools+"/"+name, content, 0o755)
		}
	}
}

// passedTo returns the paths among the tests and their results that a program's arguments and variables name.
func (f *files) passedTo(p Program) (paths []string) {
	named := regexp.MustCompile(`(?:^|[^\w./-])((?:` + regexp.QuoteMeta(f.Tests) + "|" + regexp.QuoteMeta(f.Results) + `)/[^\s'"<>|;&:,)]+)`)
	words := slices.Clone(p.Argv)
	for _, entry := range p.Env {
		// What the tests merely inherited was not passed, and the shell and pytest set these four by themselves.
		if name, value, _ := strings.Cut(entry, "="); !slices.Contains([]string{"_", "PWD", "OLDPWD", "PYTEST_CURRENT_TEST"}, name) && !slices.Contains(f.startingEnv, entry) {
			words = append(words, value)
		}
	}
	for index, word := range words {
		if path := p.resolve(word); index < len(p.Argv) && word != "" && isWithin(path, f.Tests, f.Results) {
			paths = append(paths, path)
		}
		for _, match := range named.FindAllStringSubmatch(word, -1) {
			found, _ := filepath.Glob(match[1])
			paths = append(append(paths, filepath.Clean(match[1])), found...)
		}
	}
	return append(paths, p.resolve(p.Path))
}

// hand copies a file or a folder of the tests into the agent's system, for a program that it was passed to.
func (f *files) hand(path string) {
	ours, isThere := lstat(path)
	if parent := filepath.Dir(path); !isThere || os.MkdirAll(systemView+parent, 0o755) != nil {
		return
	}
	if theirs, hasTheirs := lstat(systemView + path); !hasTheirs || f.ours[path] != ours.Ctim || f.theirs[path] != theirs.Ctim {
		f.copyOver("", systemView, path, isFolder(ours) && isFolder(theirs))
		f.ours[path], f.theirs[path] = ours.Ctim, stampOf(systemView+path)
	}
	for _, name := range namesIn(path) {
		f.hand(path + "/" + name)
	}
}

// collect brings back a file that a program was told to write among the tests or their results.
func (f *files) collect(path string) {
	theirs, isThere := lstat(systemView + path)
	isReward := filepath.Dir(path) == f.Results && strings.HasPrefix(filepath.Base(path), "reward.")
	if isThere && theirs.Mode&syscall.S_IFMT == syscall.S_IFREG && !isReward && !exists(privateTests+strings.TrimPrefix(path, f.Tests)) {
		f.copyOver(systemView, "", path, false)
	}
}
