import fc from "fast-check";
import { expect, test } from "vitest";
import { rolloutsOf } from "../../src/dispatch/run-spec.js";
import { Layout } from "../../src/fleet/layout.js";

const small = fc.integer({ min: 1, max: 4 });
const plans = fc
  .tuple(fc.array(small, { minLength: 1, maxLength: 6 }), small, small)
  .map(([sizes, count, repeat]) => {
    const tasks = sizes.map((count, id) => ({ id: String(id), config: { agents: { count } } }));
    const variants = Array.from({ length: count }, (_, n) => ({ n }));
    return {
      rollouts: rolloutsOf(
        tasks.flatMap((task) => variants.map((variant) => ({ task, variant }))),
        repeat,
      ),
      layout: new Layout({ tasks: tasks.map((rest) => ({ id: rest.id, kept: { rest } })), variants, repeat }),
    };
  });

test("every rollout is found in the team, task and variant that the plan gave it", () => {
  fc.assert(
    fc.property(plans, ({ rollouts, layout }) => {
      for (const [index, { taskId, variant, group }] of rollouts.entries()) {
        const place = layout.at(index);
        const groupStart = rollouts.findIndex((other) => other.group === group);
        expect(place).toMatchObject({ task: { id: taskId }, variant, groupStart });
        expect(place.position).toBe(groupStart + place.size * Math.floor((index - groupStart) / place.size));
      }
    }),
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
