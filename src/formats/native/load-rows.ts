import { realpath } from "node:fs/promises";
import { isAbsolute, posix, relative } from "node:path";
import { ProctorError } from "../../errors.js";
import { leavesOf } from "../../task/check.js";
import type { ConfigFile } from "../../task/config-file.js";
import { isRowsFile, openRows } from "../../task/rows/read-rows.js";
import type { Rows } from "../../task/rows/row.js";
import { fieldsIn } from "../../task/rows/template.js";
import type { TaskFiles } from "../../task/task-files.js";
import { hashFile } from "../../tree/scan-folder.js";
import { findFile, isWithin } from "../../tree/tree.js";
import { permittedPath, type TaskLocation } from "./outside-folders.js";

export interface LoadedRows {
  rows: Rows;
  /** Where the file is in the task's folder, so that it can be kept from the agent. */
  path: string;
  /** The hash of a file that is not among the task's own. */
  hash?: string;
}

const refuse = ({ about }: ConfigFile, field: string[], problem: string) =>
  new ProctorError("bad_task", about(field, problem));

async function findRows(files: TaskFiles, file: ConfigFile, given: string, where: TaskLocation) {
  const path = posix.normalize(given);
  const own = findFile(files.tree, path);
  if (own) return { name: files.nameOf(path), content: own.source, path };
  const isLinked = files.tree.some((entry) => entry.type === "link" && isWithin(path, entry.path));
  if (!isLinked && !isAbsolute(path) && !isWithin(path, "..")) {
    const others = files.tree.filter((entry) => entry.type === "file" && isRowsFile(entry.path)).slice(0, 5);
    const hint = others.length > 0 ? ` It has ${others.map((entry) => entry.path).join(", ")}.` : "";
    throw refuse(file, ["rows", "file"], `names ${path}, which is not in the task's folder.${hint}`);
  }
  // A link's target could be any file of the task, and would not be known to be private.
  if (isLinked) throw refuse(file, ["rows", "file"], `names ${path}, which is a link. Name the file itself.`);
  const real = await permittedPath(path, ["rows", "file"], file, where, "file");
  return {
    name: path,
    content: real,
    path: relative(await realpath(where.folder), real),
    hash: await hashFile(real),
  };
}

/** A field must never become part of a command, where it could run as code. */
function refuseFieldsInCommands(file: ConfigFile, fields: readonly string[]): void {
  const { grader, workspace } = file.config;
  const commands: [string[], (string | undefined)[]][] = [
    [["grader", "command"], [grader.command]],
    [["grader", "checks"], leavesOf(grader.checks ?? []).flatMap(({ bash, file, cwd }) => [bash, file, cwd])],
    [["grader", "setup"], grader.setup],
    [["grader", "args"], [JSON.stringify(grader.args)]],
    [["workspace", "setup"], workspace.setup],
  ];
  for (const [field, lines] of commands) {
    const used = lines
      .flatMap((line) => fieldsIn(line ?? ""))
      .find((name) => fields.includes(name.split(".")[0] as string));
    if (used)
      throw refuse(
        file,
        field,
        `has {{${used}}}, but a field is never put into a command, a path or an argument. A grader reads the row as JSON from the file $PROCTOR_ROW.`,
      );
  }
}

/** Finds and checks the rows of a task.yaml, if it has any. */
export async function loadRows(
  files: TaskFiles,
  file: ConfigFile,
  prompt: string,
  where: TaskLocation,
): Promise<LoadedRows | undefined> {
  const { config } = file;
  if (!config.rows) {
    const field = leavesOf(config.grader.checks ?? []).find(
      ({ numeric_match: expected }) => typeof expected === "string",
    );
    if (field)
      throw refuse(file, ["grader", "checks"], `has ${field.numeric_match}, but the task has no rows.`);
    return undefined;
  }
  if (config.grader.scenario)
    throw refuse(
      file,
      ["rows"],
      "cannot be used with grader.scenario. List the scenario's tasks in a HUD file instead.",
    );
  if (!isRowsFile(config.rows.file))
    throw refuse(file, ["rows", "file"], "must end in .jsonl, .csv, .tsv or .parquet.");
  const { name, content, ...found } = await findRows(files, file, config.rows.file, where);
  if (config.grader.expose.some((root) => isWithin(found.path, root)))
    throw refuse(file, ["grader", "expose"], "holds the rows, which submitted code must not read.");
  const rows = await openRows({ name, content }, { prompt, config }, config.rows);
  refuseFieldsInCommands(file, rows.fields);
  if (fieldsIn(prompt).length === 0 && !config.rows.files)
    file.warnings.push(
      file.about(
        ["task", "description"],
        "uses no field, so every row has the same prompt. Write a field as {{name}}.",
      ),
    );
  return { rows, ...found };
}
