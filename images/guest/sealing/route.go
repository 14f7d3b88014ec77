package sealing

import (
	"path/filepath"
	"slices"
	"strings"
)

// A role says what a traced process is part of. Its children inherit it.
type role int

const (
	// The test script, and the shells and utilities that it starts.
	inScript role = iota
	// A package manager, with everything that it starts.
	inInstaller
	// `uv run` or `uvx`, which installs and then starts one command.
	inLauncher
	// The test runner. What it starts may come from the agent, such as a command that was read from a file.
	inTests
)

// A Program is one call of exec.
type Program struct {
	Path, Folder string
	Argv, Env    []string
}

func (p Program) variable(name string) string {
	for _, entry := range p.Env {
		if value, isFound := strings.CutPrefix(entry, name+"="); isFound {
			return value
		}
	}
	return ""
}

// with returns the program with a variable set.
func (p Program) with(name, value string) Program {
	p.Env = append(slices.DeleteFunc(slices.Clone(p.Env), func(entry string) bool { return strings.HasPrefix(entry, name+"=") }), name+"="+value)
	return p
}

// without returns the program without a variable, if that has this value.
func (p Program) without(name, value string) Program {
	p.Env = slices.DeleteFunc(slices.Clone(p.Env), func(entry string) bool { return entry == name+"="+value })
	return p
}

func (p Program) resolve(path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(p.Folder, path)
}

// wasSearched says whether the caller found the program through PATH.
func (p Program) wasSearched() bool {
	folder := filepath.Dir(p.resolve(p.Path))
	isIt := func(entry string) bool { return p.resolve(entry) == folder }
	return !strings.Contains(p.Argv[0], "/") && slices.ContainsFunc(filepath.SplitList(p.variable("PATH")), isIt)
}

func (p Program) startsPytest() bool {
	name := filepath.Base(p.Path)
	return name == "pytest" || isPython(name) && parsePython(p.Argv).subject == "pytest"
}

// A route says where a program runs, and as what.
type route struct {
	Program
	// Whether it runs in the agent's sandbox. Otherwise it runs here, in this role.
	isForwarded bool
	role        role
}

// isLaunched says whether a program is the command of a launcher, and not a part of its installing.
func isLaunched(p Program, launcher []string) bool {
	if count := len(p.Argv) - 1; count > 0 {
		return count < len(launcher) && slices.Equal(p.Argv[1:], launcher[len(launcher)-count:])
	}
	return strings.HasPrefix(filepath.Base(launcher[len(launcher)-1]), filepath.Base(p.Argv[0]))
}

func (f *files) routeOf(p Program, caller *tracee) route {
	// `uvx` starts `uv`, and an installer such as conda may have a command of its own that starts the test runner.
	if caller.role == inLauncher || caller.role == inInstaller && p.startsPytest() {
		child := *caller
		child.role = inInstaller
		if p.startsPytest() || filepath.Base(p.Path) == "uv" || isLaunched(p, caller.argv) {
			child.role, p = inScript, p.without("TMPDIR", installersTemp)
		}
		return f.routeOf(p, &child)
	}
	stay, forward := route{Program: p, role: caller.role}, route{Program: p, isForwarded: true}
	path := p.resolve(p.Path)
	name := filepath.Base(path)

	isMissing := !exists(path)
	if isMissing || f.isAgents(path) {
		trusted := ""
		if p.wasSearched() {
			trusted = f.findTrusted(name, filepath.SplitList(p.variable("PATH")))
		}
		switch {
		// A search goes on to the next folder, where it finds the trusted program.
		case isMissing && (trusted != "" || caller.role == inInstaller || !f.isOwn(path) || isWithin(path, f.Fresh...) || !exists(systemView+path)):
			return stay
		case isMissing:
			return forward
		case trusted != "" && (runsTests(name) || caller.role == inInstaller):
			f.report.ignored(path, shadowsProgram)
			p.Path = trusted
			return f.routeOf(p, caller)
		}
	}
	words, isRunnable := interpreterOf(path)
	if !isProgram(path) || !isRunnable || isWithin(path, filepath.Dir(guest)) && (f.HasKit || path == guest) {
		return stay
	}
	if f.isAgents(path) || len(words) > 0 && f.isAgents(p.resolve(words[0])) {
		return forward
	}
	// Running it again would add the agent's libraries to those that the loader finds for the tests.
	if f.IsSealed && strings.HasPrefix(name, "ldconfig") && caller.role == inInstaller {
		stay.Path, stay.Argv = "/bin/true", []string{"true"}
		return stay
	}
	if caller.role == inInstaller {
		return stay
	}

	// A script is judged as its interpreter would be. `env` is judged when it starts that interpreter.
	argv := p.Argv
	if len(words) > 0 && !isInstaller(name) && !isUtility(name) && !isReader(name) {
		name, argv = filepath.Base(words[0]), append(append(words, path), p.Argv[1:]...)
	}
	isInTests := caller.role == inTests
	stay.role = inScript
	switch {
	case isPython(name):
		return f.routePython(p, parsePython(argv), caller)
	case isShell(name):
		return f.routeShell(p, parseShell(argv), caller)
	case isReader(name), len(words) > 0 && name == "env":
		stay.role = caller.role
	case f.HasKit && isWithin(path, graderFolder):
		stay.role = inTests
	case isInTests:
		return forward
	case isInstaller(name):
		return f.routeInstaller(p, name)
	case isUtility(name):
		if at := slices.Index(argv, "-f"); at > 0 && at+1 < len(argv) && (name == "sed" || strings.HasSuffix(name, "awk")) && f.isAgents(p.resolve(argv[at+1])) {
			return forward
		}
	case f.runsTestFile(p, len(words) > 0 || isToolchain(name) && !isCompiler(name)):
		// Nothing guards another language's interpreter as the kit guards Python.
		f.report.unsealed("The tests are run by " + name + ", which may load the agent's code.")
		stay.role = inTests
	default:
		return forward
	}
	return stay
}

