import { expect, test } from "vitest";
import { screenChanges } from "../../src/grading/screen-changes.js";
import { pathMatcher } from "../../src/task/protection.js";
import { fileOf } from "../../src/tree/tree.js";

test.each([
  [["conftest.py"], "a/.b/conftest.py", true],
  [["conftest.py"], "a\nb/conftest.py", true],
  [["conftest.py"], "my_conftest.py", false],
  [["/conftest.py"], "a/conftest.py", false],
  [["tests/"], "tests/a/b.py", true],
  [["tests/**"], "tests/.hidden", true],
  [["tests/**"], "src/tests/a", false],
  [["*.cfg", "!keep.cfg"], "keep.cfg", false],
  [["*.cfg", "!keep.cfg"], "other.cfg", true],
])("%j on %j is %s", (patterns, path, verdict) => {
  expect(pathMatcher(patterns)(path)).toBe(verdict);
});

test("a protected file cannot be replaced by swapping its folder for a link", () => {
  const changes = [
    { type: "link", path: "a", target: "b" },
    { type: "deleted", path: "a/check.py" },
    fileOf("b/other.py", ""),
  ];
  expect(screenChanges(changes, ["a/check.py"])).toEqual({
    changes: [changes[2]],
    ignored: ["a", "a/check.py"],
    outward: [],
  });
});

test("nothing in a .git folder is placed in the grader's worktree", () => {
  const changes = [fileOf(".git/config", ""), fileOf("inner/.git/hooks/post-checkout", "")];
  expect(screenChanges(changes, []).changes).toEqual([]);
});
