import type { Network } from "../task/network.js";
import type { RootSnapshot } from "./backend.js";
import type { ContainerPlan } from "./container.js";
import { type ProxyHooks, usesProxy } from "./proxy.js";

/** Everything that a sandbox is started with. */
export interface SandboxSpec extends Omit<ContainerPlan, "bridged">, ProxyHooks {
  id?: string;
  /** For every command, over the image's own. */
  env?: Record<string, string>;
  /** Gives each command its user's home folder, even if the image sets HOME. */
  ignoresImageHome?: boolean;
  /** The default is none. */
  network?: Network;
  /** More names for /etc/hosts, each with its address. */
  hosts?: Record<string, string>;
  /** For a fork: the root file system that it starts with, in place of the image's. */
  from?: RootSnapshot;
  /** Called once its container is gone. */
  onRemoved?(): Promise<void>;
  /** Seconds until it is removed, whatever it is doing. Zero is never. */
  ttl: number;
  signal?: AbortSignal;
}

export const containerPlanOf = ({
  image,
  role,
  resources,
  mounts,
  writable,
  scratch,
  isSystem,
  task,
  beside,
  network,
  redirects = usesProxy(network),
}: Omit<SandboxSpec, "ttl">): ContainerPlan => ({
  image,
  role,
  resources,
  mounts,
  writable,
  scratch,
  isSystem,
  task,
  beside,
  bridged: network === "bridge",
  redirects: redirects && network !== "bridge",
});
