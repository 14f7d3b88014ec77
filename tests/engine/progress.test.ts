import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { followProgress } from "../../src/engine/progress.js";

test("a pull's ticks are hidden and its error is read, without the deprecated fields", async () => {
  const records = [
    { id: "layer", status: "Downloading", progressDetail: { current: 1, total: 2 } },
    { id: "layer", status: "Pull complete", progressDetail: {} },
    { errorDetail: { message: "unexpected EOF" } },
  ];
  const lines: string[] = [];
  const stream = Readable.from(records.map((record) => `${JSON.stringify(record)}\n`));
  expect(await followProgress(stream, (line) => lines.push(line))).toMatchObject({ error: "unexpected EOF" });
  expect(lines).toEqual(["layer: Pull complete"]);
});
