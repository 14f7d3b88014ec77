// Package sealing runs a task's tests in a grader that the holder has started beside the agent's
// sandbox (holder/beside.go). It decides which of the agent's files the grader's own folders get,
// and it traces every exec, so that the agent's programs run in the agent's sandbox instead.
package sealing

import (
	"encoding/json"
	"os"
	"slices"
	"strings"

	"proctor/guest/holder"
)

const (
	// The agent's live root, the image, and what the grader has written in its own folders.
	systemView  = holder.Views + "/system"
	imageView   = holder.Views + "/image"
	writtenView = holder.Views + "/written"
	// Each folder in here is a layer that the agent has written.
	changesView = holder.Views + "/changes"
	// The grader's own processes. /proc lists the agent's.
	ownProc = holder.Views + "/proc"
	// The Python kit's guard appends here the files that it ignored: images/python/src/proctor_kit/sealed.
	kitNotes = holder.Views + "/notes"

	guest    = "/.proctor/guest"
	kitGuard = "/.proctor/python/proctor_kit/sealed"

	graderFolder = "/proctor/grader"
	// The paths that were copied from the agent's system, for the next supervisor in the same grader.
	ledger = holder.Views + "/pulled"

	mostFindings = 100
)

// Settings come from src/grading/sealed/supervisor.ts.
type Settings struct {
	// Whether the agent's replacements and hooks are ignored. Otherwise its processes are only kept apart.
	IsSealed bool `json:"isSealed"`
	// The folder of the tests, and the one in which they write the reward.
	Tests   string `json:"tests"`
	Results string `json:"results"`
	// Own paths that get none of the agent's files, such as a virtual environment that the tests make.
	Fresh []string `json:"fresh"`
	// Folders inside own ones that are the agent's after all.
	Shared []string `json:"shared"`
	// Files that the tests read into their shell.
	Sourced []string `json:"sourced"`
	// Whether the agent's sandbox is used again, and so gets all that the tests have installed.
	Lasts bool `json:"lasts"`
	// Whether this is a worktree's grader. Its root has the kit's other guard, and its own programs are in graderFolder.
	HasKit bool `json:"hasKit"`
	// The Unix socket on which the agent's guest starts programs.
	Socket string `json:"socket"`
}

// A reporter writes one JSON line for each finding, at once, so that a timeout loses none.
type reporter struct {
	out  *json.Encoder
	seen map[string]bool
}

func (r *reporter) ignored(path, reason string) {
	if !r.seen[path] && len(r.seen) < mostFindings {
		r.seen[path] = true
		_ = r.out.Encode(map[string]string{"path": clipped(path), "reason": reason})
	}
}

// unsealed says that code of the agent's may have run with the rights of the tests.
func (r *reporter) unsealed(why string) {
	if !r.seen[""] {
		r.seen[""] = true
		_ = r.out.Encode(map[string]string{"unsealed": clipped(why)})
	}
}

func clipped(text string) string { return text[:min(len(text), 300)] }

func isWithin(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool {
		return strings.HasPrefix(path, folder) && (len(path) == len(folder) || path[len(folder)] == '/')
	})
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func namesIn(folder string) []string {
	opened, err := openFolder(folder)
	if err != nil {
		return nil
	}
	defer opened.Close()
	names, _ := opened.Readdirnames(0)
	return names
}
