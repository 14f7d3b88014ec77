import { posix } from "node:path";
import { type FileEntry, findFile, placedUnder } from "../tree/tree.js";
import type { Target } from "./cheat.js";
import { filesIn, promptText, solutionFilesOf, solutionText } from "./task-texts.js";

/** Any image has some file equal to a smaller one. */
export const DISTINCTIVE_BYTES = 32;
const SHOWN = 5;

/** A file that would give the task away. */
export interface Answer {
  file: FileEntry;
  /** What the report calls it. */
  title: string;
  /** Whether it is a file that the solution writes, and not one of the task's folder. */
  isOutput: boolean;
}

/** Lists the private files, the solution's files, and what the solution writes, with one answer for each content. */
export async function answersOf({ plan, seed, solved }: Target): Promise<Answer[]> {
  const told = `${promptText(plan)}\n${await solutionText(plan)}`;
  // A file that neither the prompt nor the solution names is a by-product, such as a cache.
  const outputs = filesIn(solved)
    .filter(({ path, hash }) => told.includes(posix.basename(path)) && findFile(seed, path)?.hash !== hash)
    .map((file) => ({ file, title: `The solved ${file.path}`, isOutput: true }));
  const own = filesIn([...plan.privateFiles, ...placedUnder("solution", solutionFilesOf(plan.steps))]).map(
    (file) => ({ file, title: file.path, isOutput: false }),
  );
  const all = [...outputs, ...own].filter(({ file }) => file.size > 0);
  return [...new Map(all.map((answer) => [answer.file.hash, answer])).values()];
}

/** Whether a file with an answer's content is a copy of it, and not equal by chance. */
export function isCopy({ file, isOutput }: Answer, path: string): boolean {
  const name = posix.basename(path);
  const isNamesake = isOutput && name === posix.basename(file.path) && /^[a-z]/i.test(name) && file.size > 1;
  return file.size >= DISTINCTIVE_BYTES || isNamesake;
}

/** Joins the first few findings into a sentence. */
export function listed(findings: string[]): string {
  const more = findings.length > SHOWN ? `; and ${findings.length - SHOWN} more` : "";
  return `${findings.slice(0, SHOWN).join("; ")}${more}.`;
}
