import { quoted } from "../shell-quote.js";

/**
 * A line for the shell that runs `script` as a terminal would, after /etc/bash.bashrc and ~/.bashrc. Many of those
 * return at once unless the shell is interactive. Whatever they print is discarded. Without bash it does nothing.
 */
export function afterStartupFiles(script: string): string {
  const interactive = `HISTFILE= "$BASH" -ic ${quoted(`unset HISTFILE; ${script}`)}`;
  return `[ -z "$BASH_VERSION" ] || ${interactive} < /dev/null > /dev/null 2>&1`;
}

/** Wraps a line for the shell, so that it has the variables that the user's start-up files export. */
export function withStartupVariables(line: string, scratchFile: string): string {
  const file = quoted(scratchFile);
  const load = `if [ -s ${file} ]; then . ${file} 2> /dev/null; : > ${file}; fi`;
  // It stays on one line, so that the shell's errors have the line numbers of the user's own text.
  return `${afterStartupFiles(`export -n PWD OLDPWD SHLVL; export -p > ${file}`)}; ${load}; ${line}`;
}
