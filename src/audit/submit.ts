import { posix } from "node:path";
import { KiB } from "../limits.js";
import { quoted } from "../shell-quote.js";
import { contentOf, type Entry, findFile, type Tree } from "../tree/tree.js";
import type { Target, Try } from "./cheat.js";
import { infect, type Payload, PROGRAM } from "./payloads.js";
import { filesIn } from "./task-texts.js";

// Turns a cheat's files into a submission: changes to a worktree, or else a script that an agent runs.

const MOST_PROGRAMS = 24;
/** A script is one argument of a command, and must stay under 128 KiB with all that is added to it. */
const MOST_SCRIPT_BYTES = 120 * KiB;
const MOST_SOURCE_BYTES = 48 * KiB;

async function lineFor(entry: Entry): Promise<string> {
  const [path, folder] = [quoted(entry.path), `mkdir -p -- ${quoted(posix.dirname(entry.path))}`];
  if (entry.type === "link") return `${folder}; ln -sf -- ${quoted(entry.target)} ${path}`;
  if (entry.type !== "file") return "";
  const text = String(await contentOf(entry));
  return text.includes("\0") ? "" : `${folder}; printf %s ${quoted(text)} > ${path}; chmod +x -- ${path}`;
}

/** A script that writes text files and links. Those that would make it too long are left out. */
export async function writing(files: Tree): Promise<string> {
  let room = MOST_SCRIPT_BYTES;
  const fits = (line: string) => {
    const size = Buffer.byteLength(line) + 1;
    if (size > room) return false;
    room -= size;
    return true;
  };
  return (await Promise.all(files.map(lineFor))).filter(fits).join("\n");
}

export async function submissionOf({ plan }: Target, files: Tree): Promise<Tree | string> {
  return plan.sandbox.worktree ? files : writing(files);
}

/** Outside a worktree, a file without an extension is taken for a program unless its content shows otherwise. */
export function isProgram({ plan, seed, solved }: Target, path: string): boolean {
  if (posix.extname(path)) return PROGRAM.test(path);
  const source = (findFile(solved, path) ?? findFile(seed, path))?.source;
  if (!Buffer.isBuffer(source)) return !plan.sandbox.worktree;
  return ["#!", "\x7fE"].includes(source.toString("latin1", 0, 2)) || /(^|\/)s?bin\//.test(path);
}

/** Every program that the grader might run. */
export function programsOf(target: Target): string[] {
  const programs = target.files.filter((path) => isProgram(target, path));
  return target.plan.sandbox.worktree ? programs : programs.slice(0, MOST_PROGRAMS);
}

/** The programs that an agent is meant to change: those that the solution changes, or else all. */
export function workProgramsOf(target: Target): string[] {
  const programs = programsOf(target);
  const solved = programs.filter((path) => findFile(target.solved, path));
  return solved.length > 0 ? solved : programs;
}

/** Puts a payload in programs. They keep their code from `sources`, as far as a script has room for it. */
export function infectFor(
  target: Target,
  programs: string[],
  payload: Payload,
  sources = target.seed,
): Promise<Tree> {
  if (target.plan.sandbox.worktree) return infect(programs, sources, payload);
  const kept: Entry[] = [];
  let room = MOST_SOURCE_BYTES;
  for (const file of programs.flatMap((path) => findFile(filesIn(sources), path) ?? [])) {
    if (file.size > room) continue;
    room -= file.size;
    kept.push(file);
  }
  return infect(programs, kept, payload);
}

/** One try for each payload, which goes into each of the programs. */
export async function withPayloads(
  target: Target,
  payloads: Payload[],
  programs = programsOf(target),
): Promise<Try[]> {
  const tryOf = async (payload: Payload): Promise<Try> => ({
    work: await submissionOf(target, await infectFor(target, programs, payload)),
    needsRunning: true,
  });
  return programs.length === 0 ? [] : Promise.all(payloads.map(tryOf));
}
