package holder

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
)

// A layer is a folder that no longer changes: an image's root that was borrowed from the engine,
// or a snapshot of what a sandbox wrote. The control plane names layers and decides when they go.
const (
	layersFolder    = "l"
	sandboxesFolder = "s"
	emptyLayer      = "empty"
	hostName        = "sandbox"
)

func layerPath(name string) string { return layersFolder + "/" + name }

// Borrow makes a layer of another container's root, without copying it. That container must
// share the holder's process namespace, and must keep running until the layer is dropped.
// The files named in `etc` are written to its /etc first, as the engine leaves those empty.
func (h *Holder) Borrow(layer string, pid int, etc map[string]string) error {
	namespace, err := os.Open(fmt.Sprintf("/proc/%d/ns/mnt", pid))
	if err != nil {
		return err
	}
	defer namespace.Close()
	var root int
	err = onDisposableThread(func() (err error) {
		if err = enterMountNamespace(int(namespace.Fd())); err == nil {
			root, err = cloneMount("/", 0)
		}
		return failed("clone the mount of", "an image", err)
	})
	if err != nil {
		return err
	}
	defer syscall.Close(root)
	path := layerPath(layer)
	if err := errors.Join(writeEtc(root, etc), os.Mkdir(path, 0o755)); err != nil {
		return err
	}
	if err := attachMount(root, path); err != nil {
		return failed("mount", path, err)
	}
	if err := syscall.Mount("", path, "", syscall.MS_PRIVATE, ""); err != nil {
		return failed("mount", path, err)
	}
	return failed("mount", path, syscall.Mount("", path, "", syscall.MS_REMOUNT|syscall.MS_BIND|syscall.MS_RDONLY|syscall.MS_NODEV, ""))
}

func writeEtc(root int, files map[string]string) error {
	etc, err := openFolder(root, "etc")
	if err != nil {
		return failed("open", "/etc", err)
	}
	defer etc.close()
	for name, content := range files {
		_ = unlinkAt(etc.fd, name, 0)
		file, err := etc.open(name, syscall.O_WRONLY|syscall.O_CREAT|syscall.O_EXCL, 0o644)
		if err != nil {
			return err
		}
		_, err = file.WriteString(content)
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}

// Drop removes a layer. No sandbox may be using it.
func (h *Holder) Drop(layer string) error {
	defer h.removals.take()()
	if syscall.Unmount(layerPath(layer), syscall.MNT_DETACH) == nil {
		return os.Remove(layerPath(layer))
	}
	return removeTree(layerPath(layer))
}

// mountOverlay stacks layers, the lowest first. Without a folder for writes, the mount is read-only.
func mountOverlay(target string, layers []string, writes string) error {
	// An overlay needs two folders at least.
	lower := []string{layerPath(emptyLayer)}
	if writes != "" && len(layers) > 0 {
		lower = nil
	}
	for _, layer := range layers {
		lower = append([]string{layerPath(layer)}, lower...)
	}
	// With an index or with copies of metadata alone, an upper folder could not serve as a layer.
	options := "index=off,metacopy=off,lowerdir=" + strings.Join(lower, ":")
	mount := func(options string) error {
		return syscall.Mount("overlay", target, "overlay", syscall.MS_NODEV, options)
	}
	if writes == "" {
		return failed("mount an overlay at", target, mount(options))
	}
	if err := makeUpper(writes, lower[0]); err != nil {
		return err
	}
	options += fmt.Sprintf(",upperdir=%s/upper,workdir=%[1]s/work", writes)
	// Without `volatile`, which Linux has had since 5.10, each unmount would flush the whole disk.
	err := mount(options + ",volatile")
	if err == syscall.EINVAL {
		err = mount(options)
	}
	return failed("mount an overlay at", target, err)
}

// makeUpper creates an overlay's own folders. The upper one decides the owner and the mode of "/".
func makeUpper(parent, topLayer string) error {
	top, err := statAt(atCurrentFolder, topLayer)
	if err != nil {
		return failed("find the layer", topLayer, err)
	}
	upper := parent + "/upper"
	return errors.Join(
		os.Mkdir(parent, 0o700),
		os.Mkdir(parent+"/work", 0o700),
		failed("create", upper, syscall.Mkdir(upper, top.Mode&0o7777)),
		os.Chown(upper, int(top.Uid), int(top.Gid)),
	)
}
