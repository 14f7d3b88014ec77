import fc from "fast-check";
import { expect, test } from "vitest";
import { apiVersionFor } from "../../src/engine/client.js";
import { registryOf, repositoryOf } from "../../src/engine/image-name.js";
import { parsePlatform } from "../../src/engine/platform.js";

test("a name's registry and repository do not depend on its tag or digest", () => {
  const registry = fc.constantFrom("", "localhost", "example.test", "example.test:5000", "host:1");
  const path = fc.array(fc.stringMatching(/^[a-k]{1,5}$/), { minLength: 1, maxLength: 3 });
  const ending = fc.constantFrom("", ":1.2", `@sha256:${"0".repeat(64)}`, `:5000@sha256:${"0".repeat(64)}`);
  fc.assert(
    fc.property(registry, path, ending, (host, parts, end) => {
      const repository = [host, ...parts].filter(Boolean).join("/");
      expect([registryOf(repository + end), repositoryOf(repository + end)]).toEqual([
        host || "docker.io",
        repository,
      ]);
    }),
  );
});

test.each([
  ["linux/amd64", "linux/amd64"],
  [" Linux/x86_64 ", "linux/amd64"],
  ["aarch64", "linux/arm64"],
  ["linux/arm64/v8", "linux/arm64"],
  ["linux/arm/v7", "linux/arm/v7"],
  ["windows/amd64", undefined],
  ["linux/constructor", undefined],
  ["", undefined],
])("the platform %j is %j", (text, platform) => {
  expect(parsePlatform(text)).toBe(platform);
});

test("a platform in its usual spelling stays as it is", () => {
  const parts = fc.array(fc.constantFrom("linux", "amd64", "aarch64", "arm", "v1", "v8", "", "x"), {
    maxLength: 4,
  });
  fc.assert(
    fc.property(parts, (words) => {
      const platform = parsePlatform(words.join("/"));
      expect(platform && parsePlatform(platform)).toBe(platform);
    }),
  );
});

test.each([
  ["1.41", "1.12", "1.41"],
  ["1.100", "1.44", "1.51"],
  ["1.70", "1.60", "1.60"],
])("with an engine whose API is %s, back to %s, Proctor speaks %s", (ApiVersion, MinAPIVersion, spoken) => {
  expect(apiVersionFor({ ApiVersion, MinAPIVersion })).toBe(spoken);
});
