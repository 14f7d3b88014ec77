import { expect, test } from "vitest";
import { ProctorClient } from "../../src/client/index.js";
import { openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { rowsFolder } from "../support/rows.js";

const { proctor } = await openProctor();
const { url } = await openApi(proctor);
const admin = new ProctorClient({ url, token: "secret" });
const clientOf = async (name: string) =>
  new ProctorClient({ url, token: (await admin.tokens.create({ name })).token });

test("a client grades, runs, regrades and compares rows, and another token reaches none of it", async () => {
  const [ann, bob] = [await clientOf("ann"), await clientOf("bob")];
  const task = await ann.uploadTask(rowsFolder());
  expect([task.rows, (await ann.grade(task, { row: "c", answer: "6" })).score]).toEqual([3, 1]);
  const first = await ann.run({ tasks: [task], agent: "none", limit: 2 });
  const second = await ann.runs.result(await ann.runs.regrade(first.id));
  expect([second.summary.scored, (await ann.runs.compare(first.id, second.id)).difference]).toEqual([2, 0]);

  const own = await bob.run({
    tasks: [await bob.uploadTask(rowsFolder({ agents: { timeout: 5 } }))],
    agent: "none",
  });
  const tries = [
    bob.grade(task, { row: "c" }),
    bob.runs.regrade(first.id),
    bob.runs.regrade(own.id, { tasks: [task] }),
    bob.runs.compare(own.id, first.id),
    bob.runs.compare(first.id, own.id),
  ];
  expect(await Promise.allSettled(tries)).toMatchObject(tries.map(() => ({ reason: { code: "not_found" } })));
});

test("variants that nest too deep, or are too many, are refused by name", async () => {
  const { id } = await admin.uploadTask(rowsFolder());
  const post = async (variants: string) => {
    const body = `{"tasks":["${id}"],"agent":"none","variants":${variants}}`;
    const reply = await fetch(`${url}/v1/runs`, {
      method: "POST",
      headers: { authorization: "Bearer secret" },
      body,
    });
    return `${reply.status} ${(await reply.json()).error.message}`;
  };
  const nested = (depth: number) => `{"a":${"[".repeat(depth)}${"]".repeat(depth)}}`;
  expect(await post(nested(50))).toBe("413 The variants may nest 32 deep at most.");
  expect(await post(nested(4_000_000))).toBe("413 The request nests more than 128 deep.");
  const many = Object.fromEntries([..."abcdefghij"].map((key) => [key, [..."0123456789"]]));
  expect(await post(JSON.stringify(many))).toMatch(/^413 A run has at most/);
});
