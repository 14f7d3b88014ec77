import { readdirSync, readFileSync } from "node:fs";
import { defineConfig } from "vitest/config";

/** Signs that a test file needs an engine, Postgres or Chromium. */
const NEEDS_ENGINE =
  /\/support\/(backends|browser|cli|control-plane|fleet|postgres)\.js"|\bProctor\.open\(|\bfindEngine\(/;

function tierOf(file: string) {
  if (file.endsWith(".release.test.ts")) return "release";
  if (file.endsWith(".engine.test.ts")) return "engine";
  return NEEDS_ENGINE.test(readFileSync(new URL(file, import.meta.url), "utf8")) ? "engine" : "unit";
}

const files = readdirSync(new URL("tests", import.meta.url), { recursive: true, encoding: "utf8" })
  .filter((path) => path.endsWith(".test.ts"))
  .map((path) => `tests/${path}`);

/** Milliseconds. An engine in an emulated machine needs longer than the default. */
const timeout = Number(process.env.PROCTOR_TEST_TIMEOUT_MS) || 180_000;

const tier = (name: ReturnType<typeof tierOf>) => ({
  test: {
    name,
    include: files.filter((file) => tierOf(file) === name),
    setupFiles: ["tests/support/seed.ts", ...(name === "unit" ? ["tests/support/unit-tier.ts"] : [])],
    // Unit tests share their modules, because importing them again for each file would take most of the time.
    isolate: name !== "unit",
    env: { PROCTOR_NO_PULL: "1" },
    // Most of the time goes to the engine, which more workers do not speed up.
    maxWorkers: 2,
    testTimeout: timeout,
    hookTimeout: timeout,
  },
});

export default defineConfig({
  test: {
    globalSetup: ["tests/support/scratch.ts"],
    projects: [tier("unit"), tier("engine"), tier("release")],
  },
});
