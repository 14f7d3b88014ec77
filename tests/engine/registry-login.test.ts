import { chmodSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { thisHost } from "../../src/engine/host.js";
import { loginFor } from "../../src/engine/registry-login.js";
import { folderOf } from "../support/folders.js";

const HUB = "https://index.docker.io/v1/";
const auth = (text: string) => ({ auth: Buffer.from(text).toString("base64") });

async function find(config: object | string, image: string, helper = "", file = ".docker/config.json") {
  const text = typeof config === "string" ? config : JSON.stringify(config);
  const home = folderOf({ [file]: text, "docker-credential-test": `#!/bin/sh\n${helper}` });
  chmodSync(join(home, "docker-credential-test"), 0o755);
  const lines: string[] = [];
  const login = await loginFor({ ...thisHost(), home, env: { PATH: home } }, image, (line) =>
    lines.push(line),
  );
  return { login, said: lines.join("\n") };
}

test("any password comes back as it was saved", () =>
  fc.assert(
    fc.asyncProperty(fc.string({ minLength: 1, unit: "grapheme" }), async (password) => {
      const { login } = await find({ auths: { [HUB]: auth(`me:${password}`) } }, "ubuntu");
      expect(login).toEqual({ serveraddress: HUB, username: "me", password });
    }),
    { numRuns: 20 },
  ));

test.each([
  [HUB, "docker.io/team/app", true],
  ["docker.io", "team/app", true],
  ["https://example.test:5000/v2/", "example.test:5000/app", true],
  ["example.test", "example.test:5000/app", false],
  ["example.test", "example.test.other.test/app", false],
  ["example.test", "ubuntu", false],
  ["localhost", "ubuntu", false],
  [HUB, "example.test/app", false],
])("the login for %s goes with a pull of %s: %s", async (key, image, goes) => {
  expect((await find({ auths: { [key]: auth("me:word") } }, image)).login?.password).toBe(
    goes ? "word" : undefined,
  );
});

test("Podman's file is read too", async () => {
  const config = { auths: { "example.test": auth("me:word") } };
  expect((await find(config, "example.test/app", "", ".config/containers/auth.json")).login.password).toBe(
    "word",
  );
});

test.each([
  [
    "test",
    `echo '{"Username": "<token>", "Secret": "SECRET"}'`,
    { serveraddress: HUB, identitytoken: "SECRET" },
    /^$/,
  ],
  ["test", "echo credentials not found in native keychain; exit 1", undefined, /^$/],
  ["test", "echo SECRET; echo SECRET >&2; exit 1", undefined, /docker-credential-test failed/],
  ["absent", "", undefined, /docker-credential-absent is not on the PATH/],
])(
  "the helper %s, which runs %j, is understood and never quoted",
  async (credsStore, script, login, said) => {
    const found = await find({ credsStore, auths: { [HUB]: {} } }, "ubuntu", script);
    expect(found).toEqual({ login, said: expect.stringMatching(said) });
    expect(found.said).not.toContain("SECRET");
  },
);

test("a file that is not JSON is named, and not quoted", async () => {
  const { login, said } = await find('{"auths": SECRET', "ubuntu");
  expect([login, said.includes("SECRET"), said.includes("config.json")]).toEqual([undefined, false, true]);
});
