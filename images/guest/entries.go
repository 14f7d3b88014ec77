package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
)

// listedEntry is read by src/sandbox/files.ts.
type listedEntry struct {
	Name     string `json:"name"`
	Type     string `json:"type"`
	Size     int64  `json:"size"`
	Mode     uint32 `json:"mode"`
	Modified int64  `json:"modified"`
	Target   string `json:"target,omitempty"`
}

var entryTypes = map[fs.FileMode]string{0: "file", fs.ModeDir: "folder", fs.ModeSymlink: "link"}

// listFolder is the applet `list FOLDER MAX_ENTRIES`. It writes a line of JSON for each entry, and follows no link among them.
func listFolder(args []string) error {
	entries, err := readFolder(args[0])
	if err != nil {
		return err
	}
	if limit, _ := strconv.Atoi(args[1]); len(entries) > limit {
		return fmt.Errorf("%s has %d entries and the limit is %d: %w", args[0], len(entries), limit, errTooLarge)
	}
	out := bufio.NewWriterSize(appletIO.out, appletIO.bufferSize())
	for _, entry := range entries {
		info, err := entry.Info()
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		listed := listedEntry{entry.Name(), "other", info.Size(), info.Sys().(*syscall.Stat_t).Mode & 0o7777, info.ModTime().UnixMilli(), ""}
		if name, known := entryTypes[info.Mode().Type()]; known {
			listed.Type = name
		}
		if listed.Type == "link" {
			listed.Target, _ = os.Readlink(filepath.Join(args[0], entry.Name()))
		}
		if err := json.NewEncoder(out).Encode(listed); err != nil {
			return err
		}
	}
	return out.Flush()
}

// removePath is the applet `remove PATH [--recursive]`. It removes a link itself, and not what the link leads to.
func removePath(args []string) error {
	if args[0] == "/" {
		return fmt.Errorf("the root folder cannot be removed: %w", errRefused)
	}
	err := os.Remove(args[0])
	if !errors.Is(err, syscall.ENOTEMPTY) {
		return err
	}
	if len(args) == 1 {
		return fmt.Errorf("%s is a folder that is not empty, and recursive is not set: %w", args[0], errRefused)
	}
	return removeAll(args[0])
}
