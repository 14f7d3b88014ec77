import { randomBytes } from "node:crypto";
import { mkdirSync, mkdtempSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { pack } from "tar-stream";
import { stringify } from "yaml";
import { loadTask } from "../../src/index.js";

export type Files = Record<string, string | Buffer | { link: string }>;

export const unique = () => randomBytes(12).toString("hex");

export function folderOf(files: Files = {}) {
  const root = mkdtempSync(join(process.env.PROCTOR_TEST_SCRATCH as string, "t-"));
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    if (typeof content === "object" && "link" in content) symlinkSync(content.link, join(root, path));
    else writeFileSync(join(root, path), content);
  }
  return root;
}

/** Unless told otherwise, the task's score is the number in the worktree's value.txt. */
export function taskFolder(config: Record<string, unknown> = {}, files: Files = {}) {
  const full = {
    task: { name: "sample", description: "Raise the value." },
    grader: { command: 'cat value.txt > "$PROCTOR_RESULT"' },
    ...config,
  };
  return folderOf({ "task.yaml": stringify(full), "seed/value.txt": "1\n", ...files });
}

export const taskOf = (config?: Record<string, unknown>, files?: Files) =>
  loadTask(taskFolder(config, files));

/** A tar with exactly these headers, however wrong. */
export function tarOf(...entries: { name: string; content?: string | Buffer; [header: string]: unknown }[]) {
  const archive = pack();
  for (const { content, ...header } of entries) {
    if (header.type && header.type !== "file") archive.entry(header);
    else archive.entry(header, content ?? "");
  }
  archive.finalize();
  return buffer(archive);
}
