package main

import (
	"archive/tar"
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

type packRequest struct {
	Folder string `json:"folder"`
	// With a baseline, only what differs from it is packed.
	Baseline string `json:"baseline"`
	// The guest's clock, in milliseconds, before anything could have changed the folder.
	Since int64 `json:"since"`
	// Refuses a folder whose path passes through a symbolic link.
	NoLinks bool `json:"noLinks"`
	// If set, the one entry of the folder that is packed.
	Only string `json:"only"`
	// Names that are left out, at any depth.
	Skip     []string `json:"skip"`
	MaxFiles int      `json:"maxFiles"`
	MaxBytes int64    `json:"maxBytes"`
	// If set, what it covers does not count against those limits.
	Allowance *allowance `json:"allowance"`
}

type packer struct {
	packRequest
	// The baseline's entries that the walk has not met.
	unseen  baseline
	archive *tar.Writer
}

// pack is the applet `pack REQUEST`. It writes a tar of a folder's files, folders and links.
// What the baseline has and the folder lacks is a whiteout: a character device, as in overlayfs.
func pack(args []string) error {
	out := bufio.NewWriterSize(appletIO.out, appletIO.bufferSize())
	p := packer{archive: tar.NewWriter(out)}
	if err := json.Unmarshal([]byte(args[0]), &p.packRequest); err != nil {
		return err
	}
	if p.NoLinks {
		if real, err := filepath.EvalSymlinks(p.Folder); err == nil && real != p.Folder {
			return fmt.Errorf("%s lies behind a link: %w", p.Folder, fs.ErrPermission)
		}
	}
	var err error
	if p.Baseline != "" {
		if p.unseen, err = loadBaseline(p.Baseline); err != nil {
			return err
		}
	}
	if a := p.Allowance; a != nil {
		a.ignores, a.groups = newGitignores(p.Folder), map[string]*changeGroup{}
	}
	// Against a baseline, a folder that is gone is one whose every file was deleted.
	if info, missing := os.Lstat(p.Folder); p.Baseline == "" || missing == nil && info.IsDir() {
		if err := p.walk("", false); err != nil {
			return err
		}
	}
	for name, old := range p.unseen {
		whiteout := &tar.Header{Typeflag: tar.TypeChar, Name: name}
		if p.Allowance.setAside(whiteout, old.Mode.IsDir(), false) {
			continue
		}
		if err := p.write(whiteout); err != nil {
			return err
		}
	}
	if p.Allowance != nil {
		if err := p.packSetAside(); err != nil {
			return err
		}
	}
	return errors.Join(p.archive.Close(), out.Flush())
}

// touched uses the change time, which no process can set. A second covers the clock's grain.
func (p *packer) touched(info fs.FileInfo) bool {
	return !time.Unix(info.Sys().(*syscall.Stat_t).Ctim.Unix()).Before(time.UnixMilli(p.Since - 1000))
}

// In a folder that may have been moved, files keep their times at other paths, so all are read.
func (p *packer) walk(folder string, mayHaveMoved bool) error {
	entries, err := readFolder(path.Join(p.Folder, folder))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name := path.Join(folder, entry.Name())
		if folder == "" && p.Only != "" && name != p.Only {
			continue
		}
		if slices.Contains(p.Skip, entry.Name()) {
			p.forget(name)
			continue
		}
		info, err := entry.Info()
		if err == nil {
			err = p.visit(name, info, mayHaveMoved || p.touched(info))
		}
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s %w", name, errChanged)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// forget leaves a skipped entry, and all below it, as the baseline has them.
func (p *packer) forget(skipped string) {
	if _, known := p.unseen[skipped]; !known {
		return
	}
	for name := range p.unseen {
		if name == skipped || len(name) > len(skipped) && name[:len(skipped)+1] == skipped+"/" {
			delete(p.unseen, name)
		}
	}
}

func (p *packer) visit(name string, info fs.FileInfo, suspect bool) error {
	full := path.Join(p.Folder, name)
	old, known := p.unseen[name]
	same := known && old.Mode == info.Mode()
	stat := info.Sys().(*syscall.Stat_t)
	header := &tar.Header{Name: name, Mode: int64(info.Mode().Perm()), ModTime: info.ModTime(), Uid: int(stat.Uid), Gid: int(stat.Gid)}
	// The other formats round times to whole seconds, which hides the order in which files were written.
	header.Format = tar.FormatPAX
	switch {
	case info.IsDir():
		delete(p.unseen, name)
		if header.Typeflag = tar.TypeDir; !same {
			if err := p.add(header, false); err != nil {
				return err
			}
		}
		return p.walk(name, suspect)

	case info.Mode()&fs.ModeSymlink != 0:
		delete(p.unseen, name)
		target, err := os.Readlink(full)
		if err != nil || same && target == old.Target {
			return err
		}
		header.Typeflag, header.Linkname = tar.TypeSymlink, target
		return p.add(header, false)

	case info.Mode().IsRegular():
		delete(p.unseen, name)
		header.Typeflag, header.Size = tar.TypeReg, info.Size()
		if !same || old.Size != info.Size() {
			return p.add(header, false)
		}
		sameTime := old.Modified == info.ModTime().Unix()
		if sameTime && !suspect {
			return nil
		}
		hash, err := hashFile(full)
		if err != nil || sameTime && hash == old.Hash {
			return err
		}
		// A new time alone is a change too. After an edit was built and then undone, it tells make to build again.
		return p.add(header, hash == old.Hash)
	}
	// FIFOs, sockets and devices are not part of an archive.
	return nil
}

func (p *packer) add(header *tar.Header, onlyTime bool) error {
	if p.Allowance.setAside(header, header.Typeflag == tar.TypeDir, onlyTime) {
		return nil
	}
	return p.write(header)
}

func (p *packer) write(header *tar.Header) error {
	if header.Typeflag != tar.TypeReg {
		return p.writeHeader(header)
	}
	file, info, err := openRegular(path.Join(p.Folder, header.Name), syscall.O_NOFOLLOW)
	if err != nil {
		return err
	}
	defer file.Close()
	header.Size = info.Size()
	if err := p.writeHeader(header); err != nil {
		return err
	}
	if _, err = io.CopyN(p.archive, file, header.Size); err == io.EOF {
		return fmt.Errorf("%s %w", header.Name, errChanged)
	}
	return err
}

func (p *packer) writeHeader(header *tar.Header) error {
	p.MaxFiles--
	p.MaxBytes -= header.Size
	if p.MaxFiles < 0 || p.MaxBytes < 0 {
		return fmt.Errorf("%s: %w", header.Name, errTooLarge)
	}
	return p.archive.WriteHeader(header)
}