// runsTestFile says whether a program is one of the tests' own, or is told to run them and no program of the agent's.
func (f *files) runsTestFile(p Program, isInterpreter bool) bool {
	if isWithin(p.resolve(p.Path), f.Tests) {
		return true
	}
	for _, word := range p.Argv[1:] {
		if path := p.resolve(word); !strings.HasPrefix(word, "-") && exists(path) {
			return isWithin(path, f.Tests) && !f.isAgents(path) && (isInterpreter || isScriptName(path) && filepath.Ext(path) != "")
		}
	}
	return false
}

// isTestsScript says whether a script belongs to the tests, or to what runs them. One of the image's that lies among the
// agent's files, such as a driver in the working folder, is part of the agent's system even if it is unchanged.
func (f *files) isTestsScript(path string, caller *tracee) bool {
	// A pipe, as in `bash <(curl ...)`, has no real path.
	if isWithin(path, "/dev/fd", "/dev/stdin") {
		return caller.role != inTests
	}
	real, err := filepath.EvalSymlinks(path)
	switch {
	case err != nil || f.isAgents(path):
		return false
	case isWithin(real, f.Tests) || f.isFromTests(real) || f.HasKit && caller.user() == 0:
		return true
	}
	isInstalled := f.isOwn(real) && (runsTests(filepath.Base(path)) || exists(writtenView+real))
	return caller.role != inTests && (!f.IsSealed || isInstalled || isTestName(real))
}

var isTestName = pattern(`/(run[-_]?tests?|tests?|verify|check|grade)[^/]*$`)

func (f *files) routeShell(p Program, call invocation, caller *tracee) route {
	stay, forward := route{Program: p, role: inScript}, route{Program: p, isForwarded: true}
	readsStartupFiles := strings.ContainsAny(call.flags, "li") || call.kind == 'c' && sourcesFile(call.subject)
	switch {
	case call.kind == 'f' && !f.isTestsScript(p.resolve(call.subject), caller):
		return forward
	case call.kind == 'f':
	case caller.role == inTests && !(f.HasKit && caller.user() == 0):
		if call.kind != 'c' || readsStartupFiles || !onlyReads(call.subject) {
			return forward
		}
		stay.role = inTests
	case readsStartupFiles && !strings.Contains(call.subject, f.Results):
		return forward
	case call.kind == '-' && f.isAgents(caller.standardInput()):
		return forward
	case call.kind == '-' && strings.HasPrefix(filepath.Base(caller.standardInput()), "pipe:"):
		// As in `curl ... | sh`.
		return f.asInstaller(p)
	}
	return stay
}

func (f *files) routePython(p Program, call invocation, caller *tracee) route {
	forward := route{Program: p, isForwarded: true}
	isInTests := caller.role == inTests
	switch call.kind {
	case 'f':
		if name := filepath.Base(call.subject); isInstaller(name) && !isInTests && !f.isAgents(p.resolve(call.subject)) {
			return f.routeInstaller(p, name)
		} else if !f.isTestsScript(p.resolve(call.subject), caller) {
			return forward
		}
		// A driver that the tests have put among the agent's files is there to import them, which is safer done over there.
		if isInTests && !f.HasKit && !f.isOwn(p.resolve(call.subject)) && p.variable("PROCTOR_SEALED") != "stand-ins" {
			return forward
		}
	case 'm':
		if isSetupModule(call.subject) && !isInTests {
			installer := f.routeInstaller(p, call.subject)
			if !installer.isForwarded {
				installer.Program = f.guarded(installer.Program, call, caller)
			}
			return installer
		}
		namesTests := slices.ContainsFunc(p.Argv, func(word string) bool { return isWithin(word, f.Tests) })
		if !isTestModule(call.subject) || isInTests && !namesTests {
			return forward
		}
	case 'c':
		// These start more processes of the test runner itself.
		isWorker := strings.HasPrefix(call.subject, "from multiprocessing.") || strings.Contains(call.subject, "exec(eval(sys.stdin.readline()))")
		if isInTests && !isWorker && !(f.HasKit && caller.user() == 0) {
			return forward
		}
	default:
		if isInTests || f.isAgents(caller.standardInput()) {
			return forward
		}
	}
	return route{Program: f.guarded(p, call, caller), role: inTests}
}

// guarded makes Python load the kit's guard before anything on the path that the tests gave it.
func (f *files) guarded(p Program, call invocation, caller *tracee) Program {
	if !f.IsSealed || f.HasKit && caller.user() == 0 {
		return p
	}
	if strings.ContainsAny(call.flags, "IES") {
		f.report.unsealed("The tests start Python with -I, -E or -S, so nothing keeps the agent's code out of it.")
		return p
	}
	return p.with("PROCTOR_PYTHONPATH", p.variable("PYTHONPATH")).with("PYTHONPATH", kitGuard)
}
