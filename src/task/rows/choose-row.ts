import { ProctorError } from "../../errors.js";
import type { Task } from "../task.js";
import { type RawRow, type Rows, rowOf } from "./row.js";

export const rowName = (task: string, id: string): string => `${task}/${id}`;

/** The task that one row stands for. It has the id of the whole, so that all rows share their images. */
export function withRow({ rows: _, ...task }: Task, raw: RawRow): Task {
  const row = rowOf(task, raw);
  return { ...task, name: rowName(task.name, row.id), prompt: row.prompt, row };
}

/** A trainer asks for row after row, so the first search keeps them all. */
const indexes = new WeakMap<Rows, Promise<Map<string, RawRow>>>();

async function indexOf(rows: Rows): Promise<Map<string, RawRow>> {
  const index = new Map<string, RawRow>();
  for await (const batch of rows.read()) for (const row of batch) index.set(row.id, row);
  return index;
}

/** The task of the row with this id. A task that has rows needs one, and any other task must not get one. */
export async function chooseRow(task: Task, id: string | number | undefined): Promise<Task> {
  const { rows, name } = task;
  if (!rows && id === undefined) return task;
  if (!rows) throw new ProctorError("bad_request", `The task ${name} has no rows, so it has no row ${id}.`);
  if (id === undefined)
    throw new ProctorError(
      "bad_request",
      `The task ${name} has ${rows.count} rows. Choose one with --row, or with the field row.`,
    );
  const index = indexes.get(rows) ?? indexOf(rows);
  indexes.set(rows, index);
  const row = (await index).get(String(id));
  if (row) return withRow(task, row);
  const [first] = (await index).keys();
  throw new ProctorError(
    "not_found",
    `The task ${name} has no row ${String(id).slice(0, 200)}. Its first row is ${first}.`,
  );
}

/** The task itself, or the task of its first row if it has rows. */
export async function firstRow(task: Task): Promise<Task> {
  for await (const [row] of task.rows?.read() ?? []) if (row) return withRow(task, row);
  return task;
}

/** Some of a task's rows. `count` stays an upper bound. */
export function someRows(rows: Rows, keeps: (row: RawRow) => boolean, most = rows.count): Rows {
  return {
    count: Math.min(rows.count, most),
    async *read() {
      let left = most;
      for await (const batch of rows.read()) {
        const kept = batch.filter(keeps).slice(0, left);
        left -= kept.length;
        yield kept;
        if (left === 0 && most < rows.count) return;
      }
    },
  };
}

/** The first `limit` of some tasks, where each row counts as one. */
export function firstTasks(tasks: readonly Task[], limit = Number.POSITIVE_INFINITY): Task[] {
  let left = limit;
  return tasks.flatMap((task) => {
    if (left <= 0) return [];
    const kept =
      task.rows && task.rows.count > left ? { ...task, rows: someRows(task.rows, () => true, left) } : task;
    left -= task.rows?.count ?? 1;
    return kept;
  });
}
