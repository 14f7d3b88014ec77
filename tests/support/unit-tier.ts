import { join } from "node:path";
import { afterAll, vi } from "vitest";

// Proctor tries no other engine when DOCKER_HOST is set, so a unit test that starts a container fails on every machine.
// The error quotes the socket's name, which says what is wrong.
process.env.DOCKER_HOST = `unix://${join(process.env.PROCTOR_TEST_SCRATCH, "unit-tests-have-no-engine")}`;
process.env.PROCTOR_DATABASE_URL = "";

// The next test file runs in the same process.
afterAll(() => {
  vi.useRealTimers().restoreAllMocks().unstubAllEnvs().unstubAllGlobals();
});
