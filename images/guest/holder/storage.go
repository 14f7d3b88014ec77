package holder

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// A container has no loop devices and cannot count on disk quotas, so storage is limited by
// watching it. The holder reads the disk's totals often, which is cheap, and measures a sandbox
// once the disk has grown by as much as that sandbox had left. One that is over its limit ends.
const (
	watchInterval = 20 * time.Millisecond
	// Deletions can hide growth from the totals, so sandboxes also take turns at being measured.
	turnInterval = 250 * time.Millisecond
	// Every entry counts as this much at least, or empty files could use up the disk's inodes.
	entrySize = 4096
	// A sandbox at its limit is measured again after this much growth.
	leastGrowth = 256 << 10
)

// ErrOverStorage says that a sandbox has written more than it may.
var ErrOverStorage = errors.New("over the storage limit")

// usage adds up the space that files take. A file with several names counts once.
type usage struct {
	bytes, limit int64
	// Whether a sparse file counts at its full length.
	countsHoles bool
	linked      map[uint64]bool
}

func (u *usage) add(stat *syscall.Stat_t) error {
	size := max(stat.Blocks*512, entrySize)
	if u.countsHoles {
		// The sum must not overflow.
		size = max(size, min(stat.Size, 1<<60))
	}
	if kindOf(stat) != syscall.S_IFDIR && stat.Nlink != 1 {
		if u.linked == nil {
			u.linked = map[uint64]bool{}
		}
		if u.linked[stat.Ino] {
			size = 0
		}
		u.linked[stat.Ino] = true
	}
	if u.bytes += size; u.limit > 0 && u.bytes > u.limit {
		return ErrOverStorage
	}
	return nil
}

func (u *usage) addFolder(parent int, name string, depth int) error {
	if depth > maxDepth {
		return ErrTooDeep
	}
	inner, err := openFolder(parent, name)
	if err != nil {
		return err
	}
	defer inner.close()
	return inner.each(func(name string, stat *syscall.Stat_t) error {
		if err := u.add(stat); err != nil || kindOf(stat) != syscall.S_IFDIR {
			return err
		}
		return u.addFolder(inner.fd, name, depth+1)
	})
}

// addDeleted counts the deleted files that a process still has open or mapped.
func (u *usage) addDeleted(pid int) error {
	const overlayMagic = 0x794c7630
	for _, list := range []string{"fd", "map_files"} {
		folder := fmt.Sprintf("/proc/%d/%s/", pid, list)
		entries, _ := os.ReadDir(folder)
		for _, entry := range entries {
			path := folder + entry.Name()
			var stat syscall.Stat_t
			var system syscall.Statfs_t
			if target, _ := os.Readlink(path); !strings.HasSuffix(target, " (deleted)") {
				continue
			}
			if syscall.Statfs(path, &system) != nil || system.Type != overlayMagic || syscall.Stat(path, &stat) != nil || stat.Nlink != 0 {
				continue
			}
			if err := u.add(&stat); err != nil {
				return err
			}
		}
	}
	return nil
}

// diskWatch has the bytes by which the disk has grown so far. Shrinking is never subtracted.
type diskWatch struct{ growth atomic.Int64 }

// storageWatch says when one sandbox is next measured.
type storageWatch struct {
	atGrowth atomic.Int64
	// In nanoseconds since 1970. They keep a sandbox with many files from being walked without a break.
	notBefore, nextTurn atomic.Int64
	isMeasuring         atomic.Bool
}

// CheckStorage measures the sandbox now, and ends it if it is over its limit.
func (s *Sandbox) CheckStorage() error {
	if s.request.Storage == 0 {
		return nil
	}
	defer s.holder.walks.take()()
	began, growth := time.Now(), s.holder.disk.growth.Load()
	used := usage{limit: s.request.Storage}
	err := used.addFolder(atCurrentFolder, s.folder+"/upper", 0)
	for _, pid := range s.cgroup.processes() {
		if err == nil && pid != s.guest.pid {
			err = used.addDeleted(pid)
		}
	}
	if errors.Is(err, ErrOverStorage) || errors.Is(err, ErrTooDeep) {
		s.end(err)
		return err
	}
	s.storage.atGrowth.Store(growth + max(used.limit-used.bytes, leastGrowth))
	s.storage.notBefore.Store(began.Add(2 * time.Since(began)).UnixNano())
	s.storage.nextTurn.Store(began.Add(time.Second + 100*time.Since(began)).UnixNano())
	return nil
}

func (s *Sandbox) measureSoon() {
	if s.storage.isMeasuring.CompareAndSwap(false, true) {
		go func() {
			_ = s.CheckStorage()
			s.storage.isMeasuring.Store(false)
		}()
	}
}

func (h *Holder) watchDisk() {
	var last syscall.Statfs_t
	var lastTurn time.Time
	_ = syscall.Statfs(diskFolder, &last)
	for now := range time.Tick(watchInterval) {
		var disk syscall.Statfs_t
		if syscall.Statfs(diskFolder, &disk) != nil {
			continue
		}
		grown := max(int64(last.Bfree-disk.Bfree), 0)*int64(disk.Bsize) + max(int64(last.Ffree-disk.Ffree), 0)*entrySize
		growth, isTurn := h.disk.growth.Add(grown), now.Sub(lastTurn) >= turnInterval
		if last = disk; grown == 0 && !isTurn {
			continue
		}
		var longestWaiting *Sandbox
		for _, s := range h.live() {
			if s.request.Storage == 0 {
				continue
			}
			if growth >= s.storage.atGrowth.Load() && now.UnixNano() >= s.storage.notBefore.Load() {
				s.measureSoon()
			} else if longestWaiting == nil || s.storage.nextTurn.Load() < longestWaiting.storage.nextTurn.Load() {
				longestWaiting = s
			}
		}
		if isTurn {
			lastTurn = now
			if longestWaiting != nil && now.UnixNano() >= longestWaiting.storage.nextTurn.Load() {
				longestWaiting.measureSoon()
			}
		}
	}
}
