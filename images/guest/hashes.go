package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// listHashes is the applet `hashes`. Stdin is a JSON list of sizes. It prints the SHA-256 and
// the path of every file in the container that has one of those sizes.
func listHashes([]string) error {
	var sizes []int64
	if err := json.NewDecoder(os.Stdin).Decode(&sizes); err != nil {
		return err
	}
	return filepath.Walk("/", func(path string, info fs.FileInfo, err error) error {
		switch {
		case path == "/proc" || path == "/sys":
			return filepath.SkipDir
		case err != nil || !info.Mode().IsRegular() || !slices.Contains(sizes, info.Size()):
			return err
		}
		hash, err := hashFile(path)
		fmt.Printf("%x %s\n", hash, path)
		return err
	})
}
