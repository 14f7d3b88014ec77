import { setImmediate as turn } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Admission, roomForSandboxes, shareOf } from "../../src/dispatch/admission.js";
import { DIRECT_PIDS_EACH } from "../../src/sandbox/backends/direct/index.js";
import { taskOf } from "../support/folders.js";

const machine = { cpus: 64, memory: 100 * 2 ** 30, pids: 32_768 };

test.each([
  [{ cpus: 32 }, 8],
  [{ memory: "20g" }, 4],
  [{ memory: "10g", tools: [{ image: "a", memory: "30g" }] }, 2],
  [{ pids: 5000 }, 5],
  [{ memory: "999g" }, 1],
])("with %j, %d rollouts fit", async (environment, count) => {
  expect(Math.floor(1 / shareOf(await taskOf({ environment }), machine))).toBe(count);
});

test("idle sandboxes are bounded by pids", () => {
  expect([machine, { pids: 4096 }].map((each) => roomForSandboxes(each, 22))).toEqual([1191, 148]);
  expect(roomForSandboxes(machine, DIRECT_PIDS_EACH)).toBe(3084);
});

test("whatever the runs ask for, all get through and the machine is never over full", () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.array(fc.integer({ min: 1, max: 10 }), { maxLength: 6 }), { maxLength: 4 }),
      async (runs) => {
        const admission = new Admission();
        let [load, most, done] = [0, 0, 0];
        const feed = async (tenths: number[]) => {
          const [lane, underWay] = [{ load: 0 }, []];
          for (const share of tenths) {
            const release = await admission.admit(lane, share / 10, new AbortController().signal);
            load += share;
            most = Math.max(most, load);
            underWay.push(
              turn().then(() => {
                load -= share;
                done++;
                release();
              }),
            );
          }
          await Promise.all(underWay);
        };
        await Promise.all(runs.map(feed));
        expect([done, most <= 10]).toEqual([runs.flat().length, true]);
      },
    ),
  ));
