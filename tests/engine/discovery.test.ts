import { createHash } from "node:crypto";
import { existsSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { chosenAddress, wellKnownAddresses } from "../../src/engine/address.js";
import { findEngine, provideEngine } from "../../src/engine/discovery.js";
import { findProgram, thisHost } from "../../src/engine/host.js";
import { OwnEngine } from "../../src/engine/own-engine.js";
import { canInstallPackages } from "../../src/engine/system-packages.js";
import { type Files, folderOf } from "../support/folders.js";

const quiet = () => {};
const real = await findEngine(thisHost(), quiet);
const realSocket = { link: real.info.host.replace("unix://", "") };

/** A machine on which the only sockets are those given. */
function machine(files: Files = {}, env = {}, facts = {}) {
  const home = folderOf(files);
  const base = {
    platform: "linux" as const,
    uid: 1000,
    distribution: "fedora",
    runFolder: join(home, "run"),
  };
  return { ...base, home, env: { PATH: process.env.PATH, ...env }, ...facts };
}

const context = (name: string, host: string) => ({
  [`.docker/contexts/meta/${createHash("sha256").update(name).digest("hex")}/meta.json`]: JSON.stringify({
    Endpoints: { docker: { Host: host } },
  }),
});

describe("the user's choice", () => {
  const files = {
    ".docker/config.json": '\uFEFF{"currentContext": "a"}',
    ...context("a", "unix:///a"),
    ...context("b", "unix:///b"),
  };

  test("DOCKER_HOST comes before DOCKER_CONTEXT, and that before the current context", () => {
    expect(chosenAddress(machine(files))?.host).toBe("unix:///a");
    expect(chosenAddress(machine(files, { DOCKER_CONTEXT: "b" }))?.host).toBe("unix:///b");
    expect(chosenAddress(machine(files, { DOCKER_CONTEXT: "b", DOCKER_HOST: "unix:///c" }))?.host).toBe(
      "unix:///c",
    );
    expect(chosenAddress(machine(files, { DOCKER_CONTEXT: "default" }))).toBeUndefined();
  });

  test("a context that does not exist is named", () => {
    expect(() => chosenAddress(machine({}, { DOCKER_CONTEXT: "gone" }))).toThrow(
      'context "gone" does not exist',
    );
  });

  test("a DOCKER_HOST that does not answer is an error, though another engine would", async () => {
    const host = machine(
      { "run/docker.sock": realSocket },
      { DOCKER_HOST: `unix://${folderOf()}/none.sock` },
    );
    await expect(provideEngine(host, quiet)).rejects.toThrow(
      /none\.sock \(from DOCKER_HOST\) does not answer/,
    );
  });

  test("a DOCKER_HOST of an unknown kind says which kinds there are", async () => {
    await expect(findEngine(machine({}, { DOCKER_HOST: "fd://" }), quiet)).rejects.toThrow(
      "must be unix://PATH",
    );
  });
});

test.each([
  ["run/docker.sock", "Docker"],
  [".docker/run/docker.sock", "Docker Desktop"],
  [".docker/desktop/docker.sock", "Docker Desktop"],
  ["run/user/1000/docker.sock", "rootless Docker"],
  [".colima/default/docker.sock", "Colima"],
  ["run/user/1000/podman/podman.sock", "Podman"],
])("finds the socket %s", (path, source) => {
  const host = machine({ [path]: "" });
  expect(wellKnownAddresses(host)).toEqual([{ source, host: `unix://${join(host.home, path)}` }]);
});

test("passes over a dead socket for one that answers, and takes that engine's API version", async () => {
  const { info } = await findEngine(
    machine({ "run/docker.sock": "", ".colima/default/docker.sock": realSocket }),
    quiet,
  );
  expect(info).toMatchObject({
    source: "Colima",
    version: real.info.version,
    apiVersion: real.info.apiVersion,
  });
});

test.each([
  [{ platform: "darwin", distribution: undefined }, "Docker Desktop or Colima"],
  [{ distribution: "fedora", uid: 0 }, "Install and start Docker Engine"],
  [{ distribution: "debian", uid: 1000 }, "Install and start Docker Engine"],
])("where it may not install, setup says what to install: %o", async (facts, advice) => {
  await expect(provideEngine(machine({}, {}, facts), quiet)).rejects.toThrow(advice);
});

test("a command other than setup starts no engine that was never set up", async () => {
  const host = machine({}, {}, { distribution: "debian", uid: 0 });
  await expect(findEngine(host, quiet)).rejects.toThrow("Run `proctor setup`");
  expect(new OwnEngine(host).wasSetUp).toBe(false);
});

test("its own engine starts, comes back after a stop or a kill, and ends; or is refused to all but root", async () => {
  const { uid, distribution } = thisHost();
  const host = machine({}, {}, { uid, distribution: findProgram(thisHost(), "dockerd") && distribution });
  if (!canInstallPackages(host))
    return expect(provideEngine(host, quiet)).rejects.toThrow("Install and start");

  const own = new OwnEngine(host);
  const socket = own.address.host.replace("unix://", "");
  const said: string[] = [];
  try {
    expect((await provideEngine(host, (line) => said.push(line))).info.host).toBe(own.address.host);
    expect(said).toEqual([expect.stringContaining("starts one of its own")]);
    expect(await own.stop()).toBe(true);
    expect(await own.stop()).toBe(false);

    await Promise.all([findEngine(host, quiet), findEngine(host, quiet)]);
    process.kill(Number(readFileSync(join(dirname(socket), "docker.pid"), "utf8")), "SIGKILL");
    await expect.poll(() => own.isRunning).toBe(false);
    expect(existsSync(socket)).toBe(true);
    expect((await findEngine(host, quiet)).info.host).toBe(own.address.host);
  } finally {
    await own.stop();
    rmSync(dirname(socket), { recursive: true, force: true });
  }
});
