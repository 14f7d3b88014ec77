package holder

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// This file writes a sandbox's OCI configuration. It must confine at least as much as the engine
// does for a default container, which tests/sandbox/backends/confinement.test.ts compares.

type object = map[string]any

type mount struct {
	Destination string   `json:"destination"`
	Type        string   `json:"type"`
	Source      string   `json:"source"`
	Options     []string `json:"options"`
}

func virtual(kind, destination, options string) mount {
	return mount{destination, kind, kind, strings.Split(options, ",")}
}

func readOnlyBind(source, destination string) mount {
	return mount{destination, "bind", source, []string{"bind", "ro", "nosuid", "nodev"}}
}

// kernelPaths are the parts of /proc and /sys that tell of the machine or can change it.
type kernelPaths struct{ masked, readOnly []string }

func findKernelPaths() kernelPaths {
	existing := func(patterns string) (paths []string) {
		for _, pattern := range strings.Fields(patterns) {
			found, _ := filepath.Glob(pattern)
			paths = append(paths, found...)
		}
		return paths
	}
	// A module that is loaded later can add the first three, so they are listed even if they are missing.
	return kernelPaths{
		masked: append([]string{"/proc/acpi", "/proc/asound", "/proc/scsi"}, existing(`
			/proc/interrupts /proc/kcore /proc/keys /proc/latency_stats /proc/sched_debug /proc/timer_list /proc/timer_stats
			/sys/firmware /sys/devices/virtual/powercap /sys/devices/system/cpu/cpu[0-9]*/thermal_throttle`)...),
		readOnly: existing("/proc/bus /proc/fs /proc/irq /proc/sys /proc/sysrq-trigger"),
	}
}

// mounts shows a sandbox its own cgroup, from which the guest and other programs learn the limits.
func (c cgroup) mounts() []mount {
	if c.isV2 {
		return []mount{readOnlyBind(c.folder(""), cgroupRoot)}
	}
	all := []mount{virtual("tmpfs", cgroupRoot, "nosuid,nodev,noexec,ro,mode=755")}
	for _, controller := range v1Controllers {
		all = append(all, readOnlyBind(c.folder(controller), cgroupRoot+"/"+controller))
	}
	if _, err := os.Stat(cgroupRoot + "/" + v1Shared); err == nil {
		all = append(all, readOnlyBind(cgroupRoot+"/"+v1Shared, cgroupRoot+"/"+v1Shared))
	}
	return all
}

func (s *Sandbox) mounts(binds []mount) []mount {
	all := []mount{
		virtual("proc", "/proc", "nosuid,nodev,noexec"),
		virtual("sysfs", "/sys", "nosuid,nodev,noexec,ro"),
		virtual("tmpfs", "/dev", "nosuid,strictatime,mode=755,size=64m"),
		virtual("devpts", "/dev/pts", "nosuid,noexec,newinstance,ptmxmode=0666,mode=0620,gid=5"),
		virtual("tmpfs", "/dev/shm", fmt.Sprintf("nosuid,nodev,noexec,mode=1777,size=%d", max(s.request.Shm, 4096))),
		virtual("mqueue", "/dev/mqueue", "nosuid,nodev,noexec"),
	}
	all = append(append(all, s.cgroup.mounts()...), binds...)
	if s.request.Scratch != "" {
		all = append(all, virtual("tmpfs", s.request.Scratch, "nosuid,nodev,noexec,mode=0700"))
	}
	return all
}

func (s *Sandbox) configuration(root string, binds []mount) object {
	capabilities := slices.Clone(s.request.Capabilities)
	for index, name := range capabilities {
		capabilities[index] = "CAP_" + name
	}
	process := object{
		"args":            append([]string{guestFolder + "/guest", "serve"}, s.request.Arguments...),
		"cwd":             "/",
		"env":             append([]string{"HOSTNAME=" + hostName}, s.request.Env...),
		"user":            object{"uid": 0, "gid": 0, "umask": 0o022},
		"capabilities":    object{"bounding": capabilities, "permitted": capabilities, "effective": capabilities},
		"noNewPrivileges": !s.request.AllowsSetuid,
	}
	if s.holder.AppArmor != "" {
		process["apparmorProfile"] = s.holder.AppArmor
	}
	network, ipc := object{"type": "network"}, object{"type": "ipc"}
	linux := object{
		"namespaces":    []object{{"type": "mount"}, {"type": "pid"}, ipc, {"type": "uts"}, {"type": "cgroup"}, network},
		"maskedPaths":   s.holder.kernel.masked,
		"readonlyPaths": s.holder.kernel.readOnly,
		"seccomp":       seccompFilter(s.holder.HolderOnly, s.request.Storage),
	}
	if beside := s.request.Beside; beside != nil {
		network["path"], ipc["path"] = beside.Agent.namespace("net"), beside.Agent.namespace("ipc")
	} else if s.request.NetworkOf != 0 {
		network["path"] = fmt.Sprintf("/proc/%d/ns/net", s.request.NetworkOf)
	} else {
		// As in Docker, any user can listen on a low port and send pings. Both apply to this network alone.
		linux["sysctl"] = object{"net.ipv4.ip_unprivileged_port_start": "0", "net.ipv4.ping_group_range": "0 2147483647"}
	}
	return object{
		"ociVersion": "1.0.2",
		"hostname":   hostName,
		"root":       object{"path": root},
		"mounts":     s.mounts(binds),
		"process":    process,
		"linux":      linux,
	}
}
