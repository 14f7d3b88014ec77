import { expect, test } from "vitest";
import { restoreOutwardLinks } from "../../src/grading/outward-links.js";
import { diffOf } from "../../src/rollout/attempt-text.js";
import { onEachBackend } from "../support/backends.js";
import { taskOf } from "../support/folders.js";

/** The grader runs the script that the agent gave as its answer, so that one task and its images serve every test. */
const grader = {
  command: 'sh "$PROCTOR_ANSWER" 2>&1; echo 1 > "$PROCTOR_RESULT"',
  private: ["key"],
  expose: ["open"],
  show_output: true,
  protect: ["kept.txt"],
};
const files = {
  key: "secret",
  open: "exposed",
  "seed/kept.txt": "kept\n",
  "seed/.gitignore": "# Output\n/big/\n*.o\n!main.o\ndocs/**/cache\n",
};
const plain = await taskOf({ grader }, files);
const withLinks = await taskOf({ grader: { ...grader, allow_links: true } }, files);
const withHistory = await taskOf({ grader: { ...grader, expose: [] }, workspace: { history: true } }, files);

onEachBackend(({ proctor, play, printedBy }) => {
  async function graded(work: string, check: string, task = plain) {
    const command = `set -e\ncat > "$PROCTOR_ANSWER" <<'CHECK'\n${check}\nCHECK\n${work}`;
    const rollout = await play(task, { command });
    expect(rollout, await printedBy(rollout)).toMatchObject({ score: 1, agent: { exitCode: 0 } });
    return rollout;
  }

  test("ignored output that does not fit is left out and named, and smaller output is still graded", async () => {
    const rollout = await graded(
      `mkdir -p big docs/a/b/cache src/big own; echo '*' > own/.gitignore
       truncate -s 257M big/file a.o docs/a/b/cache/file own/file; touch big/small b.o main.o src/big/file`,
      "find . -name .git -prune -o -type f -print | sort | xargs",
    );
    expect(rollout.log).toBe(
      "./.gitignore ./b.o ./kept.txt ./main.o ./own/.gitignore ./src/big/file ./value.txt\n",
    );
    expect(rollout.ignored.toSorted()).toEqual(["a.o", "big", "docs/a/b/cache", "own/file"]);
  });

  test("a file that .gitignore takes back counts against the limit", async () => {
    expect((await play(plain, { command: "truncate -s 257M main.o" })).error.code).toBe("too_large");
  });

  test("files keep their times, even one whose edit was undone, and that one is no change in a diff", async () => {
    const rollout = await graded(
      `echo 2 > value.txt; echo built > z; echo 1 > value.txt
       touch -d @1600000000.25 z; touch -d @1600000000.5 value.txt; touch kept.txt`,
      "stat -c '%n %.2Y' value.txt z",
    );
    expect(rollout.log).toBe("value.txt 1600000000.50\nz 1600000000.25\n");
    expect(rollout.ignored).toBeUndefined();
    const diff = await diffOf(proctor.store, await proctor.store.attempts.find(rollout.attempt));
    expect(diff.match(/^\+\+\+ .*/gm)).toEqual(["+++ b/z"]);
  });

  test("a virtual environment works, and writing to a link does not change the image", async () => {
    const { log, ignored } = await graded(
      "python3 -m venv --without-pip .venv; ln -s ../etc/passwd out",
      `proctor-run .venv/bin/python -c 'import sys; print(sys.prefix)'
       cmp out /etc/passwd && echo output > out && grep -c ^root: /etc/passwd`,
    );
    expect({ log, ignored }).toEqual({ log: "/workspace/.venv\n1\n", ignored: undefined });
  });

  test.each([
    ["a copy", plain, ""],
    ["a link with grader.allow_links", withLinks, "/etc/passwd\n"],
  ])("only a link to a public file of the image survives, as %s", async (_, task, target) => {
    const refused = {
      exposed: "/grading/private/open",
      folder: "/etc",
      magic: "/proc/self/root/grading/private/key",
      missing: "/nothing",
      private: "/grading/private/key",
      process: "/proc/self/status",
      settings: "/proctor/submitted.json",
      shadow: "/etc/shadow",
    };
    const links = Object.entries({ ...refused, public: "/etc/passwd" });
    const { log, ignored } = await graded(
      links.map(([name, to]) => `ln -s ${to} ${name}`).join("\n"),
      "ls | xargs; readlink public",
      task,
    );
    expect(log).toBe(`kept.txt public value.txt\n${target}`);
    expect(ignored).toEqual(Object.keys(refused));
  });

  test("a file that was added after the agent's image was built, as by grader.setup, is not public", async () => {
    await using sandbox = await proctor.startSandbox({ task: plain });
    await sandbox.exec("echo answer > /tmp/late");
    const links = [
      { path: "late", target: "/tmp/late" },
      { path: "early", target: "/etc/passwd" },
    ];
    const refused = await restoreOutwardLinks(sandbox, links, { asLinks: false, hasOwnFiles: true });
    expect(refused).toEqual(["late"]);
  });

  test("a link cannot reach the image through a link that workspace.setup made", async () => {
    const setup = ["ln -s /etc/passwd public && ln -s /etc/shadow closed"];
    const task = await taskOf({ grader, workspace: { setup } }, files);
    const check =
      "cmp out /etc/passwd && echo output > out && grep -c ^root: /etc/passwd; test ! -e leak || echo leak";
    expect(await graded("ln -s public out; ln -s closed leak", check, task)).toMatchObject({
      log: "1\n",
      ignored: ["leak"],
    });
  });

  test("a whole system keeps its links to public files, and none to private ones", async () => {
    const task = await taskOf({ grader, workspace: { snapshot: "system" } }, files);
    const work = "ln -s /etc/passwd public; ln -s /grading/private/key private";
    expect(await graded(work, "readlink public private", task)).toMatchObject({
      log: "/etc/passwd\n",
      ignored: ["private"],
    });
  });

  const asSubmission = (script: string) => `proctor-run sh <<'GIT'\n${script}\nGIT`;
  const COMMIT = "git checkout -qb notes; echo hi > NOTES; git add NOTES; git commit -qm Notes";

  test("the grader has no commit of the agent's unless workspace.history is set", async () => {
    const { log } = await graded(COMMIT, asSubmission("git -c safe.directory='*' log --all --format=%s"));
    expect(log).toBe("Seed\n");
  });

  test("with workspace.history, the grader has the agent's refs and commits, and nothing else of its repository", async () => {
    const rollout = await graded(
      `${COMMIT}; git tag -a v1 -m Tag; git branch -m main main/old; git gc -q
       git replace HEAD "$(git commit-tree -m Replaced HEAD^{tree})"
       mkdir -p .git/hooks; printf '#!/bin/sh\\necho hook >&2' > .git/hooks/post-checkout; chmod +x .git/hooks/*
       git config core.fsmonitor 'echo monitor >&2'; echo /grading/private > .git/objects/info/alternates`,
      asSubmission(`git log --format=%s; git for-each-ref --format='%(refname)'; git status --short --branch
        git checkout -q main/old; ls | xargs; ls .git/objects/info; git fsck`),
      withHistory,
    );
    expect(rollout).toMatchObject({
      isolation: "strict",
      log: "Notes\nSeed\nrefs/heads/main/old\nrefs/heads/notes\nrefs/tags/v1\n## notes\nkept.txt value.txt\n",
    });
    expect(rollout.ignored).toBeUndefined();
  });

  test.each([
    ["an amended seed", "git commit -q --amend -m Amended", "Amended\n", undefined],
    [
      "a detached HEAD",
      "git checkout -q --detach; git commit -q --allow-empty -m Loose",
      "Loose\nSeed\n",
      undefined,
    ],
    ["a removed repository", "rm -rf .git", "Seed\n", [".git"]],
    [
      "a commit that git refuses",
      `git update-ref HEAD $(git commit-tree -m Bad $(printf '100644 blob %s\\t.git' $(git rev-parse :value.txt) | git mktree))`,
      "Seed\n",
      [".git"],
    ],
  ])("a history with %s is still graded", async (_, work, expected, named) => {
    const { log, ignored } = await graded(work, asSubmission("git log --format=%s"), withHistory);
    expect({ log, ignored }).toEqual({ log: expected, ignored: named });
  });
});
