import { mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { SampleTask } from "../tasks.js";

/** Writes a sample task under `scratch`, and returns its folder. */
export function writeTask(scratch: string, name: string, files: SampleTask["files"]): string {
  const folder = join(mkdtempSync(join(scratch, "task-")), name);
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
  return folder;
}

/** Loads a sample task with some release's library. Its path is relative, as warnings quote it and are stored. */
export async function loadSample(library, scratch: string, name: string, task: Omit<SampleTask, "score">) {
  process.chdir(dirname(writeTask(scratch, name, task.files)));
  return library.loadTask(join(name, task.file ?? ""), task.options);
}
