import fc from "fast-check";
import { expect, test } from "vitest";
import { decide, rulesOf } from "../../src/sandbox/network-policy.js";
import { taskOf } from "../support/folders.js";

// No test here makes a connection or a lookup.
const PUBLIC = "93.184.216.34";
const verdict = (allow: string[], host: string, addresses = [PUBLIC], port = 443) =>
  decide(rulesOf(allow), host, port, async () => addresses);
const allows = async (...parts: Parameters<typeof verdict>) => "addresses" in (await verdict(...parts));

test.each([
  ["example.com", "example.com", true],
  ["Example.COM.", "example.com.", true],
  ["bücher.example", "xn--bcher-kva.example", true],
  ["example.com", "www.example.com", false],
  ["example.com", "example.com.evil.test", false],
  ["example.com", PUBLIC, false],
  ["*.example.com", "a.b.example.com", true],
  ["*.example.com", "example.com", false],
  ["*.example.com", "badexample.com", false],
  ["example.com:443", "example.com", true],
  ["example.com:80", "example.com", false],
  ["*", PUBLIC, true],
  ["[::1]:443", "::1", true],
  ["fd00::/8", "fd12::1", true],
])("%s allows %s: %s", async (rule, host, expected) => {
  expect(await allows([rule], host)).toBe(expected);
});

test.each([
  ...[
    "127.0.0.1",
    "127.9.9.9",
    "0.0.0.0",
    "10.1.2.3",
    "172.16.0.1",
    "192.168.1.1",
    "169.254.1.1",
    "100.64.0.1",
    "224.0.0.1",
    "255.255.255.255",
  ],
  ...[
    "::1",
    "::",
    "fe80::1",
    "fd00::1",
    "::ffff:127.0.0.1",
    "::ffff:a00:1",
    "::7f00:1",
    "64:ff9b::a00:1",
    "2002:a00:1::",
  ],
])("%s is refused, by itself or behind an allowed name", async (address) => {
  expect([await allows(["*"], address), await allows(["a.test"], "a.test", [address])]).toEqual([
    false,
    false,
  ]);
  expect(await verdict(["*"], "a.test", [address, PUBLIC])).toEqual({ addresses: [PUBLIC] });
});

test("a private address is allowed where it is listed, and `localhost` lists loopback", async () => {
  expect(await allows(["db.test", "10.0.0.0/8"], "db.test", ["10.0.0.5"])).toBe(true);
  expect(await allows(["db.test", "10.0.0.5:80"], "db.test", ["10.0.0.5"])).toBe(false);
  expect(await allows(["localhost"], "localhost", ["127.0.0.1"])).toBe(true);
  expect(await allows(["localhost"], "localhost", ["10.0.0.5"])).toBe(false);
});

test("a name that is not allowed is never looked up", () =>
  fc.assert(
    fc.asyncProperty(fc.domain(), async (name) => {
      const lookup = () => Promise.reject(new Error("looked up"));
      expect(await decide(rulesOf(["a.test", "*.b.test", "10.0.0.0/8"]), name, 80, lookup)).toHaveProperty(
        "denied",
      );
    }),
  ));

test.each(["https://example.com", "example.com/path", "a*.com", "10.0.0.0/33", "a.com:0", "127.1", ""])(
  "the entry %j is an error",
  async (entry) => {
    await expect(taskOf({ environment: { network: { allow: [entry] } } })).rejects.toThrow(
      /task.yaml:\d+: environment.network.* must be a host/,
    );
  },
);
