package sealing

import (
	"io/fs"
	"os"
	"path/filepath"

	"proctor/guest/holder"
)

// A link that the agent leaves in place of its output would have the tests read their own answers.

type listing struct {
	stamp                    stamp
	folders, links, packages []string
}

// A layerWatch finds the links and the package files in the agent's layers, and lists a folder again only if it has changed.
type layerWatch struct {
	folders map[string]listing
	// The links that the tests made.
	allowed map[string]bool
}

func (w *layerWatch) each(layer, folder string, visit func(listing)) {
	stamp := stampOf(layer + folder)
	known, isKnown := w.folders[layer+folder]
	if !isKnown || known.stamp != stamp {
		known = listing{stamp: stamp}
		entries, _ := os.ReadDir(layer + folder)
		for _, entry := range entries {
			if entry.IsDir() {
				known.folders = append(known.folders, folder+"/"+entry.Name())
			} else if entry.Type()&fs.ModeSymlink != 0 {
				known.links = append(known.links, folder+"/"+entry.Name())
			}
			if !entry.IsDir() && mayBePackage(entry.Name()) {
				known.packages = append(known.packages, folder+"/"+entry.Name())
			}
		}
		w.folders[layer+folder] = known
	}
	visit(known)
	for _, inner := range known.folders {
		w.each(layer, inner, visit)
	}
}

// leadsToTests says whether a link ends, or would end once the file is written, at something that only the grader has.
func (f *files) leadsToTests(link string) bool {
	real, err := filepath.EvalSymlinks(link)
	if err != nil {
		target, _ := os.Readlink(link)
		if !filepath.IsAbs(target) {
			target = filepath.Dir(link) + "/" + target
		}
		real, _ = filepath.EvalSymlinks(filepath.Dir(target))
		return real == f.Results
	}
	stat, isInImage := lstat(imageView + real)
	isPublic := isInImage && !isFolder(stat) && !exists(writtenView+real)
	return isWithin(real, f.Tests, f.Results, filepath.Dir(filepath.Dir(privateTests)), holder.Views) && !isPublic && !isWithin(real, ownProc)
}

func (f *files) eachLinkToTests(visit func(path string)) {
	for _, layer := range f.layers {
		f.watch.each(layer, "", func(found listing) {
			for _, path := range found.links {
				if !f.watch.allowed[path] && (!f.isOwn(path) || f.pulled[path]) && f.leadsToTests(path) {
					visit(path)
				}
			}
		})
	}
}

func (f *files) removeLinksToTests() {
	f.eachLinkToTests(func(path string) {
		f.report.ignored(path, leadsToTests)
		_ = os.Remove(path)
	})
}

// allowPresentLinks is called before a program of the agent's starts, so the links that it finds are the tests'.
func (f *files) allowPresentLinks() {
	f.eachLinkToTests(func(path string) { f.watch.allowed[path] = true })
}
