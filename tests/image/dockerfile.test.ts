import { expect, test } from "vitest";
import { buildSettingsOf } from "../../src/image/build-settings.js";
import {
  buildPlatforms,
  describeStep,
  guestStep,
  imagesNamedIn,
  imageUses,
  withRunSettings,
} from "../../src/image/dockerfile.js";
import { folderOf } from "../support/folders.js";

test("finds the images that a Dockerfile needs, and none of its stages", () => {
  const text = [
    "ARG TAG=3",
    'ARG BASE="python:$TAG"',
    "from --platform=linux/amd64 $BASE as Build",
    "RUN --mount=type=bind,from=tools,target=/t true",
    "FROM build",
    "FROM scratch",
    "COPY --from=0 /a /a",
    "COPY --from=build /a /a",
    "COPY --from=other:1 /a /a",
  ].join("\n");
  expect(imagesNamedIn(text)).toEqual(["python:3", "tools", "other:1"]);
});

test.each(["echo $((1 << 2))", "echo 'cout <<endl'"])("an image is found after RUN %s", (line) => {
  expect(imagesNamedIn(`FROM a\nRUN ${line}\nFROM b`)).toEqual(["a", "b"]);
});

test("settings reach every RUN and stage, and no line that only looks like one", () => {
  const text = "FROM a \\\n  AS one\nrun echo \\\n  RUN\n# RUN\nFROM b\nRUN <<END\nRUN inner\nEND";
  expect(withRunSettings(text, "--flag", { A: "1" }).text).toBe(
    "FROM a \\\n  AS one\nARG A=1\nrun --flag echo \\\n  RUN\n# RUN\nFROM b\nARG A=1\nRUN --flag <<END\nRUN inner\nEND",
  );
});

test("a step is shown as its author wrote it, and Proctor's own are hidden", () => {
  expect(describeStep(guestStep("shell", 'cat <<A\n"b"\nA'))).toBe('RUN cat <<A\n"b"\nA');
  expect(describeStep(guestStep("seal", "/workspace"))).toBeUndefined();
});

test("the machine's package index goes in mounted files, never in a variable", () => {
  const home = folderOf({
    ".pip/pip.conf": "[global]\nindex-url = https://me:secret@index.invalid/simple\n",
  });
  const { files, variables } = buildSettingsOf({ env: {}, home });
  expect(String(files.find(({ path }) => path === "uv.toml").source)).toContain(
    '"https://me:secret@index.invalid/simple"',
  );
  expect(variables).toEqual({
    PIP_CONFIG_FILE: "/.proctor-build/pip.conf",
    UV_CONFIG_FILE: "/.proctor-build/uv.toml",
  });
});

test("a stage's platform and the builder's own arguments are read", () => {
  const text = [
    "ARG TARGETARCH",
    "FROM --platform=$BUILDPLATFORM tools AS for-arm64",
    "FROM for-$TARGETARCH",
    "FROM --platform=linux/386 app:$BUILDARCH",
  ].join("\n");
  const uses = imageUses(text, buildPlatforms("amd64", "linux/arm64"));
  expect(uses.map((use) => `${use.text} ${use.platform}`)).toEqual([
    "tools linux/amd64",
    "app:amd64 linux/386",
  ]);
});
