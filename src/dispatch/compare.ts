import { hash } from "node:crypto";
import { z } from "zod";
import { codeOf, ProctorError } from "../errors.js";
import type { Store } from "../store/store.js";
import { rowName } from "../task/rows/choose-row.js";
import { RowReader } from "../task/rows/stored-rows.js";
import { countScores } from "./counted-scores.js";
import type { RunSpec } from "./run-spec.js";
import { byTask, meanOf, standardErrorOf } from "./summary.js";

const Side = z.object({
  run: z.string(),
  mean: z.number().describe("The mean of its means on the paired tasks."),
  unpaired: z
    .int()
    .describe("How many of its tasks are left out, because one of the runs has no score for them."),
});

export const Comparison = z.object({
  difference: z.number().describe("The mean over the paired tasks of B less A."),
  standardError: z.number().nullable().describe("Of that difference. It is null for a single task."),
  changedRows: z.int().describe("How many paired rows have other fields in B than in A."),
  a: Side,
  b: Side,
  tasks: z
    .array(z.object({ task: z.string(), a: z.number(), b: z.number(), difference: z.number() }))
    .describe("The paired tasks with their means, those that changed most first."),
});
export type Comparison = z.output<typeof Comparison>;

/** For each task of a run by name, the values that count in its mean. */
async function valuesOf({ runs, backlog }: Store, id: string): Promise<Map<string, number[]>> {
  const { spec } = await runs.find<RunSpec>(id);
  const values = new Map<string, number[]>();
  for await (const tasks of byTask(backlog.briefs(id)))
    for (const { task, value } of tasks.flatMap((ofTask) => countScores(ofTask, spec))) {
      if (!values.has(task)) values.set(task, []);
      if (value !== null) values.get(task)?.push(value);
    }
  return values;
}

/** The name and a hash of each row that a run stored. */
async function* rowsOf({ runs, trees }: Store, id: string): AsyncGenerator<[string, string]> {
  for (const { name, rows } of (await runs.find<RunSpec>(id)).spec.tasks)
    for await (const batch of rows ? new RowReader(trees, rows).read() : [])
      for (const row of batch) yield [rowName(name, row.id), hash("sha1", row.json, "base64")];
}

/** A row without an id is named by its position, so an edited file can pair different questions. */
async function countChangedRows(store: Store, a: string, b: string, paired: Set<string>): Promise<number> {
  const before = new Map<string, string>();
  for await (const [name, content] of rowsOf(store, a)) if (paired.has(name)) before.set(name, content);
  let count = 0;
  for await (const [name, content] of rowsOf(store, b))
    if ((before.get(name) ?? content) !== content) count++;
  return count;
}

export async function compareRuns(store: Store, a: string, b: string): Promise<Comparison> {
  const [before, after] = [await valuesOf(store, a), await valuesOf(store, b)];
  const tasks = [...before].flatMap(([task, values]) => {
    const others = after.get(task);
    if (values.length === 0 || !others?.length) return [];
    // Sorted, so that the same scores in another order differ by exactly 0.
    const [one, other] = [values, others].map((list) => meanOf(list.sort((x, y) => x - y))) as [
      number,
      number,
    ];
    return { task, a: one, b: other, difference: other - one };
  });
  if (tasks.length === 0) {
    const isShared = [...before.keys()].some((task) => after.has(task));
    throw new ProctorError(
      "bad_request",
      `The runs ${a} and ${b} have ${isShared ? "no task with a score in both" : "no task of the same name"}, so there is nothing to compare.`,
    );
  }
  const sideOf = (run: string, side: "a" | "b", { size }: Map<string, number[]>) => ({
    run,
    mean: meanOf(tasks.map((each) => each[side])),
    unpaired: size - tasks.length,
  });
  const differences = tasks.map(({ difference }) => difference);
  return {
    difference: meanOf(differences),
    standardError: standardErrorOf(differences),
    // `proctor gc` may have removed the rows, and the scores can be compared without them.
    changedRows: await countChangedRows(store, a, b, new Set(tasks.map(({ task }) => task))).catch((error) =>
      codeOf(error) === "not_found" ? 0 : Promise.reject(error),
    ),
    a: sideOf(a, "a", before),
    b: sideOf(b, "b", after),
    tasks: tasks.sort((x, y) => Math.abs(y.difference) - Math.abs(x.difference)),
  };
}
