package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

func variable(env []string, name string) string {
	for _, entry := range env {
		if value, found := strings.CutPrefix(entry, name+"="); found {
			return value
		}
	}
	return ""
}

// environmentOf lays the user's identity, and then the request's variables, over a base.
func environmentOf(user account, base []string, extra map[string]string) []string {
	merged := map[string]string{}
	for _, entry := range base {
		name, value, _ := strings.Cut(entry, "=")
		merged[name] = value
	}
	merged["HOME"], merged["USER"] = user.home, user.name
	for name, value := range extra {
		merged[name] = value
	}
	env := make([]string, 0, len(merged))
	for name, value := range merged {
		env = append(env, name+"="+value)
	}
	slices.Sort(env)
	return env
}

func findProgram(name string, env []string) (string, error) {
	if strings.Contains(name, "/") {
		return name, nil
	}
	for _, folder := range filepath.SplitList(variable(env, "PATH")) {
		if path := filepath.Join(folder, name); filepath.IsAbs(path) && isProgram(path) {
			return path, nil
		}
	}
	return "", syscall.ENOENT
}

func isProgram(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o111 != 0
}

// shellArgv prefers bash, which is what people and models write for.
func shellArgv(line string) []string {
	for _, bash := range []string{"/bin/bash", "/usr/bin/bash", "/usr/local/bin/bash"} {
		if isProgram(bash) {
			return []string{bash, "-c", line}
		}
	}
	return []string{"/bin/sh", "-c", line}
}

// execShell is the applet `shell LINE`: a build step that gets the same shell as a command.
func execShell(args []string) error {
	argv := shellArgv(args[0])
	return &os.PathError{Op: "run", Path: argv[0], Err: syscall.Exec(argv[0], argv, os.Environ())}
}
