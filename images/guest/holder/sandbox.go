package holder

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"
)

// ErrEnded says that a sandbox ended before a request for it could be served.
var ErrEnded = errors.New("the sandbox has ended")

// A Request describes a sandbox whose first process is the guest.
type Request struct {
	// Unique within the holder.
	Name string `json:"name"`
	// The root file system, lowest layer first.
	Layers []string `json:"layers"`
	// These are mounted read-only.
	Volumes []Volume `json:"volumes"`
	// A folder in memory that only root can enter.
	Scratch string `json:"scratch"`
	// A process whose network the sandbox joins. Without one, it has only a loopback interface.
	NetworkOf    int      `json:"networkOf"`
	Env          []string `json:"env"`
	Capabilities []string `json:"capabilities"`
	// More arguments for `guest serve`.
	Arguments []string `json:"arguments"`
	// Whether programs such as sudo can give a user more rights.
	AllowsSetuid bool `json:"allowsSetuid"`
	// For a grader that shares the agent's sandbox.
	Beside *Beside `json:"beside"`
	// The size of /dev/shm in bytes.
	Shm int64 `json:"shm"`
	// The bytes that it may write. Zero means no limit.
	Storage int64 `json:"storage"`
	Limits
}

// A Volume is one folder of a stack of layers.
type Volume struct {
	Layers []string `json:"layers"`
	Folder string   `json:"folder"`
	Path   string   `json:"path"`
}

// A Sandbox is running from Start until Remove.
type Sandbox struct {
	// The guest's standard input and output. The output ends when the guest does.
	Stdin, Stdout *os.File
	stderr        *os.File

	holder  *Holder
	request Request
	cgroup  cgroup
	storage storageWatch
	// The first is on the disk and holds its writes. The second is in memory and is crun's bundle.
	folder, bundle string

	// For a grader beside the agent: the agent's mount namespace.
	agentMounts *os.File

	// It is nil until crun has started the guest.
	guest    *process
	life     sync.Mutex
	isKilled bool
	cause    error

	// This lock keeps the files in place during a snapshot.
	files     sync.Mutex
	isRemoved bool
}

// Start leaves nothing behind if it fails.
func (h *Holder) Start(request Request) (*Sandbox, error) {
	defer h.starts.take()()
	s := &Sandbox{
		holder:  h,
		request: request,
		cgroup:  cgroup{h.cgroups, request.Name},
		folder:  sandboxesFolder + "/" + request.Name,
		bundle:  memoryFolder + "/" + request.Name,
	}
	s.storage.atGrowth.Store(h.disk.growth.Load() + request.Storage)
	s.storage.nextTurn.Store(time.Now().Add(time.Second).UnixNano())
	if err := s.start(); err != nil {
		lastWords, _ := s.Remove()
		return nil, fmt.Errorf("%w%s", err, bytes.TrimRight([]byte(": "+lastWords), ": \n"))
	}
	h.setLive(s, true)
	return s, nil
}

func (s *Sandbox) start() error {
	// Each new sandbox begins with a copy of the holder's mounts, so these are kept no longer than needed.
	var overlays []string
	defer func() {
		for _, path := range overlays {
			_ = syscall.Unmount(path, syscall.MNT_DETACH)
			_ = syscall.Rmdir(path)
		}
	}()
	overlay := func(name string, layers []string, writes string) (string, error) {
		path := s.bundle + "/" + name
		overlays = append(overlays, path)
		return path, errors.Join(os.Mkdir(path, 0o700), mountOverlay(path, layers, writes))
	}
	readOnly := func(name string, layers []string) (string, error) {
		if len(layers) == 1 {
			return diskFolder + "/" + layerPath(layers[0]), nil
		}
		return overlay(name, layers, "")
	}
	if err := errors.Join(os.Mkdir(s.bundle, 0o700), s.cgroup.create(s.request.Limits)); err != nil {
		return err
	}
	root, err := overlay("root", s.request.Layers, s.folder)
	if err != nil {
		return err
	}
	binds := []mount{readOnlyBind(guestFolder, guestFolder)}
	for index, volume := range s.request.Volumes {
		source, err := readOnly(strconv.Itoa(index), volume.Layers)
		if err != nil {
			return err
		}
		binds = append(binds, readOnlyBind(source+volume.Folder, volume.Path))
	}
	if s.request.Beside != nil {
		// The image's view must not show what the grader writes.
		image, err := readOnly("image", s.request.Layers)
		if err != nil {
			return err
		}
		binds = append(append(binds, readOnlyBind(image, Views+"/image")), s.viewMounts()...)
	}
	if s.request.NetworkOf != 0 {
		if err := s.copyNetworkFiles(root); err != nil {
			return err
		}
	}
	config, err := json.Marshal(s.configuration(root, binds))
	if err != nil {
		return err
	}
	if err := os.WriteFile(s.bundle+"/config.json", config, 0o600); err != nil {
		return err
	}
	if err := s.runRuntime(); err != nil || s.request.Beside == nil {
		return err
	}
	return s.joinAgent()
}

