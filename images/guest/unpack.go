package main

import (
	"archive/tar"
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"unsafe"
)

type unpacker struct {
	root  string
	owner *account
	// Each entry gets the owner and the time that the archive gives it.
	asPacked bool
	// A file gets the time in its PAX record, if it has one.
	keepsTimes bool
}

// unpack is the applet `unpack FOLDER [OWNER [times]]`. It lays the tar on stdin over a folder.
// It never writes through a link, so nothing lands outside. A whiteout (see pack) deletes.
func unpack(args []string) error {
	u := unpacker{root: args[0], asPacked: len(args) > 1 && args[1] == "="}
	u.keepsTimes = len(args) > 2 && args[2] == "times"
	if len(args) > 1 && !u.asPacked {
		owner, err := lookupUser(args[1])
		if err != nil {
			return err
		}
		u.owner = &owner
	}
	if _, err := os.Stat(u.root); err != nil {
		if err := errors.Join(os.MkdirAll(u.root, 0o755), u.hand(u.root)); err != nil {
			return err
		}
	}
	archive := tar.NewReader(bufio.NewReaderSize(appletIO.in, appletIO.bufferSize()))
	var dated []*tar.Header
	for {
		header, err := archive.Next()
		if err == io.EOF {
			u.setTimes(dated)
			return nil
		}
		if err != nil {
			return fmt.Errorf("not a tar archive (%v): %w", err, errRefused)
		}
		if err := u.place(header, archive); err != nil {
			return err
		}
		if u.asPacked && (header.Typeflag == tar.TypeDir || header.Typeflag == tar.TypeSymlink) {
			dated = append(dated, header)
		}
	}
}

// setTimes dates folders and links. It comes last, because each new entry changes its folder's time.
func (u unpacker) setTimes(headers []*tar.Header) {
	for _, header := range headers {
		if name := filepath.Clean(header.Name); u.reach(name, false) == nil {
			at := syscall.NsecToTimespec(header.ModTime.UnixNano())
			_ = setTimesOf(filepath.Join(u.root, name), at, at)
		}
	}
}

// setTimesOf dates a link itself, and not what it leads to.
func setTimesOf(name string, accessed, modified syscall.Timespec) error {
	const noFollow = 0x100
	currentFolder := -100
	path, err := syscall.BytePtrFromString(name)
	if err != nil {
		return err
	}
	times := [2]syscall.Timespec{accessed, modified}
	if _, _, errno := syscall.Syscall6(syscall.SYS_UTIMENSAT, uintptr(currentFolder), uintptr(unsafe.Pointer(path)), uintptr(unsafe.Pointer(&times)), noFollow, 0, 0); errno != 0 {
		return &fs.PathError{Op: "date", Path: name, Err: errno}
	}
	return nil
}

func (u unpacker) hand(path string) error {
	if u.owner == nil {
		return nil
	}
	return os.Lchown(path, int(u.owner.uid), int(u.owner.gid))
}

// reach checks that each folder on the way to an entry is a real one, and makes those missing.
func (u unpacker) reach(name string, create bool) error {
	path := u.root
	parts := strings.Split(name, "/")
	for _, part := range parts[:len(parts)-1] {
		path = filepath.Join(path, part)
		info, err := os.Lstat(path)
		if create && errors.Is(err, fs.ErrNotExist) {
			err = errors.Join(os.Mkdir(path, 0o755), u.hand(path))
		} else if err == nil && !info.IsDir() {
			err = fmt.Errorf("%s lies behind a link or a file: %w", name, errRefused)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (u unpacker) place(header *tar.Header, content io.Reader) error {
	name := filepath.Clean(header.Name)
	if !filepath.IsLocal(name) {
		return fmt.Errorf("%s lies outside the folder: %w", header.Name, errRefused)
	}
	if name == "." || header.Typeflag == tar.TypeXGlobalHeader {
		return nil
	}
	path := filepath.Join(u.root, name)
	if header.Typeflag == tar.TypeChar {
		if u.reach(name, false) != nil {
			return nil
		}
		return removeAll(path)
	}
	if err := u.reach(name, true); err != nil {
		return err
	}
	if old, err := os.Lstat(path); err == nil && !(old.IsDir() && header.Typeflag == tar.TypeDir) {
		if err := removeAll(path); err != nil {
			return err
		}
	}

	mode := fs.FileMode(header.Mode).Perm()
	var err error
	switch header.Typeflag {
	case tar.TypeDir:
		if err = os.MkdirAll(path, 0o700); err == nil {
			err = os.Chmod(path, mode|0o700)
		}
	case tar.TypeSymlink:
		err = os.Symlink(header.Linkname, path)
	case tar.TypeReg:
		err = createFile(path, mode, content)
	default:
		err = fmt.Errorf("%s is not a file, a folder or a symbolic link: %w", header.Name, errRefused)
	}
	if err != nil {
		return err
	}
	if header.Typeflag == tar.TypeReg && (u.asPacked || u.keepsTimes && header.PAXRecords["mtime"] != "") {
		err = os.Chtimes(path, header.ModTime, header.ModTime)
	}
	if !u.asPacked {
		return errors.Join(err, u.hand(path))
	}
	return errors.Join(err, os.Lchown(path, header.Uid, header.Gid))
}

func createFile(path string, mode fs.FileMode, content io.Reader) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	return errors.Join(err, file.Chmod(mode), file.Close())
}
