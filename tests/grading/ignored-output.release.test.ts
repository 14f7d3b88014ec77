import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";

const { play } = await openProctor();

test("the grader gets ignored output that has more files than a submission may", async () => {
  const counting = await taskOf(
    { grader: { command: 'ls many | wc -l > "$PROCTOR_RESULT"' } },
    { "seed/.gitignore": "many/\n" },
  );
  const rollout = await play(counting, { command: "mkdir many; cd many; seq 20001 | xargs touch" });
  expect(rollout.score).toBe(20_001);
});
