import pLimit from "p-limit";
import { KiB } from "../../limits.js";
import { newId } from "../../new-id.js";
import { type ExecResult, limitsHit } from "../../sandbox/command.js";
import type { Sandbox } from "../../sandbox/sandbox.js";
import { afterStartupFiles } from "../../sandbox/startup-files.js";
import { quoted } from "../../shell-quote.js";

export interface ShellOptions {
  /** The programs that may be run, each as one plain command. Without this or `approve`, all may. */
  allow?: readonly string[];
  /** Decides on each command that `allow` does not cover. */
  approve?(command: string): boolean | Promise<boolean>;
}

/** Of each of stdout and stderr, for a model to read. */
export const SHOWN_BYTES = 32 * KiB;

/** Bash's own variables, which it must set afresh. */
const BUILT_IN =
  "BASH*|_|__proctor*|EPOCH*|UID|EUID|PPID|*RANDOM|SECONDS|LINENO|SHLVL|SHELLOPTS|PIPESTATUS|FUNCNAME|GROUPS|DIRSTACK|HISTCMD|COMP_*|PWD";

/** Defines the function that prints a shell's folder, variables and functions as a script. */
const SAVE = `__proctor_save() {
  set +eux
  if [ -n "$BASH_VERSION" ]; then
    printf 'cd -- %q\\n' "$PWD"
    IFS=' '
    for __proctor_name in $__proctor_inherited; do [ -v "$__proctor_name" ] || echo "unset $__proctor_name"; done
    __proctor_names=
    for __proctor_name in $(compgen -v | { mapfile -t; echo "\${MAPFILE[*]}"; }); do
      case $__proctor_name in ${BUILT_IN}|IFS) ;; *) __proctor_names+=" $__proctor_name";; esac
    done
    declare -p $__proctor_names; declare -f
  else
    export __proctor_folder="$PWD"; export -p; echo 'cd "$__proctor_folder"'
  fi
}
[ -z "$BASH_VERSION" ] || __proctor_inherited=$(compgen -e | { mapfile -t; echo "\${MAPFILE[*]}"; })`;

/**
 * Each command is a shell of its own, which starts from what the last one left in a file. So `exit`, a timeout
 * or a command that reads stdin cannot block the next. The first starts from the user's start-up files.
 */
const wrapper = (state: string, folder: string) => `__proctor_command=$PROCTOR_COMMAND; unset PROCTOR_COMMAND
cd -- ${quoted(folder)} 2>/dev/null
${SAVE}
[ -f ${state} ] || { : > ${state}; ${afterStartupFiles(`${SAVE}\nunset PS1 PS2 PROMPT_COMMAND; __proctor_save > ${state}`)}; } 2>/dev/null
[ ! -f ${state} ] || . ${state} 2>/dev/null
trap '{ __proctor_save > ${state}; } 2>/dev/null' EXIT
eval "$__proctor_command"`;

/** Whether a line runs one of these programs and nothing else. What the program can itself start is not judged. */
export function isAllowed(command: string, allow: readonly string[]): boolean {
  const unquoted = command.trim().replace(/'[^']*'|"[^"$`\\]*"/g, "_");
  return /^[^;&|<>$`\\(){}'"\n\r]*$/.test(unquoted) && allow.includes(command.trim().split(/[ \t]/)[0] ?? "");
}

export function describeExit(ran: ExecResult, timeout: number): string {
  const ending = ran.timedOut
    ? `[ended after ${timeout} s]`
    : ran.exitCode
      ? `[exit code ${ran.exitCode}]`
      : "";
  const parts = [ran.stdout, ran.stderr && `[stderr]\n${ran.stderr}`, ending + limitsHit(ran)].filter(
    Boolean,
  );
  return (
    parts.reduce((all, part) => (all === "" || all.endsWith("\n") ? all + part : `${all}\n${part}`), "") ||
    "[no output]"
  );
}

/** A shell that keeps its folder, variables and functions from one command to the next. */
export class KeptShell {
  readonly #state = `/tmp/.${newId("shell")}`;
  readonly #inTurn = pLimit(1);

  constructor(
    private readonly sandbox: Sandbox,
    private readonly options: ShellOptions,
  ) {}

  async permits(command: string): Promise<boolean> {
    const { allow, approve } = this.options;
    return (!allow && !approve) || isAllowed(command, allow ?? []) || (await approve?.(command)) === true;
  }

  run(command: string, timeout: number, signal: AbortSignal): Promise<ExecResult> {
    return this.#inTurn(() =>
      this.sandbox.exec(wrapper(this.#state, this.sandbox.cwd), {
        // The agent may have removed the working folder, and a command cannot start in one that is missing.
        cwd: "/",
        env: { PROCTOR_COMMAND: command },
        timeout,
        keep: SHOWN_BYTES,
        signal,
      }),
    );
  }
}
