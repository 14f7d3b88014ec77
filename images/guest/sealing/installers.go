package sealing

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// This file keeps the agent's settings and packages away from the installers that the tests run.

const (
	installersTemp = "/usr/.proctor-tmp"
	// The uv project that the tests get if the agent has made one where the image had none.
	ownProject = installersTemp + "/project"
	// Names the folder of a project of the agent's that uv was told to ignore. The agent's programs still run in its environment.
	projectVariable = "PROCTOR_UV_PROJECT"
)

// asInstaller gives an installer the image's packages, and a temporary folder that the agent's processes cannot reach.
func (f *files) asInstaller(p Program) route {
	if !f.IsSealed {
		return route{Program: p, role: inInstaller}
	}
	for _, folder := range []string{installersTemp, ownProject} {
		_ = os.Mkdir(folder, 0o777)
		_ = os.Chmod(folder, 0o777|os.ModeSticky)
	}
	f.removePlantedPackages()
	return route{Program: p.with("TMPDIR", installersTemp), role: inInstaller}
}

func (f *files) routeInstaller(p Program, name string) route {
	args := p.Argv[1:]
	launches := name == "uvx" || name == "uv" && (slices.Contains(args, "run") || slices.Contains(args, "uvx"))
	if !launches && !slices.ContainsFunc(args, installs) && name != "virtualenv" && name != "ensurepip" {
		return route{Program: p, isForwarded: true}
	}
	if strings.HasPrefix(name, "uv") {
		p = f.withoutAgentsProject(p)
	}
	installer := f.asInstaller(p)
	if launches {
		installer.role = inLauncher
	}
	for _, word := range args {
		path := p.resolve(word)
		if !launches && strings.ContainsAny(word, "./") && !f.isOwn(path) && f.isAgents(path) && !isWithin(path, f.Fresh...) && slices.ContainsFunc(args, among("install add sync")) {
			f.report.unsealed("The tests install " + path + ", which the agent has changed.")
		}
	}
	return installer
}

// findAgents returns the first file of the agent's with one of these names, in a folder or above it.
func (f *files) findAgents(folder string, names ...string) string {
	for ; ; folder = filepath.Dir(folder) {
		for _, name := range names {
			// The tests may have written it themselves, with `uv init`.
			if path := filepath.Join(folder, name); f.isAgents(path) && !f.isRecent(path) {
				return path
			}
		}
		if folder == "/" {
			return ""
		}
	}
}

// withoutAgentsProject keeps uv from reading the agent's settings and its pyproject.toml.
func (f *files) withoutAgentsProject(p Program) Program {
	project := f.findAgents(p.Folder, "pyproject.toml", "uv.lock")
	settings := f.findAgents(p.Folder, "uv.toml", ".python-version")
	at := slices.IndexFunc(p.Argv, among("pip venv tool uvx python init add remove sync lock run"))
	usesProject := project != "" && filepath.Base(p.Path) == "uv" && at > 0 && among("init add remove sync lock run")(p.Argv[at])
	if usesProject && exists(imageView+filepath.Dir(project)+"/pyproject.toml") {
		f.report.unsealed("The tests use the task's uv project, and the agent has changed " + project + ".")
		return p
	}
	if project == "" && settings == "" {
		return p
	}
	for _, path := range []string{project, settings} {
		if path != "" {
			f.report.ignored(path, hooksRunner)
		}
	}
	p = p.with("UV_NO_CONFIG", "1")
	for _, original := range []string{"/etc/uv/uv.toml", p.variable("HOME") + "/.config/uv/uv.toml", p.Folder + "/uv.toml"} {
		if exists(imageView + original) {
			p = p.with("UV_CONFIG_FILE", imageView+original)
		}
	}
	if !usesProject {
		return p
	}
	options := []string{"--project", ownProject}
	if p.Argv[at] == "init" {
		options = []string{ownProject}
	} else if p.Argv[at] == "run" && !exists(ownProject+"/pyproject.toml") {
		options = []string{"--no-project"}
	}
	if p.variable("UV_PROJECT_ENVIRONMENT") == "" && f.isOwn(filepath.Dir(project)+"/.venv") {
		p = p.with("UV_PROJECT_ENVIRONMENT", filepath.Dir(project)+"/.venv")
	}
	p.Argv = slices.Insert(slices.Clone(p.Argv), at+1, options...)
	return p.with(projectVariable, filepath.Dir(project))
}

var isPackageEnding = among(".whl .deb .gz .bz2 .tgz .zip .egg")

// Installers follow the links in a page that lies among the packages.
func isPackageIndex(name string) bool {
	return among(".html .htm")(filepath.Ext(name)) || among("Packages Release InRelease")(strings.TrimSuffix(name, filepath.Ext(name)))
}

func mayBePackage(name string) bool {
	return isPackageEnding(filepath.Ext(name)) || isPackageIndex(name)
}

func projectOf(file string) string {
	name := regexp.MustCompile(`[-_]v?\d`).Split(file, 2)[0]
	return strings.NewReplacer("_", "-", ".", "-").Replace(strings.ToLower(name))
}

// isPlantedPackage says whether a file would take the place of a package, in a folder where the image keeps
// packages for installing without a network.
func isPlantedPackage(path string) bool {
	folder, name := filepath.Split(path)
	if !mayBePackage(name) {
		return false
	}
	return slices.ContainsFunc(namesIn(imageView+filepath.Clean(folder)), func(other string) bool {
		isBuilt := strings.HasSuffix(other, ".whl") || strings.HasSuffix(other, ".deb")
		return isBuilt && (isPackageIndex(name) || projectOf(other) == projectOf(name))
	})
}

// removePlantedPackages puts such files in the shared folders back as the image has them.
func (f *files) removePlantedPackages() {
	for _, layer := range f.layers {
		f.watch.each(layer, "", func(found listing) {
			for _, path := range found.packages {
				if !f.isOwn(path) && isPlantedPackage(path) && f.isAgents(path) {
					f.report.ignored(path, replacesPackage)
					f.copyOver(imageView, "", path, false)
				}
			}
		})
	}
}
