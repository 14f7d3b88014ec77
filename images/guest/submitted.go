package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"syscall"
)

// Written into the grader's image by src/image/grader-image.ts.
const submittedSettingsPath = "/proctor/submitted.json"

type submittedSettings struct {
	User string   `json:"user"`
	Env  []string `json:"env"`
	// Whether submitted code may make symbolic links and FIFOs.
	AllowLinks bool `json:"allowLinks"`
}

// runSubmitted is `proctor-run COMMAND...`. It becomes the command, as the submission's user
// and with the image's environment in place of the grader's.
func runSubmitted(argv []string) error {
	text, err := os.ReadFile(submittedSettingsPath)
	if err != nil {
		return fmt.Errorf("proctor-run works only for a grader: %v", err)
	}
	var settings submittedSettings
	if err := json.Unmarshal(text, &settings); err != nil {
		return err
	}
	user, err := lookupUser(settings.User)
	if err != nil {
		return err
	}
	uid, gid := int(user.uid), int(user.gid)
	if os.Getuid() != uid {
		if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(gid), syscall.Setuid(uid)); err != nil {
			return fmt.Errorf("proctor-run could not become the submission's user: %v", err)
		}
	}
	// The filter belongs to a thread, so it must be the one that becomes the command.
	runtime.LockOSThread()
	if !settings.AllowLinks {
		if err := forbidLinks(); err != nil {
			return fmt.Errorf("proctor-run could not forbid links (see grader.allow_links): %v", err)
		}
	}
	env := environmentOf(user, settings.Env, nil)
	program, err := findProgram(argv[0], env)
	if err == nil {
		err = syscall.Exec(program, argv, env)
	}
	fmt.Fprintf(os.Stderr, "proctor-run: %s: %v\n", argv[0], err)
	if errors.Is(err, fs.ErrNotExist) {
		os.Exit(127)
	}
	os.Exit(126)
	return nil
}
