import { rmSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { worktreeDiff } from "../../src/grading/captures/worktree.js";
import { folderChanges } from "../../src/grading/folder-changes.js";
import { MiB } from "../../src/limits.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf } from "../support/folders.js";

const { proctor, play, printedBy } = await openProctor();

const LISTING = "find . -name .git -prune -o -printf '%p %y %m %l\\n' -type f -exec cat {} + | sort | cksum";
const seed = Object.fromEntries(
  ["a/file", "b/file", "c/deep/file", "top"].map((path) => [`seed/${path}`, path.slice(0, 3)]),
);
const task = await taskOf(
  {
    workspace: { setup: ["echo made > made"] },
    grader: { command: `${LISTING} | cut -d' ' -f1 > "$PROCTOR_RESULT"` },
  },
  { ...seed, "seed/link": { link: "top" } },
);

async function changesAfter(command: string) {
  await using sandbox = await proctor.startSandbox({ task });
  await sandbox.exec(command);
  return (await worktreeDiff(sandbox)).changes.map(({ type, path }) => `${type} ${path}`);
}

test("a submission is only what differs from the seed", async () => {
  expect(
    await changesAfter("cat top; git commit -qam x --allow-empty; mkdir __pycache__; mkfifo fifo"),
  ).toEqual([]);
  expect(await changesAfter("echo x > a/file; rm top; mkdir new")).toEqual([
    "file a/file",
    "folder new",
    "deleted top",
  ]);
});

test.each([
  [
    "edits, new files and modes",
    "echo x >> top; mkdir -p n/é; echo y > 'n/é/$ z'; chmod 700 a/file; chmod 400 b/file; rm made",
  ],
  ["an edit that keeps size and time", "cp -p top /tmp/t; printf xyz > top; touch -r /tmp/t top"],
  ["swapped folders", "mv a t; mv b a; mv t b"],
  [
    "a folder for a file, and the reverse",
    "rm -r c top link; echo x > c; mkdir top link; echo y > top/in; echo z > link/in",
  ],
  ["a link for a folder", "rm -r a; ln -s b a; ln -sfn a/file link"],
  ["nothing left", "rm -rf ./*"],
])("the grader sees the worktree as the agent left it: %s", async (_, edit) => {
  const rollout = await play(task, { command: `${edit}; ${LISTING}` });
  expect(rollout.score).toBe(Number.parseInt(await printedBy(rollout), 10));
});

test.each([
  ["bytes", "truncate -s 257M big"],
  ["files", "mkdir many; cd many; seq 20001 | xargs touch"],
])("a submission with too many %s has no score, and the agent is to blame", async (_, command) => {
  expect(await play(task, { command })).toMatchObject({
    score: null,
    error: {
      code: "too_large",
      blame: "agent",
      message: expect.stringContaining("20,000 files and 256 MiB"),
    },
  });
});

test("a root agent that wrecks its sandbox is graded or blamed, and never taken for a fault of the machine", async () => {
  const asRoot = await taskOf({
    environment: { user: "root" },
    grader: { command: 'ls | wc -l > "$PROCTOR_RESULT"' },
  });
  expect(
    (await play(asRoot, { command: "cd /; rm -rf /workspace; ln -s /etc /workspace; rm -rf /etc /usr" }))
      .score,
  ).toBe(0);
  expect((await play(asRoot, { command: "echo > /.proctor-baseline" })).error.blame).toBe("agent");
});

test("a folder is graded in place of the seed, and what setup made stays", async () => {
  const listing = await taskOf(
    {
      workspace: { setup: ["echo made > made"] },
      grader: { command: 'grep -r . * ; echo 1 > "$PROCTOR_RESULT"' },
    },
    { "seed/gone": "x", "seed/same": "same" },
  );
  const attempt = await proctor.gradeFolder(
    listing,
    folderOf({ "value.txt": "2", same: "same", out: { link: "/etc/shadow" } }),
  );
  expect(attempt).toMatchObject({ log: "made:made\nsame:same\nvalue.txt:2\n", ignored: ["out"] });
  expect((await proctor.store.trees.get(attempt.submission)).map(({ path }) => path)).toEqual([
    "gone",
    "out",
    "value.txt",
  ]);
  await expect(proctor.gradeFolder(listing, "absent")).rejects.toThrow("there is no such folder");
});

test("a folder's ignored output does not count against the submission's limit", async () => {
  const folder = folderOf({ ".gitignore": "*.o\r\n", "a.o": "", "a.c": "" });
  for (const name of ["a.o", "a.c"]) truncateSync(join(folder, name), 129 * MiB);
  expect(await folderChanges([], folder)).toHaveLength(3);
  rmSync(join(folder, ".gitignore"));
  await expect(folderChanges([], folder)).rejects.toMatchObject({ code: "too_large" });
});
