package main

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// Written by src/grading/outward-links.ts.
type relinkRequest struct {
	Folder string `json:"folder"`
	Owner  string `json:"owner"`
	Links  []struct {
		Path string `json:"path"`
		// Without a target, the link is in place already, and may lead out through a link of the image.
		Target string `json:"target"`
	} `json:"links"`
	// Folders in which no file counts as the image's.
	Closed []string `json:"closed"`
	// If set, neither does a file that changed after this one did.
	Before string `json:"before"`
	// Makes real links, and not copies.
	AsLinks  bool  `json:"asLinks"`
	MaxBytes int64 `json:"maxBytes"`
}

func changeTime(info fs.FileInfo) int64 {
	return info.Sys().(*syscall.Stat_t).Ctim.Nano()
}

// publicFile follows a target to its end, and returns nil unless that is a file of the image that anyone may read.
func (r relinkRequest) publicFile(target string) (string, fs.FileInfo) {
	real, err := filepath.EvalSymlinks(target)
	if err != nil {
		return "", nil
	}
	for _, folder := range r.Closed {
		if strings.HasPrefix(real+"/", folder+"/") {
			return "", nil
		}
	}
	for folder := filepath.Dir(real); folder != "/"; folder = filepath.Dir(folder) {
		if info, err := os.Lstat(folder); err != nil || info.Mode()&0o001 == 0 {
			return "", nil
		}
	}
	info, err := os.Lstat(real)
	if err != nil || !info.Mode().IsRegular() || info.Mode()&0o004 == 0 {
		return "", nil
	}
	if r.Before != "" {
		if last, err := os.Lstat(r.Before); err != nil || changeTime(info) > changeTime(last) {
			return "", nil
		}
	}
	return real, info
}

// leadsOut says whether a link in the worktree ends outside it, at anything but a folder.
func (r relinkRequest) leadsOut(path string) bool {
	real, err := filepath.EvalSymlinks(path)
	if err != nil || strings.HasPrefix(real, r.Folder+"/") {
		return false
	}
	info, err := os.Lstat(real)
	return err == nil && !info.IsDir()
}

// relink is the applet `relink`. Stdin is a request with the links that lead out of a worktree. It restores
// those that lead to public files, and prints the indexes of the others as a JSON list.
func relink([]string) error {
	var request relinkRequest
	if err := json.NewDecoder(os.Stdin).Decode(&request); err != nil {
		return err
	}
	owner, err := lookupUser(request.Owner)
	if err != nil {
		return err
	}
	u := unpacker{root: request.Folder, owner: &owner}
	refused, copies := []int{}, map[string]string{}
	for index, link := range request.Links {
		path := filepath.Join(u.root, link.Path)
		if link.Target == "" {
			if !request.leadsOut(path) {
				continue
			}
			link.Target = path
		}
		if !filepath.IsLocal(link.Path) || u.reach(link.Path, true) != nil {
			refused = append(refused, index)
			continue
		}
		real, info := request.publicFile(link.Target)
		if err := removeAll(path); err != nil {
			return err
		}
		if info == nil || !request.AsLinks && copies[real] == "" && info.Size() > request.MaxBytes {
			refused = append(refused, index)
			continue
		}
		switch {
		case request.AsLinks:
			err = os.Symlink(link.Target, path)
		case copies[real] != "":
			err = os.Link(copies[real], path)
		default:
			copies[real], request.MaxBytes = path, request.MaxBytes-info.Size()
			err = errors.Join(copyBytes(path, real), os.Chmod(path, info.Mode().Perm()), os.Chtimes(path, info.ModTime(), info.ModTime()))
		}
		if err := errors.Join(err, u.hand(path)); err != nil {
			return err
		}
	}
	return json.NewEncoder(os.Stdout).Encode(refused)
}
