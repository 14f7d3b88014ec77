import { ProctorError } from "../errors.js";
import { resolveImage } from "../image/base-image.js";
import { type Builder, findImage, type Image } from "../image/build-image.js";
import type { SandboxPlan } from "../plan/sandbox-plan.js";
import type { Runtime } from "../rollout/runtime.js";
import { startUp } from "../sandbox/daemon.js";
import { ROOT, Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import type { BuiltTask } from "../session/built-task.js";
import { type SavedContainers, Services, serviceHostsOf } from "../session/services.js";
import { defaultEnvironment } from "../task/config.js";
import { MAIN } from "../task/service-settings.js";
import { packTree } from "../tree/pack-tree.js";
import { Ceilings, type ContainerSettings, limitsIn } from "./sandbox-settings.js";

/** A sandbox that has no task, with its images found. */
export interface PlainPlan extends Pick<BuiltTask, "serviceImages"> {
  settings: ContainerSettings;
  image: Image;
  services: SandboxPlan["services"];
}

/** Proctor made such an image on some engine, so a registry's image of the same name would be a stranger's. */
const NEVER_PULLED = /^proctor\/(environment|saved):/;

async function imageNamed(builder: Builder, name: string): Promise<Image> {
  const image = await (NEVER_PULLED.test(name)
    ? findImage(builder.engine, name)
    : resolveImage(builder, name));
  if (image) return image;
  throw new ProctorError(
    "image_missing",
    `The engine has no image ${name}. It was made on another engine, or has been removed.`,
  );
}

/** Plans the services that a caller asks for, and finds their images. */
export async function planServices(
  builder: Builder,
  given: ContainerSettings["services"] = {},
): Promise<Pick<PlainPlan, "services" | "serviceImages">> {
  const planned = { services: {}, serviceImages: {} } as Pick<PlainPlan, "services" | "serviceImages">;
  for (const [name, { image, build: _, ...settings }] of Object.entries(given)) {
    if (!image)
      throw new ProctorError(
        "bad_request",
        `services.${name} must have an image. Build one first, and give its name.`,
      );
    planned.services[name] = { ...settings, image: { task: name, title: name, name: image, timeout: 0 } };
    planned.serviceImages[name] = await imageNamed(builder, image);
  }
  return planned;
}

export async function planPlainSandbox(builder: Builder, settings: ContainerSettings): Promise<PlainPlan> {
  if (!settings.image)
    throw new ProctorError("bad_request", "The request must have a task, an image or a snapshot.");
  const image = await imageNamed(builder, settings.image);
  return { settings, image, ...(await planServices(builder, settings.services)) };
}

/** Starts a sandbox with its services, and resolves once its entrypoint and theirs are ready. */
export async function startPlainSandbox(
  runtime: Runtime,
  { settings, image: bare, services, serviceImages }: PlainPlan,
  { id, ttl, signal, from }: { id: string; ttl: number; signal?: AbortSignal; from?: SavedContainers },
): Promise<Sandbox> {
  const { trace } = runtime.store;
  const { env = {}, user = bare.user, cwd, network = "none", system, startup, hostNames = [] } = settings;
  const resources = { ...new Ceilings(runtime.engine).lower(defaultEnvironment()), ...limitsIn(settings) };
  const onConnection = (decision: object) => trace.add(id, "network.connection", decision);
  const spec: SandboxSpec = {
    ...{ id, ttl, env, network, resources, signal, onConnection },
    image: { ...bare, user, workdir: cwd ?? bare.workdir },
    role: "agent",
    isSystem: system,
    // Its network may be opened later, and the guest can set this up only when it starts.
    redirects: true,
    hosts: {
      ...serviceHostsOf({ services }),
      ...Object.fromEntries(hostNames.map((name) => [name, "127.0.0.1"])),
    },
  };
  const starting = from?.get(MAIN)?.start(spec) ?? Sandbox.start(runtime, spec);
  const plan = { sandbox: { services, storage: resources.storage } };
  const serving = Services.start({ host: runtime, plan, serviceImages }, { signal, onConnection, from });
  try {
    const [sandbox, started] = await Promise.all([starting, serving]);
    started.belongTo(sandbox);
    // Listing a folder as the user fails if the image has no such user.
    if (settings.user) await sandbox.files.list("/dev/pts", { signal });
    if (cwd) {
      await sandbox.files.unpack(cwd, packTree([]), { owner: user || ROOT, signal });
      // This fails if it is a file.
      await sandbox.files.list(cwd, { user: ROOT, signal });
    }
    if (startup) {
      const { healthcheck, ...program } = startup;
      const health = healthcheck || undefined;
      await startUp(
        sandbox,
        { ...program, env, network, health, ignoresImageHealth: healthcheck === false },
        "The sandbox",
        signal,
      );
    }
    trace.add(id, "sandbox.started", { image: bare.name, ttl });
    return sandbox;
  } catch (error) {
    await Promise.allSettled([starting, serving].map((each) => each.then((made) => made.close())));
    throw error;
  }
}
