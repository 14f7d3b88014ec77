import { expect, test } from "vitest";
import { asRoot, onEachBackend } from "../../support/backends.js";
import { taskOf } from "../../support/folders.js";

onEachBackend(({ proctor, play }) => {
  test("a seed has the same owners, modes and times, whichever backend lays it", async () => {
    const files = { "seed/inner/deep/file": "text", "seed/link": { link: "inner" } };
    await using sandbox = await proctor.startSandbox({ task: await taskOf({}, files) });
    const listing = await asRoot(sandbox, "find * -printf '%p %u %m %TY\\n'");
    expect(listing.split("\n")).toEqual([
      ...["inner agent 755 2000", "inner/deep agent 755 2000", "inner/deep/file agent 644 2000"],
      ...["link agent 777 2000", "value.txt agent 644 2000"],
    ]);
  });

  test("an image whose /workspace is a link is refused, because the agent's work would not be graded", async () => {
    const Dockerfile =
      "FROM proctor/base\nUSER root\nWORKDIR /data\nRUN rmdir /workspace && ln -s /data /workspace";
    expect((await play(await taskOf({}, { Dockerfile }))).error).toMatchObject({
      code: "build_failed",
      message: expect.stringContaining("a link to /data at /workspace"),
    });
  });
});
