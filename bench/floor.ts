import { deepEqual } from "node:assert/strict";
import { readFile } from "node:fs/promises";
import type { Engine } from "../src/engine/engine.js";
import { resolveImage } from "../src/image/base-image.js";
import { buildImage } from "../src/image/build-image.js";
import { packagePath } from "../src/package-root.js";
import { COMMANDS, dockerOn, GRADE, runContainer } from "./work.js";

/** proctor/base has util-linux's `unshare`, but Debian packages its `mount` separately. */
const DOCKERFILE = `FROM proctor/base
USER root
RUN apt-get -qq update && apt-get -qq install --yes --no-install-recommends mount`;

const FLAGS = [
  "--cap-add=SYS_ADMIN",
  "--security-opt=seccomp=unconfined",
  // Where the host has AppArmor, Docker's profile forbids every mount.
  "--security-opt=apparmor=unconfined",
  // An overlay's upper layer cannot be on the container's own overlay.
  "--volume=/layers",
];

export interface Floor extends AsyncDisposable {
  /** Runs `workers` loops of so many rollouts each, and checks every score. */
  run(workers: number, rolloutsEach: number): Promise<void>;
}

/**
 * The least that a rollout in fresh namespaces can cost: the same commands and grader over proctor/base's
 * files, with no container runtime, guest or store.
 */
export async function openFloor(engine: Engine): Promise<Floor> {
  const [docker, builder] = [dockerOn(engine), { engine, log: () => {} }];
  const image = await buildImage(builder, {
    ...{ repository: "proctor/bench", title: "the floor", context: [], online: true, timeout: 900 },
    dockerfile: DOCKERFILE,
    parents: [await resolveImage(builder, "proctor/base")],
  });
  const script = await readFile(packagePath("bench/floor.sh"), "utf8");
  const container = await runContainer(docker, image.name, FLAGS);
  return {
    ...container,
    async run(workers, rolloutsEach) {
      const args = [String(workers), String(rolloutsEach), GRADE, ...COMMANDS];
      const scores = await docker(["exec", container.id, "bash", "-c", script, "floor.sh", ...args]);
      deepEqual(
        String(scores).trim().split("\n").map(Number),
        Array(workers * rolloutsEach).fill(COMMANDS.length),
      );
    },
  };
}
