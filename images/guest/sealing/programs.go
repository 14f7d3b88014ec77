package sealing

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"sync"
)

// This file knows programs by their names and their command lines.

func among(names string) func(string) bool {
	all := sync.OnceValue(func() []string { return strings.Fields(names) })
	return func(name string) bool { return slices.Contains(all(), name) }
}

var (
	isShell = among("sh bash dash ash")
	// These read the files that they are given, and can neither write a file nor run code.
	isReader = among(`cat cmp diff grep egrep fgrep head tail wc cut tr ls stat test [ echo printf true false sleep basename dirname
		readlink realpath od hexdump strings nl tac comm paste du md5sum sha1sum sha256sum sha512sum b2sum cksum base64
		getfacl getfattr jq seq expr pwd`)
	// These take the agent's files only as data. What they start is judged in turn.
	isUtility = among(`sort uniq sed awk gawk mawk find xargs env timeout nice nohup setsid stdbuf time tee cp mv rm ln mkdir rmdir touch
		chmod chown chgrp install mktemp mkfifo truncate dd date id whoami uname bc tar gzip gunzip zcat xz bzip2 unzip zip
		setpriv gosu taskset flock curl wget sync yes rev fold split shuf tty getconf`)
	isInstaller = pattern(`^(apt|apt-get|dpkg|apk|yum|dnf|pip[\d.]*|uv|uvx|virtualenv|conda|mamba|micromamba)$`)
	isPython    = pattern(`^python(\d[\d.]*t?)?$`)
	namesPytest = pattern(`(^|[\s/])pytest\s.*/tests\b`)
	// These run or compile the code that they are given, so the agent may well need a version of its own.
	isToolchain = pattern(`^(python|pip|node|npm|npx|ruby|perl|php|java|go|cargo|rustc|R|Rscript|lua|julia|make|cmake|cc|c\+\+|gcc|g\+\+|clang)[-\d.]*$`)
	isCompiler  = pattern(`^(cc|c\+\+|gcc|g\+\+|clang|rustc)[-\d.]*$`)
	// An installer's subcommands that change what is installed. With any other, it is asked about the agent's system.
	installs = among("install update upgrade add venv init sync lock python tool create remove uninstall purge clean -i --install --configure")
	// Modules that `python -m` runs for the tests.
	isTestModule  = among("pytest unittest coverage compileall py_compile json.tool")
	isSetupModule = among("pip venv virtualenv ensurepip uv")
)

func isStandardTool(name string) bool { return isShell(name) || isReader(name) || isUtility(name) }

// runsTests says whether a program of this name would be trusted to run or to install the tests.
func runsTests(name string) bool {
	return isStandardTool(name) || isPython(name) || isInstaller(name) || name == "pytest" || name == "py.test"
}

func isProgram(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
}

// interpreterOf returns the words of a script's #! line. `isRunnable` is false for a file that the kernel would refuse.
func interpreterOf(path string) (words []string, isRunnable bool) {
	head := readHead(path, 256)
	line, isScript := bytes.CutPrefix(head, []byte("#!"))
	if !isScript {
		return nil, bytes.HasPrefix(head, []byte("\x7fELF"))
	}
	line, _, _ = bytes.Cut(line, []byte("\n"))
	words = strings.FieldsFunc(string(line), func(r rune) bool { return r == ' ' || r == '\t' })
	return words, len(words) > 0
}

// An invocation says what an interpreter is told to run.
type invocation struct {
	// The single-letter options.
	flags string
	// One of 'c' for code, 'm' for a module, 'f' for a file and '-' for standard input.
	kind    byte
	subject string
}

func parsePython(argv []string) (call invocation) {
	at := 1
	for ; at < len(argv) && strings.HasPrefix(argv[at], "-") && argv[at] != "-"; at++ {
		word := argv[at]
		for index := 1; index < len(word) && word[1] != '-'; index++ {
			letter, rest := word[index], word[index+1:]
			if !strings.ContainsRune("cmWX", rune(letter)) {
				call.flags += string(letter)
				continue
			}
			if rest == "" && at+1 < len(argv) {
				at++
				rest = argv[at]
			}
			if letter == 'c' || letter == 'm' {
				return invocation{call.flags, letter, rest}
			}
			break
		}
	}
	if at < len(argv) && argv[at] != "-" {
		return invocation{call.flags, 'f', argv[at]}
	}
	return invocation{call.flags, '-', ""}
}

func parseShell(argv []string) (call invocation) {
	at := 1
	for ; at < len(argv) && len(argv[at]) > 1 && strings.ContainsRune("-+", rune(argv[at][0])); at++ {
		if word := argv[at]; word == "--" {
			at++
			break
		} else if word == "--login" {
			call.flags += "l"
		} else if !strings.HasPrefix(word, "--") {
			call.flags += word[1:]
			at += strings.Count(word, "o") + strings.Count(word, "O")
		}
	}
	switch {
	case at >= len(argv) || argv[at] == "-" || strings.Contains(call.flags, "s"):
		return invocation{call.flags, '-', ""}
	case strings.Contains(call.flags, "c"):
		return invocation{call.flags, 'c', argv[at]}
	}
	return invocation{call.flags, 'f', argv[at]}
}

var sourcesFile = pattern(`(^|[;&|({\s])(source|eval)\s | (^|[;&|({\n])\s*\.\s`)

// onlyReads says whether a shell line is made of readers alone, with nothing that could write or expand to a command.
func onlyReads(line string) bool {
	line = strings.NewReplacer("2>&1", "", "2>/dev/null", "", ">/dev/null", "", "> /dev/null", "").Replace(line)
	if strings.ContainsAny(line, ">$`(){}") {
		return false
	}
	for _, command := range strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("|&;\n", r) }) {
		if words := strings.Fields(command); len(words) > 0 && !isReader(words[0]) && words[0] != "cd" {
			return false
		}
	}
	return true
}
