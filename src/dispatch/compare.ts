import { z } from "zod";
import { ProctorError } from "../errors.js";
import type { Store } from "../store/store.js";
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
    a: sideOf(a, "a", before),
    b: sideOf(b, "b", after),
    tasks: tasks.sort((x, y) => Math.abs(y.difference) - Math.abs(x.difference)),
  };
}
