import { afterAll, beforeAll, expect, test } from "vitest";
import { CONFORMANCE_SUITE, runSuite } from "../support/conformance.js";
import { startVirtualMachine, type VirtualMachine } from "../support/virtual-machine.js";

const MINUTE = 60_000;

// A worker outlives a vitest that was killed, and would keep the machine running.
process.once("disconnect", () => process.kill(process.pid, "SIGKILL"));

let machine: VirtualMachine;
beforeAll(async () => {
  machine = await startVirtualMachine();
}, 45 * MINUTE);
afterAll(() => machine?.[Symbol.asyncDispose]());

test("the virtual machine's engine has cgroup v2 and AppArmor", async () => {
  expect(await machine.docker.info()).toMatchObject({
    CgroupVersion: "2",
    SecurityOptions: expect.arrayContaining([expect.stringMatching(/^name=apparmor\b/)]),
  });
});

test("the conformance suite passes in the virtual machine", { timeout: 90 * MINUTE }, async ({ signal }) => {
  const env = {
    DOCKER_HOST: machine.dockerHost,
    DOCKER_TLS: "",
    DOCKER_TLS_VERIFY: "",
    PROCTOR_TEST_TIMEOUT_MS: String(15 * MINUTE),
  };
  const { output, ...outcome } = await runSuite(CONFORMANCE_SUITE, env, signal);
  expect(outcome, `${output}\n${machine.consoleTail()}\n`).toEqual({ status: 0, problems: [] });
});
