import type { Builder } from "../image/build-image.js";
import type { BuiltTask } from "./built-task.js";
import { startUp } from "../sandbox/daemon.js";
import type { Pool } from "../sandbox/pool.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { Snapshot } from "../sandbox/snapshot.js";
import { LOGS } from "../formats/harbor/parts.js";
import { packTree } from "../tree/pack-tree.js";
import { type ServiceOptions, Services } from "./services.js";
import { type Stay, startWorktree } from "../rollout/worktree.js";

/** An agent's sandbox and its task's services, which end with it. */
export interface Scene {
  sandbox: Sandbox;
  services?: Services;
}

export interface SceneOptions extends Stay {
  /** For a fork: the files of each service. */
  servicesFrom?: ServiceOptions["from"];
}

/** Resolves once every health check has passed. */
export async function openScene(
  builder: Builder & { pool?: Pool },
  built: BuiltTask,
  { servicesFrom, ...stay }: SceneOptions,
): Promise<Scene> {
  const { config, harbor, seed } = built.task;
  const { signal, onConnection } = stay as ServiceOptions;
  const starting = startWorktree(builder, built, stay);
  const serving =
    Object.keys(config.environment.services).length > 0
      ? Services.start(builder, built, { signal, onConnection, from: servicesFrom })
      : undefined;
  try {
    const [sandbox, services] = await Promise.all([starting, serving]);
    if (services) sandbox.companions.push(services);
    services?.admit(sandbox);
    if (harbor) {
      if (!stay.from) {
        for (const folder of Object.values(LOGS)) await sandbox.files.asRoot(["renew", folder], signal);
        await sandbox.files.unpack(".", packTree(seed), { user: ROOT, signal });
      }
      sandbox.useNetwork(harbor.network);
      await startUp(sandbox, harbor, "The environment", signal);
    }
    return { sandbox, services };
  } catch (error) {
    await Promise.allSettled([starting, serving].map((each) => each?.then((started) => started.close())));
    throw error;
  }
}

/** The files of a scene, from which any number of others can start. */
export async function snapshotScene(
  builder: Builder & { pool?: Pool },
  { sandbox, services }: Scene,
  limit: number,
  signal?: AbortSignal,
): Promise<Pick<SceneOptions, "from" | "servicesFrom"> & AsyncDisposable> {
  const taken = new Map<string, Snapshot>();
  const release = async () => {
    await Promise.all([...taken.values()].map((snapshot) => snapshot[Symbol.asyncDispose]()));
  };
  try {
    for (const [name, each] of [["", sandbox] as const, ...(services?.sandboxes ?? [])])
      taken.set(name, await Snapshot.take(builder, each, limit, signal));
  } catch (error) {
    await release();
    throw error;
  }
  return { from: taken.get(""), servicesFrom: taken, [Symbol.asyncDispose]: release };
}
