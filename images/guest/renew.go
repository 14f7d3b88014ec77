package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// empty is the applet `empty FOLDER...`. The folders themselves stay, as they may be mounts.
func empty(folders []string) error {
	for _, folder := range folders {
		entries, err := readFolder(folder)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if err := removeAll(filepath.Join(folder, entry.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

// realFolder leaves a folder at a path and at each above it, whatever an agent has put there.
func realFolder(path string) error {
	if path == "/" {
		return nil
	}
	if err := realFolder(filepath.Dir(path)); err != nil {
		return err
	}
	if info, err := os.Lstat(path); err == nil && info.IsDir() {
		return nil
	}
	return errors.Join(removeAll(path), os.Mkdir(path, 0o755))
}

// renew is the applet `renew FOLDER [SOURCE]`. The folder becomes a copy of the source, or else
// an empty one in which anybody may write.
func renew(args []string) error {
	folder := args[0]
	if err := realFolder(folder); err != nil {
		return err
	}
	if err := errors.Join(empty(args[:1]), os.Chown(folder, 0, 0)); err != nil {
		return err
	}
	if len(args) > 1 {
		return copyInto(folder, args[1])
	}
	return os.Chmod(folder, fs.ModePerm)
}

// merge is the applet `merge FOLDER SOURCE`. The source's files are copied over those that the folder has.
func merge(args []string) error {
	if err := realFolder(args[0]); err != nil {
		return err
	}
	return copyInto(args[0], args[1])
}
