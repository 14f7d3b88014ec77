package main

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
)

func isReadOnly(err error) bool { return errors.Is(err, syscall.EROFS) }

func isWrongKind(err error) bool {
	for _, kind := range []error{syscall.ENOTDIR, syscall.EISDIR, syscall.ELOOP, syscall.ENAMETOOLONG} {
		if errors.Is(err, kind) {
			return true
		}
	}
	return false
}

func notRegular(path string, info fs.FileInfo) error {
	if info.IsDir() {
		return fmt.Errorf("%s is a folder, not a regular file: %w", path, errRefused)
	}
	return fmt.Errorf("%s is not a regular file: %w", path, errRefused)
}

// openRegular opens a file for reading without ever waiting on a FIFO or a device.
func openRegular(path string, flags int) (*os.File, fs.FileInfo, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|flags, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = notRegular(path, info)
	}
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return file, info, nil
}

// readFile is the applet `read PATH MAX_BYTES`.
func readFile(args []string) error {
	file, info, err := openRegular(args[0], 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if limit, _ := strconv.ParseInt(args[1], 10, 64); info.Size() > limit {
		return fmt.Errorf("%s has %d bytes and the limit is %d: %w", args[0], info.Size(), limit, errTooLarge)
	}
	_, err = io.Copy(appletIO.out, file)
	return err
}

// writeFile is the applet `write PATH`. Stdin holds chunks, each after its 4-byte length, and
// then a length of zero. Until that arrives the old file stands, so a cut upload loses nothing.
func writeFile(args []string) error {
	path := args[0]
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Stat(path)
	if err == nil {
		const writable = 2
		if !old.Mode().IsRegular() {
			return notRegular(path, old)
		}
		if err := syscall.Access(path, writable); err != nil {
			return &os.PathError{Op: "write", Path: path, Err: err}
		}
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".proctor-upload-")
	if err != nil {
		return &os.PathError{Op: "write", Path: path, Err: errors.Unwrap(err)}
	}
	defer os.Remove(draft.Name())
	defer draft.Close()
	if err := copyChunks(draft, bufio.NewReader(appletIO.in)); err != nil {
		return err
	}
	mode := fs.FileMode(0o644)
	if old != nil {
		mode = old.Mode().Perm()
		owner := old.Sys().(*syscall.Stat_t)
		// Only root can keep another's ownership.
		_ = draft.Chown(int(owner.Uid), int(owner.Gid))
	}
	if err := errors.Join(draft.Chmod(mode), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), path)
}

func copyChunks(to io.Writer, from io.Reader) error {
	for {
		var size uint32
		if err := binary.Read(from, binary.BigEndian, &size); err != nil || size == 0 {
			return err
		}
		if _, err := io.CopyN(to, from, int64(size)); err != nil {
			return err
		}
	}
}
