package holder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// crun refuses machines that have both versions of cgroups, so the holder sets the limits itself
// and starts crun inside them. Every cgroup that it makes lies below the holder's own.
const (
	cgroupRoot = "/sys/fs/cgroup"
	// In microseconds.
	cpuPeriod = 100_000
)

// Limits bound one sandbox. Zero means no limit.
type Limits struct {
	CPUs   float64 `json:"cpus"`
	Memory int64   `json:"memory"`
	Pids   int64   `json:"pids"`
}

type cgroups struct {
	isV2 bool
	// The mounts in which each sandbox gets a cgroup. Version 1 has one for each controller.
	roots []string
}

// Runtimes such as Java's believe that they have no limits unless they find cpuacct and cpuset too.
var v1Controllers = []string{"pids", "memory", "cpu", "cpuacct"}

const v1Shared = "cpuset"

func openCgroups() (cgroups, error) {
	_, missing := os.Stat(cgroupRoot + "/cgroup.controllers")
	all := cgroups{isV2: missing == nil, roots: []string{cgroupRoot}}
	if !all.isV2 {
		all.roots = nil
		for _, controller := range v1Controllers {
			// Two controllers may share a mount.
			root, err := filepath.EvalSymlinks(cgroupRoot + "/" + controller)
			if err != nil {
				return all, err
			}
			all.roots = append(all.roots, root)
		}
		all.roots = slices.Compact(all.roots)
	}
	for _, root := range all.roots {
		const writable = syscall.MS_REMOUNT | syscall.MS_BIND | syscall.MS_NOSUID | syscall.MS_NODEV | syscall.MS_NOEXEC
		if err := syscall.Mount("", root, "", writable, ""); err != nil {
			return all, failed("remount", root, err)
		}
	}
	if !all.isV2 {
		return all, nil
	}
	// A cgroup can give controllers to its children only if it has no processes itself.
	return all, errors.Join(
		os.Mkdir(cgroupRoot+"/holder", 0o755),
		writeSetting(cgroupRoot+"/holder/cgroup.procs", "0"),
		writeSetting(cgroupRoot+"/cgroup.subtree_control", "+cpu +memory +pids"),
	)
}

func writeSetting(path string, value any) error {
	fd, err := syscall.Open(path, syscall.O_WRONLY|syscall.O_CLOEXEC, 0)
	if err == nil {
		_, err = syscall.Write(fd, fmt.Append(nil, value))
		_ = syscall.Close(fd)
	}
	return failed("write", path, err)
}

type cgroup struct {
	cgroups
	name string
}

// folder is where a controller's files are for this cgroup.
func (c cgroup) folder(controller string) string {
	if c.isV2 {
		return cgroupRoot + "/" + c.name
	}
	return cgroupRoot + "/" + controller + "/" + c.name
}

func (c cgroup) create(limits Limits) error {
	var problems []error
	for _, root := range c.roots {
		problems = append(problems, os.Mkdir(root+"/"+c.name, 0o755))
	}
	set := func(file string, value any) error {
		controller, _, _ := strings.Cut(file, ".")
		return writeSetting(c.folder(controller)+"/"+file, value)
	}
	// The kernel has no file for swap unless it accounts for swap.
	ifPresent := func(err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
	if limits.Pids > 0 {
		problems = append(problems, set("pids.max", limits.Pids))
	}
	if limits.Memory > 0 && c.isV2 {
		problems = append(problems, set("memory.max", limits.Memory), ifPresent(set("memory.swap.max", 0)))
	} else if limits.Memory > 0 {
		problems = append(problems, set("memory.limit_in_bytes", limits.Memory), ifPresent(set("memory.memsw.limit_in_bytes", limits.Memory)))
	}
	if quota := max(int64(limits.CPUs*cpuPeriod), 1000); limits.CPUs > 0 && c.isV2 {
		problems = append(problems, set("cpu.max", fmt.Sprint(quota, cpuPeriod)))
	} else if limits.CPUs > 0 {
		problems = append(problems, set("cpu.cfs_quota_us", quota))
	}
	return errors.Join(problems...)
}

// spawn starts a program inside the cgroup. Moving it there afterwards would take a lock that
// stalls every fork on the machine for several milliseconds.
func (c cgroup) spawn(argv []string, files []uintptr) (pid int, err error) {
	attributes := &syscall.ProcAttr{Files: files, Sys: &syscall.SysProcAttr{}}
	if c.isV2 {
		opened, err := openFolder(atCurrentFolder, c.folder(""))
		if err != nil {
			return 0, err
		}
		defer opened.close()
		attributes.Sys.UseCgroupFD, attributes.Sys.CgroupFD = true, opened.fd
		return syscall.ForkExec(argv[0], argv, attributes)
	}
	// In version 1 a single thread can join a cgroup, and its children then start there.
	err = onDisposableThread(func() (err error) {
		for _, root := range c.roots {
			if err := writeSetting(root+"/"+c.name+"/tasks", 0); err != nil {
				return err
			}
		}
		pid, err = syscall.ForkExec(argv[0], argv, attributes)
		return err
	})
	return pid, err
}

func (c cgroup) processes() (pids []int) {
	list, _ := os.ReadFile(c.folder("pids") + "/cgroup.procs")
	for _, field := range strings.Fields(string(list)) {
		if pid, _ := strconv.Atoi(field); pid > 0 && pid != os.Getpid() {
			pids = append(pids, pid)
		}
	}
	return pids
}

// remove kills whatever a failed start has left in the cgroup, and deletes it.
func (c cgroup) remove() {
	for _, root := range c.roots {
		waitUntil(10*time.Second, func() bool {
			if syscall.Rmdir(root+"/"+c.name) != syscall.EBUSY {
				return true
			}
			for _, pid := range c.processes() {
				_ = syscall.Kill(pid, syscall.SIGKILL)
			}
			return false
		})
	}
}

func waitUntil(patience time.Duration, isDone func() bool) {
	for began, pause := time.Now(), 100*time.Microsecond; !isDone() && time.Since(began) < patience; {
		time.Sleep(pause)
		pause = min(2*pause, 20*time.Millisecond)
	}
}
