import fc from "fast-check";
import { expect, test } from "vitest";
import { Layout } from "../../src/dispatch/layout.js";
import { rolloutsOf } from "../../src/dispatch/run-spec.js";

const small = fc.integer({ min: 1, max: 4 });
const plans = fc
  .tuple(
    fc.array(fc.tuple(small, fc.option(small, { nil: undefined })), { minLength: 1, maxLength: 4 }),
    small,
    small,
  )
  .map(([sizes, count, repeat]) => {
    const tasks = sizes.map(([count, rows], id) => ({
      task: { id: String(id), name: "t", config: { agents: { count } } },
      rowIds: rows && Array.from({ length: rows }, (_, row) => String(row)),
    }));
    const variants = Array.from({ length: count }, (_, n) => ({ n }));
    const stored = tasks.map(({ task, rowIds }) => ({
      id: task.id,
      kept: { rest: task },
      rows: rowIds && { count: rowIds.length },
    }));
    return {
      rollouts: [...rolloutsOf(tasks, { variants, repeat })],
      layout: new Layout({ tasks: stored, variants, repeat }),
    };
  });

test("every rollout is found in the team, task, row and variant that the plan gave it", () => {
  fc.assert(
    fc.property(plans, ({ rollouts, layout }) => {
      for (const [index, { task, taskId, variant, group }] of rollouts.entries()) {
        const place = layout.at(index);
        const groupStart = rollouts.findIndex((other) => other.group === group);
        expect(place).toMatchObject({ task: { id: taskId }, variant, groupStart });
        expect(task).toBe(place.task.rows ? `t/${place.indexes.row}` : "t");
        expect(place.position).toBe(groupStart + place.size * Math.floor((index - groupStart) / place.size));
      }
    }),
    { numRuns: 30 },
  );
});

test("the window is the longest row of open teams that fits, and never empty", () => {
  fc.assert(
    fc.property(
      plans,
      fc.infiniteStream(fc.boolean()),
      fc.integer({ min: 1, max: 12 }),
      ({ rollouts, layout }, isOpen, room) => {
        const open = [...rollouts.keys()].filter(() => isOpen.next().value);
        const teams = [...new Set(open.map((position) => layout.at(position).position))];
        const fits = (team) => open.filter((position) => layout.at(position).position <= team).length <= room;
        expect(layout.window(open.slice(0, room + 1), room)).toEqual(
          teams.filter((team, n) => n === 0 || fits(team)),
        );
      },
    ),
  );
});
