import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** One folder for all that the tests write, removed when they end. */
export default function setup() {
  const folder = mkdtempSync(join(tmpdir(), "proctor-tests-"));
  process.env.PROCTOR_TEST_SCRATCH = folder;
  return () => rmSync(folder, { recursive: true, force: true });
}
