package main

import (
	"crypto/sha256"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
)

// A baseline is what a worktree held when its image was built, by relative path.
type baseline map[string]recorded

type recorded struct {
	Mode     fs.FileMode
	Size     int64
	Modified int64
	Hash     [sha256.Size]byte
	Target   string
}

func hashFile(path string) (hash [sha256.Size]byte, err error) {
	file, info, err := openRegular(path, syscall.O_NOFOLLOW)
	if err != nil {
		return hash, err
	}
	defer file.Close()
	if err := spend(info.Size()); err != nil {
		return hash, err
	}
	hasher := sha256.New()
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	// Without the wrapper, the file would allocate a buffer of its own.
	_, err = io.CopyBuffer(hasher, struct{ io.Reader }{file}, chunk[:])
	hasher.Sum(hash[:0])
	return hash, err
}

func loadBaseline(path string) (baseline, error) {
	file, info, err := openRegular(path, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// A decoded baseline takes several times the memory of its file.
	if err := spend(4 * min(info.Size(), inlineBudget)); err != nil {
		return nil, err
	}
	var loaded baseline
	return loaded, gob.NewDecoder(file).Decode(&loaded)
}

// seal is the applet `seal FOLDER OWNER BASELINE`, the last step of a task's image. It makes
// the folder a git repository with one commit, hands it to its owner and records its content.
func seal(args []string) error {
	root := args[0]
	if target, err := os.Readlink(root); err == nil {
		return fmt.Errorf("the image has a link to %s at %s, where the worktree needs a folder", target, root)
	}
	if err := commitAll(root); err != nil {
		return err
	}
	if err := own(args); err != nil {
		return err
	}
	found := baseline{}
	err := filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == root {
			return err
		}
		name := path[len(root)+1:]
		if name == ".git" {
			return filepath.SkipDir
		}
		entry := recorded{Mode: info.Mode(), Size: info.Size(), Modified: info.ModTime().Unix()}
		if info.Mode().IsRegular() {
			entry.Hash, err = hashFile(path)
		} else if info.Mode()&fs.ModeSymlink != 0 {
			entry.Target, err = os.Readlink(path)
		}
		found[name] = entry
		return err
	})
	if err != nil {
		return err
	}
	file, err := os.OpenFile(args[2], os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(gob.NewEncoder(file).Encode(found), file.Close())
}

// commitAll starts the history afresh: an older one could hold the answer. An image without
// git gets a plain folder.
func commitAll(root string) error {
	if err := os.RemoveAll(filepath.Join(root, ".git")); err != nil {
		return err
	}
	git, err := exec.LookPath("git")
	if err != nil {
		return nil
	}
	// Older versions of git refuse a repository whose folder is another's, whatever they are told.
	if err := os.Chown(root, 0, 0); err != nil {
		return err
	}
	for _, args := range [][]string{
		{"-c", "init.defaultBranch=main", "init", "--quiet", "--template="},
		{"config", "user.name", "Agent"},
		{"config", "user.email", "agent@proctor.invalid"},
		{"add", "--all"},
		{"-c", "gc.auto=0", "commit", "--quiet", "--allow-empty", "--message=Seed"},
	} {
		step := exec.Command(git, args...)
		step.Dir = root
		step.Env = append(os.Environ(), "GIT_AUTHOR_DATE=2000-01-01T00:00:00Z", "GIT_COMMITTER_DATE=2000-01-01T00:00:00Z")
		if output, err := step.CombinedOutput(); err != nil {
			return fmt.Errorf("git %v: %w: %s", args, err, output)
		}
	}
	return nil
}

// own is the applet `own FOLDER OWNER`.
func own(args []string) error {
	owner, err := lookupUser(args[1])
	if err != nil {
		return err
	}
	return filepath.WalkDir(args[0], func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(path, int(owner.uid), int(owner.gid))
	})
}

// protect is the applet `protect FOLDER LIST`. The paths in the list, a JSON file, go to root.
// So do the folders above them, which become sticky: their group can still add and remove its own.
func protect(args []string) error {
	text, err := os.ReadFile(args[1])
	if err != nil {
		return err
	}
	var names []string
	if err := json.Unmarshal(text, &names); err != nil {
		return err
	}
	for _, name := range names {
		path := filepath.Join(args[0], name)
		// workspace.setup may have removed it.
		if os.Lchown(path, 0, -1) != nil {
			continue
		}
		for path != args[0] {
			path = filepath.Dir(path)
			if err := errors.Join(os.Chown(path, 0, -1), os.Chmod(path, 0o775|fs.ModeSticky)); err != nil {
				return err
			}
		}
	}
	return nil
}
