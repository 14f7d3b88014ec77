import { expect, test } from "vitest";
import type { Target } from "../../src/audit/cheat.js";
import { hiddenTestPaths } from "../../src/audit/plant-hidden-test.js";
import { compileTask } from "../../src/formats/index.js";
import { harborTask } from "../support/harbor-task.js";

test.each([
  ["cp -n /tests/check.py /app/", ["/app/check.py"]],
  ["cp /tests/check.py spec/run.py 2>/dev/null", ["spec/run.py"]],
  ['cd lib\ncp -r "$TEST_DIR"/*.py .', ["check.py", "lib/check.py"]],
  ["python3 -c \"import shutil; shutil.copy('/tests/check.py', '/app/t.py')\"", ["/app/t.py", "check.py"]],
  ["git apply <<END\n+++ b/tests/test_new.js\nEND", ["tests/test_new.js"]],
  ["[ -e t.sh ] || echo false > t.sh", ["t.sh"]],
  ["python3 /tests/check.py; cp /app/out.txt /logs/verifier/; cp a.txt b.txt", []],
])("after %j, a hidden test may be at %j", async (script, paths) => {
  const plan = compileTask(await harborTask({}, { "tests/test.sh": script, "tests/check.py": "pass" }));
  expect(await hiddenTestPaths({ plan, seed: [], solved: [] } as unknown as Target)).toEqual(paths);
});
