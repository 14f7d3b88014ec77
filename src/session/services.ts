import type { Duplex } from "node:stream";
import { ProctorError } from "../errors.js";
import type { Image } from "../image/build-image.js";
import { LIMITS } from "../limits.js";
import type { SandboxPlan, ServicePlan } from "../plan/sandbox-plan.js";
import type { Command } from "../sandbox/command.js";
import { awaitHealth, Daemon, eventually, onlyWaits, PATIENCE_MS } from "../sandbox/daemon.js";
import { forward, listenersOf } from "../sandbox/forward.js";
import { Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import { healthOf } from "../task/service-settings.js";
import type { BuiltTask } from "./built-task.js";
import { placeCopies } from "./place-copies.js";

/** One of a task's services, running. */
interface RunningService {
  name: string;
  settings: ServicePlan;
  /** Its address on the loopback of every container of the task, including its own. */
  address: string;
  sandbox: Sandbox;
  /** The ports that it declares and, once it is ready, those that it listens on. */
  ports: Set<number>;
  daemon?: Daemon;
}

/** What starts each of a sandbox's containers with saved files, by service name. The sandbox's own is `main`. */
export type SavedContainers = ReadonlyMap<string, { start(spec: SandboxSpec): Promise<Sandbox> }>;

/** What services are started from: a built task, or the same parts of a sandbox that has none. */
interface ServiceSource extends Pick<BuiltTask, "host" | "serviceImages"> {
  plan: { sandbox: Pick<SandboxPlan, "services" | "storage" | "copies"> };
}

export interface ServiceOptions extends Pick<SandboxSpec, "signal"> {
  onConnection?(decision: object): void;
  /** For a fork: the files that each starts with. */
  from?: SavedContainers;
}

const addressOf = (index: number) => `127.77.0.${index + 2}`;

/** The host names by which a task's containers know its services. */
export function serviceHostsOf({ services }: Pick<SandboxPlan, "services">): Record<string, string> {
  const pairs = Object.entries(services).flatMap(([name, { aliases }], index) =>
    [name, ...aliases].map((host) => [host, addressOf(index)]),
  );
  return Object.fromEntries(pairs);
}

function commandOf({ name, settings: { entrypoint, command } }: RunningService, image: Image): Command {
  if (typeof command === "string") return command;
  // As in Docker, another entrypoint does not get the image's arguments.
  const argv = [...(entrypoint ?? image.entrypoint), ...(command ?? (entrypoint ? [] : image.cmd))];
  if (argv.length > 0) return argv;
  throw new ProctorError("service_failed", `The service ${name} has no command, and nor has its image.`);
}

/** A rollout's services. Each has a container with no network, whose ports are carried through the pipes. */
export class Services {
  readonly #all = new Map<string, RunningService>();

  static async start(built: ServiceSource, options: ServiceOptions): Promise<Services> {
    const services = new Services();
    const { sandbox: plan } = built.plan;
    const open = async ([name, settings]: [string, ServicePlan], index: number) => {
      const bare = built.serviceImages[name] as Image;
      const image = { ...bare, user: settings.user ?? bare.user, workdir: settings.workdir ?? bare.workdir };
      const spec: SandboxSpec = {
        ...{ image, role: "service", isSystem: true, env: settings.env, network: settings.network, ttl: 0 },
        resources: { ...settings, storage: plan.storage },
        hosts: serviceHostsOf(plan),
        onConnection: (decision) => options.onConnection?.({ service: name, ...decision }),
        signal: options.signal,
      };
      const sandbox = await (options.from?.get(name)?.start(spec) ?? Sandbox.start(built.host, spec));
      const ports = new Set([...settings.ports, ...image.ports].slice(0, LIMITS.servicePorts));
      services.#all.set(name, { name, settings, address: addressOf(index), sandbox, ports });
      if (!options.from) await placeCopies(sandbox, name, plan, options.signal);
    };
    const opening = Object.entries(plan.services).map(open);
    try {
      await Promise.all(opening);
      await services.#runAll(options);
      return services;
    } catch (error) {
      await Promise.allSettled(opening);
      await services.close();
      throw error;
    }
  }

  /** Starts each service once those that it depends on are ready. */
  async #runAll(options: ServiceOptions): Promise<void> {
    const readiness = new Map<string, Promise<void>>();
    const ready = (name: string): Promise<void> => {
      const service = this.#all.get(name) as RunningService;
      const coming =
        readiness.get(name) ??
        Promise.all(service.settings.depends_on.map(ready)).then(() => this.#run(service, options));
      readiness.set(name, coming);
      return coming;
    };
    await Promise.all([...this.#all.keys()].map(ready));
  }

  async #run(service: RunningService, { signal, from }: ServiceOptions): Promise<void> {
    const { name, settings, sandbox, address, ports } = service;
    // A fork's files already hold the results of a one-off service.
    if (settings.once && from) return;
    const { image } = sandbox.plan;
    const title = `The service ${name}`;
    const command = commandOf(service, image);
    const daemon = new Daemon(sandbox, command, title);
    service.daemon = daemon;
    const health = settings.healthcheck ?? (image.health && healthOf(image.health));
    if (settings.once) {
      if (await eventually(() => daemon.hasEnded, LIMITS.serviceJob * 1000, { daemon, signal })) return;
      throw new ProctorError("service_failed", `${title} did not finish in ${LIMITS.serviceJob} s.`);
    }

    const listening = async () =>
      (await listenersOf(sandbox, signal))
        .filter((each) => (each.address ?? address) === address)
        .map(({ port }) => port);
    if (health) await awaitHealth(sandbox, health, title, { daemon, signal });
    else if (!onlyWaits(command))
      await eventually(async () => daemon.hasEnded || (await listening()).length > 0, PATIENCE_MS, {
        daemon,
        signal,
      });
    for (const port of await listening()) if (ports.size < LIMITS.servicePorts) ports.add(port);

    for (const other of [...this.#all.values()].filter((each) => each !== service)) {
      // Forwarding a port to the other service would keep it from listening on that port on all addresses.
      const shared = other.settings.once ? undefined : [...ports].find((port) => other.ports.has(port));
      if (shared !== undefined && other.settings.depends_on.includes(name)) {
        const message = `The service ${other.name} cannot call ${name}, as both have the port ${shared}. Give one of them another.`;
        throw new ProctorError("service_failed", message);
      }
      for (const port of ports)
        if (other.settings.once || !other.ports.has(port)) this.#link(other.sandbox, service, port);
    }
  }

  #link(from: Sandbox, { address, sandbox }: RunningService, port: number): void {
    forward(from, `${address}:${port}`, () => sandbox.tunnel({ dial: `${address}:${port}` }));
  }

  /** Makes them the services of a sandbox, which can reach them and with which they end. */
  belongTo(sandbox: Sandbox): void {
    sandbox.companions.push(this);
    sandbox.services = this.sandboxes;
    this.admit(sandbox);
  }

  /** Lets a sandbox reach the services. It must have been started with their host names. */
  admit(sandbox: Sandbox): void {
    for (const service of this.#all.values())
      if (!service.settings.once) for (const port of service.ports) this.#link(sandbox, service, port);
  }

  /** Connects to a service by any of its names. Returns undefined if no service has that name. */
  dial(host: string, port: number): Promise<Duplex> | undefined {
    const found = [...this.#all.values()].find(({ name, settings }) =>
      [name, ...settings.aliases].some((each) => each.toLowerCase() === host),
    );
    return found?.sandbox.tunnel({ dial: `${found.address}:${port}` });
  }

  get sandboxes(): Map<string, Sandbox> {
    return new Map([...this.#all].map(([name, { sandbox }]) => [name, sandbox]));
  }

  /** The reason if a service has died. The score would then not be the agent's doing. */
  get failure(): ProctorError | undefined {
    return [...this.#all.values()].map(({ daemon }) => daemon?.failure).find(Boolean);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#all.values()].map(({ sandbox }) => sandbox.close()));
  }
}
