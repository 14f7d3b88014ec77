import { posix } from "node:path";
import type { Image } from "../../image/build-image.js";
import { variablesOf } from "../../image/variables.js";
import { isWithin } from "../../tree/tree.js";

// A sealed grader shares the agent's root, apart from the paths that this file chooses. What runs the tests comes
// from those. Each costs a mount, and exists in the agent's system afterwards, so most are chosen only if a script
// of the tests names the tool that uses them.

export interface OwnPaths {
  /** The paths that the grader has for itself. A folder's ends with a slash. */
  own: string[];
  /** Those that get none of the agent's files. */
  fresh: string[];
  /** Folders inside own ones that hold the agent's work. */
  shared: string[];
  /** Files that a script reads into its shell. */
  sourced: string[];
}

const SYSTEM = ["/usr/", "/bin/", "/sbin/", "/lib/", "/lib64/", "/etc/", "~/.local/"];
const TOOLS: [RegExp, string[]][] = [
  [/\b(apt|apt-get|dpkg)\b/, ["/var/lib/apt/", "/var/lib/dpkg/", "/var/cache/apt/", "/var/cache/debconf/"]],
  [/\bpip[\d.]*\b/, ["~/.cache/pip/", "~/.config/pip/", "~/.pip/"]],
  [/\buvx?\b/, ["~/.cache/uv/", "~/.config/uv/"]],
  [/\bcurl\b/, ["~/.curlrc"]],
  [/\bwget\b/, ["~/.wgetrc"]],
];
const STARTUP_FILE = /\/\.(bashrc|profile|bash_profile)$|\/\.cargo\/env$/;
/** A prefix that holds much else than one set of programs. */
const GENERAL = /^\/(opt|srv|var|home|tmp|mnt|root)?$/;

/** The words that follow each use of a command, without options and their values. */
function operandsOf(script: string, command: RegExp): (string | undefined)[] {
  const uses = script.matchAll(
    new RegExp(`(?:^|[\\s;&|(/])(?:${command.source})(?![\\w./-])([^\\n;&|)<>#]*)`, "g"),
  );
  return [...uses].map(([, rest = ""]) =>
    rest
      .replaceAll(/["']/g, "")
      .replaceAll(/\s(-p|--python|--prompt)\s+\S+/g, "")
      .split(/\s+/)
      .find((word) => word !== "" && !word.startsWith("-")),
  );
}

/** Chooses the paths from the text of the tests' shell scripts. `home` is that of their user, if it is known. */
export function ownPathsOf(scripts: string, image: Pick<Image, "env" | "workdir">, home?: string): OwnPaths {
  const script = scripts.replaceAll(/^\s*#.*$/gm, "").replaceAll(/\\\r?\n/g, " ");
  const { workdir } = image;
  const { PATH = "", LD_LIBRARY_PATH = "", BASH_ENV } = variablesOf(image);
  const resolve = (word: string | undefined): string[] => {
    const path = word?.replace(/^(~|\$HOME|\$\{HOME\})(?=\/)/, home ?? "$").replace(/^\$\{?PWD\}?\//, "");
    // What depends on another variable cannot be known here.
    if (!path || /[$`*?\0]/.test(path) || path.length > 500) return [];
    return [posix.resolve(workdir, path) + (path.endsWith("/") ? "/" : "")];
  };
  const isApart = (folder: string) =>
    !GENERAL.test(folder) &&
    folder !== home &&
    !isWithin(workdir, folder) &&
    !/^\/(dev|proc|sys)\b/.test(folder);

  const sourced = operandsOf(script, /source|(?<=^|[\n;&|(]\s*)\./).flatMap(resolve);
  const usesProject = /\buv\s+(init|add|sync)\b/.test(script);
  const made = [
    ...operandsOf(script, /uv\s+venv|-m\s+(?:venv|virtualenv)/).map((word) => word ?? ".venv"),
    ...(usesProject ? [".venv"] : []),
  ].flatMap(resolve);
  const programFolders = [
    ...PATH.split(":").filter(posix.isAbsolute),
    ...sourced.filter((path) => path.endsWith("/bin/activate")).map(posix.dirname),
    ...[...script.matchAll(/(?<![\w$}/.-])[\w./-]*\/bin(?=\/(python|pytest|pip))/g)].flatMap(([path]) =>
      resolve(path),
    ),
  ];
  const environments = made.map((path) => posix.resolve(path)).filter(isApart);
  const startupFiles = [...sourced.filter((path) => STARTUP_FILE.test(path)), ...resolve(BASH_ENV)];
  const libraryFolders = LD_LIBRARY_PATH.split(":")
    .flatMap(resolve)
    .map((path) => posix.resolve(path));
  const own = [
    ...[...SYSTEM, ...TOOLS.flatMap(([name, paths]) => (name.test(script) ? paths : []))].flatMap(resolve),
    ...[...environments, ...[...programFolders.map(posix.dirname), ...libraryFolders].filter(isApart)].map(
      (folder) => `${folder}/`,
    ),
    ...startupFiles,
  ];
  const isInsideOwn =
    own.some((path) => workdir.startsWith(path)) && !/^\/usr\/(local|s?bin|lib)$/.test(workdir);
  return {
    own: [...new Set(own)],
    fresh: [...environments, ...startupFiles],
    shared: isInsideOwn ? [workdir] : [],
    sourced,
  };
}
