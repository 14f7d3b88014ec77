package sealing

import (
	"path/filepath"
	"regexp"
	"strings"
	"sync"
)

// This file decides which of the agent's changes stay out of the grader's own folders.

const (
	replacesProgram = "It replaces a program of the image."
	replacesLibrary = "It replaces a library of the image."
	replacesPackage = "It would be installed in place of a package that the image keeps."
	shadowsProgram  = "It would be found in place of a program that runs the tests."
	shadowsLibrary  = "It would be loaded in place of a library of the image."
	hooksRunner     = "It would configure or hook a program that runs the tests."
	amongTests      = "It is among the tests or their results."
	leadsToTests    = "It is a link to the tests or their results."
	// For what the agent's ordinary work leaves behind, such as caches and new packages.
	unremarkable = "-"
)

// These are compiled on first use, because every start of the guest would pay for them otherwise.
func pattern(text string) func(string) bool {
	compiled := sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(strings.Join(strings.Fields(text), "")) })
	return func(path string) bool { return compiled().MatchString(path) }
}

var (
	isCache = pattern(`/__pycache__$ | ^/var/(lib|cache)/(apt|dpkg|debconf)/ | /\.cache/(uv|pip)(/|$) | /\.local/share/uv(/|$) | ^/etc/(ld\.so\.cache|ssl/certs/[\da-f]{8}\.\d+)$`)
	// Settings and plug-ins of the loader, the shell, Python, Perl and the installers, and the authorities that downloads trust.
	isHook = pattern(`
		^/etc/(ld\.so\.|ld-musl|apt/|dpkg/|apk/|yum|dnf/|debconf\.conf|python[\d.]*/|perl/|pip\.conf|xdg/(pip|uv)|uv(/|$)|wgetrc|nsswitch\.conf|ssl/openssl\.cnf)
		| ^/etc/(ssl/certs/ca-certificates\.crt|ca-certificates) | ^/usr/local/share/ca-certificates/
		| /\.config/(uv|pip|curlrc) | /\.(pip|curlrc|wgetrc)(/|$) | /(pyvenv\.cfg|pip\.conf|pybuilddir\.txt|python\d*\.zip|[^/]*\._pth)$
		| /(glibc-hwcaps|gconv|ossl-modules)(/|$) | /lib[^/]*/([^/]+-linux-[^/]+/)?(tls|haswell|x86_64|aarch64)(/|$) | /usr/lib/(apt|dpkg)/`)
	isPythonLibrary = pattern(`/lib(64)?/python\d[\d.]*t?/`)
	isPackageFolder = pattern(`/lib(64)?/python\d[\d.]*t?(/(site|dist)-packages)?$`)
	isPackage       = pattern(`/(site|dist)-packages/[^/]+$`)
	isPythonHook    = pattern(`\.pth$ | customize | pytest | pluggy`)
	isPerlLibrary   = pattern(`^/usr/(local/)?(share|lib|lib/[^/]+)/(site_)?perl[^/]*/`)
	isSharedLibrary = pattern(`\.so(\.[\d.]+)?$`)
	isSystemProgram = pattern(`^(/usr)?/s?bin/[^/]+$ | ^/etc/alternatives/`)
	isSystemLibrary = pattern(`^(/usr)?/lib(32|64|exec)?/`)
)

var libraryFolders = sync.OnceValue(func() []string {
	var all []string
	for _, each := range []string{"/lib", "/lib64", "/usr/lib", "/lib/*-linux-*", "/usr/lib/*-linux-*"} {
		found, _ := filepath.Glob(each)
		all = append(all, found...)
	}
	return all
})

// whyIgnored returns the reason to keep the grader's version of a path, or nothing to take the agent's.
// `isKnown` says that the image or the tests have put something at that path.
func (f *files) whyIgnored(path string, isKnown, isAFolder bool) string {
	folder, name := filepath.Split(path)
	switch {
	case isWithin(path, f.Tests), path == f.Results, strings.HasPrefix(path, f.Results+"/reward."):
		return amongTests
	case isWithin(path, f.Results, lentTools), isCache(path):
		return unremarkable
	case isWithin(path, f.Fresh...), isHook(path):
		return hooksRunner
	case isAFolder && isPackageFolder(path):
		return ""
	case isPythonLibrary(path), isPerlLibrary(path):
		if isKnown {
			return replacesLibrary
		} else if isPythonHook(name) || isPythonLibrary(path) && !isPackage(path) {
			return hooksRunner
		}
		return unremarkable
	case isAFolder:
		return ""
	case isPlantedPackage(path):
		return replacesPackage
	case isKnown && (isSystemProgram(path) || strings.HasSuffix(folder, "bin/") && runsTests(name)):
		return replacesProgram
	case isKnown && (isSystemLibrary(path) || isSharedLibrary(name)):
		return replacesLibrary
	case strings.HasSuffix(folder, "bin/") && (runsTests(name) || !isKnown && f.findTrusted(name, f.programFolders) != ""):
		return shadowsProgram
	case isSharedLibrary(name):
		for _, each := range libraryFolders() {
			if exists(imageView + each + "/" + name) {
				return shadowsLibrary
			}
		}
	}
	return ""
}

// findTrusted searches folders for a program that is not the agent's.
func (f *files) findTrusted(name string, folders []string) string {
	for _, folder := range folders {
		if path := filepath.Join(folder, name); filepath.IsAbs(path) && isProgram(path) && !f.isAgents(path) {
			return path
		}
	}
	return ""
}

// reportHooksIn lists the agent's hooks for Python in a shared folder. The kit's guard is what keeps them from loading.
func (f *files) reportHooksIn(folder string) {
	isHookName := among("conftest.py pytest.py pytest pytest.ini .pytest.ini pytest.toml sitecustomize.py usercustomize.py")
	for _, name := range namesIn(folder) {
		if path, _ := filepath.Abs(filepath.Join(folder, name)); isHookName(name) && f.isAgents(path) {
			f.report.ignored(path, hooksRunner)
		}
	}
}
