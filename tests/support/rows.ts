import { stringify } from "yaml";
import { type Files, folderOf } from "./folders.js";

export const jsonl = (...rows: object[]) => rows.map((row) => `${JSON.stringify(row)}\n`).join("");

export const SUMS = jsonl(
  { id: "a", question: "1+1", answer: 2 },
  { id: "b", question: "2+2", answer: 4 },
  { id: "c", question: "3+3", answer: 6 },
);

export const rowsYaml = (config: object = {}) =>
  stringify({
    task: { name: "sums", description: "What is {{question}}?" },
    rows: { file: "rows.jsonl", id: "id" },
    grader: { checks: [{ numeric_match: "{{answer}}" }] },
    ...config,
  });

/** A folder with three sums as rows, unless told otherwise. */
export const rowsFolder = (config: object = {}, files: Files = {}) =>
  folderOf({ "task.yaml": rowsYaml(config), "rows.jsonl": SUMS, ...files });