// copyNetworkFiles gives the sandbox the name servers and the host names that go with its network.
func (s *Sandbox) copyNetworkFiles(root string) error {
	files := map[string]string{}
	for _, name := range []string{"hosts", "resolv.conf"} {
		content, err := os.ReadFile(fmt.Sprintf("/proc/%d/root/etc/%s", s.request.NetworkOf, name))
		if err != nil {
			return err
		}
		files[name] = string(content)
	}
	opened, err := openFolder(atCurrentFolder, root)
	if err != nil {
		return err
	}
	defer opened.close()
	return writeEtc(opened.fd, files)
}

// runRuntime has crun start the guest and exit, so that a live sandbox costs no other process.
func (s *Sandbox) runRuntime() error {
	var theirs []uintptr
	closeTheirs := sync.OnceFunc(func() {
		for _, fd := range theirs {
			_ = syscall.Close(int(fd))
		}
	})
	defer closeTheirs()
	for index, ours := range []**os.File{&s.Stdin, &s.Stdout, &s.stderr} {
		var ends [2]int
		if err := syscall.Pipe2(ends[:], syscall.O_CLOEXEC); err != nil {
			return failed("create", "a pipe", err)
		}
		mine, other := ends[0], ends[1]
		if index == 0 {
			mine, other = other, mine
		}
		_ = syscall.SetNonblock(mine, true)
		*ours, theirs = os.NewFile(uintptr(mine), "pipe"), append(theirs, uintptr(other))
	}
	pidFile := s.bundle + "/pid"
	argv := []string{
		ociRuntime, "--root", runtimeState, "--cgroup-manager", "disabled",
		// The seccomp filter denies keyrings, so the sandbox needs none of its own.
		"run", "--detach", "--no-new-keyring", "--bundle", s.bundle, "--pid-file", pidFile, s.request.Name,
	}
	runtime, err := s.holder.reaper.watch(func() (int, error) { return s.cgroup.spawn(argv, theirs) })
	closeTheirs()
	if err != nil {
		return failed("start", ociRuntime, err)
	}
	<-runtime.ended
	written, _ := os.ReadFile(pidFile)
	pid, _ := strconv.Atoi(string(written))
	if runtime.status != 0 || pid == 0 {
		return errors.New("crun failed")
	}
	// The guest became the holder's child when crun exited. It may have died and been reaped since.
	if s.guest, err = s.holder.reaper.watch(func() (int, error) { return pid, syscall.Kill(pid, 0) }); err != nil {
		return errors.New("its guest ended at once")
	}
	// crun is never asked about this sandbox again.
	s.removeBundle()
	return nil
}

const runtimeState = memoryFolder + "/crun"

func (s *Sandbox) removeBundle() {
	_ = os.Remove(s.bundle + "/config.json")
	_ = os.Remove(s.bundle + "/pid")
	_ = removeTree(runtimeState + "/" + s.request.Name)
}

// Kill ends the guest, and with it every process of the sandbox.
func (s *Sandbox) Kill() { s.end(nil) }

// end says whether this call was the one that killed the sandbox.
func (s *Sandbox) end(cause error) bool {
	s.life.Lock()
	defer s.life.Unlock()
	if s.isKilled {
		return false
	}
	s.isKilled, s.cause = true, cause
	if s.guest != nil {
		s.holder.reaper.kill(s.guest)
	}
	return true
}

func (s *Sandbox) hasEnded() bool {
	select {
	case <-s.guest.ended:
		return true
	default:
		return false
	}
}

// awaitExit returns once a killed sandbox has no process left.
func (s *Sandbox) awaitExit() {
	if s.guest != nil {
		<-s.guest.ended
	}
}

// Remove kills the sandbox and frees all that it had. It returns the start of what the guest or crun
// wrote to standard error, and the cause if the holder ended the sandbox of its own accord.
func (s *Sandbox) Remove() (lastWords string, cause error) {
	s.Kill()
	s.holder.setLive(s, false)
	s.files.Lock()
	defer s.files.Unlock()
	defer s.holder.removals.take()()
	s.isRemoved = true
	s.awaitExit()
	s.leaveAgent()
	s.cgroup.remove()
	var said []byte
	if s.stderr != nil {
		_ = s.stderr.SetReadDeadline(time.Now().Add(time.Second))
		said, _ = io.ReadAll(io.LimitReader(s.stderr, 500))
	}
	for _, file := range []*os.File{s.Stdin, s.Stdout, s.stderr} {
		_ = file.Close()
	}
	if s.guest == nil {
		s.removeBundle()
	}
	_ = syscall.Rmdir(s.bundle)
	_ = removeTree(s.folder)
	return string(said), s.cause
}
