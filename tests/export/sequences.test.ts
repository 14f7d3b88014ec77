import fc from "fast-check";
import { expect, test } from "vitest";
import { sequencesOf } from "../../src/export/sequences.js";
import { trajectoryOf } from "../../src/store/trajectory.js";

const reply = (promptTokenIds, tokenIds, more = {}) => ({
  ...{ role: "assistant", promptTokenIds, tokenIds },
  logprobs: tokenIds?.map((id) => ({ token: "", logprob: -id })),
  ...more,
});

test("turns join where each prompt extends the last, and a prompt that was rendered differently starts a sequence", () => {
  const { sequences } = sequencesOf({
    steps: [reply([1], [2]), reply([1, 2, 3], [4]), reply([1, 9, 3, 4], [5])],
  });
  expect(sequences).toEqual([
    { tokenIds: [1, 2, 3, 4], lossMask: [0, 1, 0, 1], logprobs: [0, -2, 0, -4] },
    { tokenIds: [1, 9, 3, 4, 5], lossMask: [0, 0, 0, 0, 1], logprobs: [0, 0, 0, 0, -5] },
  ]);
});

test("a reply with missing ids is left out with its reason, and is only context for later ones", () => {
  const partial = reply([1], [2], { usage: { input: 1, output: 2 } });
  const steps = [
    partial,
    reply(undefined, [2]),
    reply([1], undefined),
    reply([1], [2], { logprobs: [] }),
    reply([1, 7, 2], [3]),
  ];
  const { sequences, missing } = sequencesOf({ steps });
  expect([sequences.map(({ lossMask }) => lossMask), new Set(missing).size]).toEqual([[[0, 0, 0, 1]], 4]);
});

test("each sampled token is exported once, after exactly the tokens that the model saw", () => {
  const ids = fc.array(fc.integer({ min: 1, max: 2 }), { minLength: 1, maxLength: 3 });
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(), ids, ids)), (turns) => {
      const histories = [[]];
      const steps = turns.map(([pick, given, sampled]) => {
        const prompt = [...histories[pick % histories.length], ...given];
        histories.push([...prompt, ...sampled]);
        return reply(prompt, sampled);
      });
      const seen = steps.flatMap(({ promptTokenIds, tokenIds }) =>
        tokenIds.map((_, at) => String([...promptTokenIds, ...tokenIds.slice(0, at + 1)])),
      );
      const exported = sequencesOf({ steps }).sequences.flatMap(({ tokenIds, lossMask, logprobs }) => {
        expect(logprobs).toEqual(tokenIds.map((id, at) => (lossMask[at] ? -id : 0)));
        return lossMask.flatMap((bit, at) => (bit ? String(tokenIds.slice(0, at + 1)) : []));
      });
      expect(exported.sort()).toEqual(seen.sort());
    }),
  );
});

test("a trajectory says which tools each reply had, once they have changed", () => {
  const event = (type, data) => ({ type, data: { span: "main", ...data } });
  const [offer, said] = [
    (name) => event("agent.tools", { tools: [{ name }] }),
    event("agent.step", { role: "assistant" }),
  ];
  const { steps } = trajectoryOf([offer("a"), said, said, offer("b"), said]);
  expect(steps.map(({ tools }) => tools)).toEqual([[{ name: "a" }], undefined, [{ name: "b" }]]);
});
