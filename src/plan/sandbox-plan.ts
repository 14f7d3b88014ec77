import type { WorktreePlan } from "../image/agent-image.js";
import type { ImagePlan } from "../image/environment-image.js";
import type { ResourceLimits } from "../sandbox/backend.js";
import type { Startup } from "../sandbox/daemon.js";
import type { Network } from "../task/network.js";
import type { Service } from "../task/service-settings.js";
import type { Tree } from "../tree/tree.js";

export type ServicePlan = Omit<Service, "image" | "build"> & { image: ImagePlan };

/** Files that take the place of a path in one container when it starts, as a mount would. */
export interface CopyPlan {
  /** The name of a service, or `main` for the agent's container. */
  service: string;
  target: string;
  /** For a file, `files` has it under the target's name. For a folder, they are its contents. */
  isFile: boolean;
  files: Tree;
}

/** The agent's sandbox, and the services beside it. Nothing in here is private. */
export interface SandboxPlan {
  image: ImagePlan;
  /** Images to use in place of those that the task names. */
  aliases?: Record<string, string>;
  /** The agent's starting files. */
  seed: Tree;
  /** A row's files, which are laid over the seed when the sandbox starts. */
  overlay?: Tree;
  /**
   * With a worktree, the seed is built into the image as a git repository. Without one, the image is used as it
   * is, and the seed is copied to its working folder when the sandbox starts.
   */
  worktree?: WorktreePlan;
  /** With this, the image's entrypoint runs before the first step. */
  startup?: Startup;
  /** Variables for every command, over those of the image and of the start-up. */
  env?: Record<string, string>;
  copies?: CopyPlan[];
  /** Folders that are created empty when the sandbox starts. */
  emptyFolders: string[];
  /** More host names for the sandbox's own loopback. */
  ownHostNames: string[];
  resources: ResourceLimits;
  /** The most bytes that each container may write. */
  storage: number;
  network: Network;
  /** Whether the agent's root may install packages and run daemons. */
  isSystem: boolean;
  /** Whether the task asks for its containers to be reused. */
  reuse: boolean;
  services: Record<string, ServicePlan>;
}
