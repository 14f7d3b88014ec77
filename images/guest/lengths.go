package main

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// sumLengths is the applet `lengths SINCE`. It prints the total length, holes included, of the root file system's
// files that have changed since a time in milliseconds. That is what a commit would write.
func sumLengths(args []string) error {
	since, err := strconv.ParseInt(args[0], 10, 64)
	if err != nil {
		return err
	}
	mounts, err := mountPoints()
	if err != nil {
		return err
	}
	// A few huge sparse files would overflow an integer.
	var total float64
	counted := map[[2]uint64]bool{}
	err = filepath.WalkDir("/", func(path string, entry fs.DirEntry, unreadable error) error {
		var stat syscall.Stat_t
		// A process that is still running may have removed the entry.
		if unreadable != nil || path == "/" || syscall.Lstat(path, &stat) != nil {
			return nil
		}
		isNew := !mounts[path] && time.Unix(stat.Ctim.Unix()).UnixMilli() >= since
		// An overlay copies every folder above a change, so an unchanged folder has no change below it.
		if entry.IsDir() && !isNew {
			return fs.SkipDir
		}
		if inode := [2]uint64{uint64(stat.Dev), stat.Ino}; isNew && entry.Type().IsRegular() && !counted[inode] {
			counted[inode] = true
			total += float64(stat.Size)
		}
		return nil
	})
	fmt.Printf("%.0f\n", total)
	return err
}
