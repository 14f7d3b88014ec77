package main

import (
	"archive/tar"
	"cmp"
	"encoding/json"
	"slices"
)

// The report names no more than this many paths.
const mostReported = 100

// An allowance is room in an archive, beside its limits, for changes that must not make it too large:
// what .gitignore lists, and files that differ from the baseline only in their time.
type allowance struct {
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
	// The name of a last entry, a JSON list of the ignored paths that did not fit.
	Report string `json:"report"`

	ignores *gitignores
	groups  map[string]*changeGroup
}

// A changeGroup is packed whole or not at all, because half of a build would pass for a finished one.
type changeGroup struct {
	root    string
	ignored bool
	files   int
	bytes   int64
	headers []*tar.Header
}

func (a *allowance) fits(group *changeGroup) bool {
	return group.files <= a.Files && group.bytes <= a.Bytes
}

// setAside keeps a change for packSetAside if the allowance covers it, and says whether it did.
func (a *allowance) setAside(header *tar.Header, isFolder, onlyTime bool) bool {
	if a == nil {
		return false
	}
	root := a.ignores.ignoredRoot(header.Name, isFolder)
	ignored := root != ""
	if !ignored && !onlyTime {
		return false
	}
	if !ignored {
		root = header.Name
	}
	group := a.groups[root]
	if group == nil {
		group = &changeGroup{root: root, ignored: ignored}
		a.groups[root] = group
	}
	group.files, group.bytes = group.files+1, group.bytes+header.Size
	if group.headers = append(group.headers, header); !a.fits(group) {
		group.headers = nil
	}
	return true
}

// packSetAside packs the groups that fit, smallest first, and then the report.
func (p *packer) packSetAside() error {
	a := p.Allowance
	groups := make([]*changeGroup, 0, len(a.groups))
	for _, group := range a.groups {
		groups = append(groups, group)
	}
	share := func(group *changeGroup) float64 {
		return max(float64(group.files)/float64(a.Files), float64(group.bytes)/float64(a.Bytes))
	}
	slices.SortFunc(groups, func(one, other *changeGroup) int {
		if order := cmp.Compare(share(one), share(other)); order != 0 {
			return order
		}
		return cmp.Compare(one.root, other.root)
	})

	p.MaxFiles, p.MaxBytes = a.Files, a.Bytes
	leftOut := []string{}
	for _, group := range groups {
		if group.files > p.MaxFiles || group.bytes > p.MaxBytes {
			if group.ignored && len(leftOut) < mostReported {
				leftOut = append(leftOut, group.root)
			}
			continue
		}
		for _, header := range group.headers {
			if err := p.write(header); err != nil {
				return err
			}
		}
	}
	report, err := json.Marshal(leftOut)
	if err == nil {
		err = p.archive.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: a.Report, Size: int64(len(report))})
	}
	if err == nil {
		_, err = p.archive.Write(report)
	}
	return err
}
