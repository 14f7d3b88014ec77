import type { Captured } from "../submission.js";

/** Captures no files, so the grader gets only the agent's answer. It needs no sandbox. */
export async function captureAnswer(_?: object): Promise<Captured> {
  return { changes: [] };
}
