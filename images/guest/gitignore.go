package main

import (
	"io"
	"path"
	"strings"
	"syscall"
)

// No more than this is read of one .gitignore.
const maxIgnoreFile = 256 << 10

type ignoreRule struct {
	// The pattern's parts between slashes. "**" stands for any number of names.
	parts      []string
	negated    bool
	folderOnly bool
}

// gitignores reads the .gitignore files of a worktree as they are needed. The image need not have git.
type gitignores struct {
	root  string
	rules map[string][]ignoreRule
	// The result of ignoredRoot for each folder that it was asked about.
	folders map[string]string
}

func newGitignores(root string) *gitignores {
	return &gitignores{root, map[string][]ignoreRule{}, map[string]string{}}
}

func parseIgnoreRules(text string) (rules []ignoreRule) {
	for _, line := range strings.Split(strings.TrimPrefix(text, "\uFEFF"), "\n") {
		line = strings.TrimRight(line, " \r")
		if line == "" || line[0] == '#' {
			continue
		}
		var rule ignoreRule
		line, rule.negated = strings.CutPrefix(line, "!")
		line, rule.folderOnly = strings.CutSuffix(line, "/")
		if !strings.Contains(line, "/") {
			line = "**/" + line
		}
		// A final "**" matches what is inside a folder, and not the folder itself.
		if strings.HasSuffix(line, "/**") {
			line += "/*"
		}
		rule.parts = strings.Split(strings.ReplaceAll(strings.TrimPrefix(line, "/"), "[!", "[^"), "/")
		rules = append(rules, rule)
	}
	return rules
}

// matches goes back only to the last "**", so that no pattern takes exponential time.
func (r ignoreRule) matches(names []string) bool {
	part, name, lastStar, resume := 0, 0, -1, 0
	for name < len(names) {
		if part < len(r.parts) && r.parts[part] == "**" {
			part, lastStar, resume = part+1, part, name
			continue
		}
		if part < len(r.parts) {
			if matched, _ := path.Match(r.parts[part], names[name]); matched {
				part, name = part+1, name+1
				continue
			}
		}
		if lastStar < 0 {
			return false
		}
		resume++
		part, name = lastStar+1, resume
	}
	return part == len(r.parts)
}

func (g *gitignores) rulesIn(folder string) []ignoreRule {
	rules, known := g.rules[folder]
	if known {
		return rules
	}
	if file, _, err := openRegular(path.Join(g.root, folder, ".gitignore"), syscall.O_NOFOLLOW); err == nil {
		text, _ := io.ReadAll(io.LimitReader(file, maxIgnoreFile))
		file.Close()
		rules = parseIgnoreRules(string(text))
	}
	g.rules[folder] = rules
	return rules
}

// ignoredRoot returns the highest ignored path at or above a name, or "" if git would track the name.
func (g *gitignores) ignoredRoot(name string, isFolder bool) string {
	if root, known := g.folders[name]; known && isFolder {
		return root
	}
	root := ""
	if parent := path.Dir(name); parent != "." {
		root = g.ignoredRoot(parent, true)
	}
	if root == "" && g.isListed(name, isFolder) {
		root = name
	}
	if isFolder {
		g.folders[name] = root
	}
	return root
}

// isListed applies the last rule that matches, in the nearest file that has one.
func (g *gitignores) isListed(name string, isFolder bool) bool {
	names := strings.Split(name, "/")
	for depth := len(names) - 1; depth >= 0; depth-- {
		rules := g.rulesIn(path.Join(names[:depth]...))
		for index := len(rules) - 1; index >= 0; index-- {
			if rule := rules[index]; (isFolder || !rule.folderOnly) && rule.matches(names[depth:]) {
				return !rule.negated
			}
		}
	}
	return false
}
