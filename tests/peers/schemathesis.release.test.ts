import { expect, test } from "vitest";
import { installPeer } from "../../bench/install-peers.js";
import { openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";

const { proctor, lines } = await openProctor();
const api = await openApi(proctor);
const run = await installPeer(proctor.engine, "schemathesis");

/** Fuzzes the routes whose paths match, and returns how many it tested. `parameters` fix values in the path, or in the body. */
async function fuzz(paths: string, parameters: Record<string, string>, ...more: string[]) {
  const fixed = Object.entries(parameters).map(
    ([name, value]) => `"${name.includes(".") ? name : `path.${name}`}" = "${value}"`,
  );
  const cwd = folderOf({ "schemathesis.toml": ["[parameters]", ...fixed].join("\n") });
  const args = [
    ...[
      "run",
      `${api.url}/openapi.json`,
      "--header",
      "Authorization: Bearer secret",
      "--include-path-regex",
      paths,
    ],
    ...[
      "--checks",
      "not_a_server_error",
      "--phases",
      "coverage,fuzzing",
      "--max-examples",
      "40",
      "--seed",
      "20",
    ],
    ...["--request-timeout", "120", "--suppress-health-check", "all", ...more],
  ];
  const { stdout } = await run("schemathesis", args, { cwd });
  expect(lines.filter((line) => line.startsWith("/v1/"))).toEqual([]);
  return Number(/Tested: (\d+)/.exec(stdout)?.[1]);
}

test("schemathesis finds no server error on the routes that start sandboxes, build images and keep snapshots", async () => {
  expect(await fuzz("^/v1/(sandboxes$|images|compose|snapshots)", {})).toBe(7);
  // With a real image, the other settings reach the engine.
  expect(await fuzz("^/v1/sandboxes$", { "body.image": "proctor/base" })).toBe(2);
}, 900_000);

test("schemathesis finds no server error on the routes of a live sandbox and its process", async () => {
  const { id } = await api.post("sandboxes", { image: "proctor/base" });
  const { id: process } = await api.post(`sandboxes/${id}/processes`, {
    command: "sleep 9999",
    background: true,
    tty: true,
  });
  const routes = "exec|processes|files|entries|archive|users|links|ports|snapshots";
  // Nothing would end a generated command that waits for input, or the output of a process that is still running.
  const waiting = [
    "--exclude-name",
    "POST /v1/sandboxes/{id}/processes",
    "--exclude-name",
    "GET /v1/sandboxes/{id}/processes/{process}/output",
  ];
  expect(await fuzz(`^/v1/sandboxes/.id./(${routes})`, { id, process }, ...waiting)).toBe(17);
  await api.send("DELETE", `sandboxes/${id}/processes/${process}`);
  expect(await fuzz("/output$", { id, process })).toBe(1);
  expect((await api.post(`sandboxes/${id}/exec`, { command: "true" })).exitCode).toBe(0);
  // This comes last, because it changes the network and the time to live. No command runs after it.
  expect(await fuzz("^/v1/sandboxes/.id.$", { id }, "--exclude-method", "DELETE")).toBe(2);
}, 900_000);
