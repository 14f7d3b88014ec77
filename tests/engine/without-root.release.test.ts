import { execFile } from "node:child_process";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { DEBIAN_IMAGE } from "../../src/image/debian-image.js";
import { packagePath } from "../../src/package-root.js";
import { startEngine, USER } from "../support/engines.js";
import { KILL_WITH_PARENT, run } from "../support/host-tools.js";

/** The settings with which this machine reaches package indexes. */
const NETWORK = /^(SSL_CERT_FILE|NODE_EXTRA_CA_CERTS|NPM_CONFIG_REGISTRY|PIP_INDEX_URL|(HTTPS?|NO)_PROXY)$/i;

test("a user who has only Node and an engine's socket runs the demo in a fresh clone", {
  timeout: 3600_000,
}, async () => {
  await using engine = await startEngine("docker-containerd", [DEBIAN_IMAGE]);
  const container = await engine.docker.createContainer({ Image: DEBIAN_IMAGE, Cmd: ["true"] });
  engine.mirror.put("library/debian:trixie-slim", { amd64: await buffer(await container.export()) });
  await container.remove();
  await engine.docker.getImage(DEBIAN_IMAGE).remove();

  const home = await mkdtemp(join(tmpdir(), "proctor-user-"));
  onTestFinished(() => rm(home, { recursive: true, force: true }));
  const prepare = `mkdir "$2/clone" "$2/bin"
    git -C "$1" ls-files -z --cached --others --exclude-standard | tar -c --null -C "$1" -T - | tar -x -C "$2/clone"
    ln -s "$3/node" "$3/npm" /bin/sh /bin/chmod "$2/bin" && chown -hR ${USER}:${USER} "$2"`;
  await run("sh", "-ec", prepare, "-", packagePath("."), home, dirname(process.execPath));
  const demo = (more = {}) => {
    const network = Object.entries(process.env).filter(([name]) => NETWORK.test(name));
    const env = {
      ...Object.fromEntries(network),
      ...engine.env,
      HOME: home,
      PATH: join(home, "bin"),
      ...more,
    };
    const asUser = [`--reuid=${USER}`, `--regid=${USER}`, "--clear-groups", ...KILL_WITH_PARENT];
    const variables = Object.entries(env).map((pair) => pair.join("="));
    const argv = [...asUser, "env", "-i", ...variables, "npm", "run", "demo"];
    return promisify(execFile)("setpriv", argv, { cwd: join(home, "clone") });
  };

  await expect(demo({ PROCTOR_NO_PULL: "1" })).rejects.toMatchObject({
    stderr: expect.stringMatching(/Installing dependencies.*install the packages mmdebstrap and uidmap/s),
  });
  const { stdout, stderr } = await demo();
  expect(stderr).toMatch(/Pulling debian:trixie-slim.*Building the guest, inside the engine/s);
  expect(stdout).toMatch(/fix-intervals +3\/3 +1 /);
  expect(stdout).not.toMatch(/ [012]\/3 /);
  expect(engine.mirror.requests.filter((path) => !/^\/v2\/($|library\/debian\/)/.test(path))).toEqual([]);
});
