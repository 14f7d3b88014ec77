package main

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Where an image for reuse keeps what its writable folders start with.
const pristine = "/.proctor-pristine"

// keep is the applet `keep FOLDER...`, the last step of an image for reuse.
func keep(folders []string) error {
	for _, folder := range folders {
		if err := errors.Join(os.MkdirAll(folder, 0o755), os.MkdirAll(pristine+folder, 0o700)); err != nil {
			return err
		}
		if err := copyInto(pristine+folder, folder); err != nil {
			return err
		}
	}
	return nil
}

// copyInto copies the contents of a folder over those of another, with owners, modes and times.
func copyInto(to, from string) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	entries, err := readFolder(from)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := copyEntry(filepath.Join(to, entry.Name()), filepath.Join(from, entry.Name()), entry); err != nil {
			return err
		}
	}
	return copyAttributes(to, info)
}

func copyEntry(to, from string, entry fs.DirEntry) error {
	present, missing := os.Lstat(to)
	if missing == nil && !(present.IsDir() && entry.IsDir()) {
		if err := removeAll(to); err != nil {
			return err
		}
	}
	if entry.IsDir() {
		if err := os.Mkdir(to, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return copyInto(to, from)
	}
	info, err := entry.Info()
	switch {
	case err != nil:
	case info.Mode().IsRegular():
		if err = spend(info.Size()); err == nil {
			err = errors.Join(copyBytes(to, from), copyAttributes(to, info))
		}
	case info.Mode()&fs.ModeSymlink != 0:
		target, unread := os.Readlink(from)
		owner := info.Sys().(*syscall.Stat_t)
		err = errors.Join(unread, os.Symlink(target, to), os.Lchown(to, int(owner.Uid), int(owner.Gid)))
	}
	return err
}

func copyBytes(to, from string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	// Bare reader and writer, or each file would first try calls that do not work between file systems.
	_, err = io.CopyBuffer(struct{ io.Writer }{target}, struct{ io.Reader }{source}, chunk[:])
	return errors.Join(err, target.Close())
}

func copyAttributes(to string, info fs.FileInfo) error {
	owner := info.Sys().(*syscall.Stat_t)
	return errors.Join(os.Chown(to, int(owner.Uid), int(owner.Gid)), os.Chmod(to, info.Mode()), os.Chtimes(to, info.ModTime(), info.ModTime()))
}
