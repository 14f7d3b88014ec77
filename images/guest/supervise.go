package main

import (
	"encoding/json"
	"os"
	"runtime"
	"syscall"

	"proctor/guest/sealing"
)

// Only the main thread of `traced` is attached to, so that one must call exec.
func init() {
	if len(os.Args) > 1 && os.Args[1] == "traced" {
		runtime.LockOSThread()
	}
}

// supervise is the applet `supervise`, which runs the tests in a grader beside the agent's sandbox. It reads a
// request from its input, and prints its findings and then the command's exit status as JSON lines.
func supervise([]string) error {
	var request struct {
		sealing.Settings
		// A line for the image's shell, with its user and its variables.
		Shell string            `json:"shell"`
		User  string            `json:"user"`
		Env   map[string]string `json:"env"`
	}
	if err := json.NewDecoder(os.Stdin).Decode(&request); err != nil {
		return err
	}
	// The image's account comes first, because the agent could have given it a home folder full of hooks.
	user, unknown := lookupUser(request.User)
	supervisor, err := sealing.Open(request.Settings, os.Stdout)
	if err != nil {
		return err
	}
	if unknown != nil {
		if user, err = lookupUser(request.User); err != nil {
			return json.NewEncoder(os.Stdout).Encode(map[string]string{"refused": err.Error()})
		}
	}
	argv := shellArgv(request.Shell)
	status, err := supervisor.Run(argv, &syscall.ProcAttr{
		Env:   environmentOf(user, os.Environ(), request.Env),
		Files: []uintptr{uintptr(devNull), 2, 2},
		Sys:   &syscall.SysProcAttr{Credential: user.credential()},
	})
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(map[string]int{"exitCode": status})
}
