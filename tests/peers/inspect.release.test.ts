import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { onInspect } from "../../bench/as-backend.js";
import { installPeer } from "../../bench/install-peers.js";
import { aptStep } from "../../src/image/dockerfile.js";
import { packagePath } from "../../src/package-root.js";
import { BACKENDS } from "../../src/sandbox/backends/index.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";
import { imageOf } from "../support/images.js";

const { proctor } = await openProctor();
const run = await installPeer(proctor.engine, "inspect");
// The checks of permissions need a user who is not root, and others need adduser.
const image = await imageOf(proctor, ["USER root", aptStep("adduser"), "USER agent"]);

test.each(Object.keys(BACKENDS))(
  "all 50 of Inspect's own checks pass on the %s backend",
  async (backend) => {
    const args = ["-q", "-p", "no:cacheprovider", packagePath("tests/peers/inspect_checks.py")];
    const { stdout } = await run("pytest", args, {
      env: { SANDBOX_CONFIG: image, PROCTOR_BACKEND: backend },
    });
    expect(stdout).toMatch(/^50 passed/m);
  },
  600_000,
);

describe("`inspect eval` runs a scripted model's tools", () => {
  const scores = (sandbox: string, ...more: string[]) => onInspect(run, sandbox, more)(2, folderOf());

  test("in an image, where wrong work scores 0", async () => {
    expect(await scores("proctor:proctor/base", "-T", "command=echo 1 > /tmp/answer")).toEqual([0, 1]);
  });

  test("in a Dockerfile's image", async () => {
    const folder = folderOf({
      Dockerfile: "FROM proctor/base\nCOPY solve.sh /\n",
      "solve.sh": "cp question /tmp/answer",
    });
    expect(await scores(`proctor:${join(folder, "Dockerfile")}`, "-T", "command=sh /solve.sh")).toEqual([
      1, 1,
    ]);
  });

  test("in a compose project, whose service the scorer reads", async () => {
    const compose = {
      services: {
        default: { image: "proctor/base", command: "tail -f /dev/null" },
        inbox: { build: ".", command: "python3 /inbox.py", expose: [9000] },
      },
      networks: { default: { internal: true } },
    };
    const inbox = `from http.server import *
class Inbox(BaseHTTPRequestHandler):
    def do_GET(self): open("/tmp/answer", "w").write(self.path[1:]); self.send_error(404)
HTTPServer(("", 9000), Inbox).serve_forever()`;
    const folder = folderOf({
      "compose.yaml": JSON.stringify(compose),
      Dockerfile: "FROM proctor/base\nCOPY inbox.py /\n",
      "inbox.py": inbox,
    });
    const settings = ["-T", "command=curl -s inbox:9000/$(cat question)", "-T", "place=inbox"];
    expect(await scores(`proctor:${join(folder, "compose.yaml")}`, ...settings)).toEqual([1, 1]);
  });
});

test("with no server and no command to start one, it says how to get them", async () => {
  const without = (program, args, options) =>
    run(program, args, { ...options, env: { PROCTOR_COMMAND: "absent-command" } });
  await expect(onInspect(without, "proctor")(1, folderOf())).rejects.toThrow("npm run setup && npm link");
});

test("the backend passes a strict type check against Inspect", async () => {
  const args = ["--strict", "--cache-dir", folderOf(), "-m", "proctor_client.inspect_sandbox"];
  expect((await run("mypy", args, { cwd: packagePath("clients/python/src") })).stdout).toMatch(/^Success/);
}, 600_000);
