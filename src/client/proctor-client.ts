import { existsSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import type { z } from "zod";
import { COMPOSE_SETTINGS } from "../compose-settings.js";
import type { BuildContext, BuildOptions } from "../dispatch/build-context.js";
import type { BuiltCompose, ComposeOptions } from "../dispatch/compose-options.js";
import type { RunResult } from "../dispatch/dispatcher.js";
import type { GradeWorkOptions } from "../dispatch/grade-work.js";
import type { ForkOptions, GradeOptions, SandboxChoices } from "../dispatch/live-sandboxes.js";
import type { SnapshotOptions } from "../dispatch/named-snapshots.js";
import type { SandboxChanges } from "../dispatch/sandbox-settings.js";
import { LIMITS } from "../limits.js";
import type { AttemptScope } from "../store/attempts.js";
import type { Placement } from "../store/placements.js";
import type { Attempt, Rollout, TraceEvent } from "../store/records.js";
import type { SnapshotInfo } from "../store/snapshots.js";
import type { Trajectory } from "../store/trajectory.js";
import type { WorkerInfo } from "../store/workers.js";
import type { BridgeSettings } from "../task/bridge-settings.js";
import { requestBuild } from "./remote-builds.js";
import { idOf, type RemoteRunOptions, RemoteRuns, type RemoteWatch, type TaskRef } from "./remote-runs.js";
import { type McpAddress, RemoteSandbox, type SandboxInfo } from "./remote-sandbox.js";
import { RemoteTokens } from "./remote-tokens.js";
import { type Abortable, type ClientOptions, path, Transport } from "./transport.js";

export interface TaskInfo {
  /** A hash of the task's content. */
  id: string;
  name: string;
  prompt: string;
  /** How many rows it has, if it stands for a dataset. */
  rows?: number;
  warnings: string[];
}

export type RemoteSandboxOptions = ({ task: TaskRef } | { image: string } | { snapshot: string }) &
  SandboxChoices;

export type BridgeOptions = (z.input<typeof BridgeSettings> | { environment: string }) &
  Abortable & { ttl?: number };

export interface RemoteBridge extends AsyncDisposable {
  id: string;
  image: string;
  mcp: McpAddress;
  close(): Promise<void>;
}

const pairsOf = (record: Record<string, string>) => Object.entries(record).map((pair) => pair.join("="));

/** The files that a local `loadTask` would read, and no others: not the task's own history, and no store. */
async function archiveOf(location: string): Promise<AsyncIterable<Uint8Array>> {
  const [{ scanFolder }, { packTree }] = await Promise.all([
    import("../tree/scan-folder.js"),
    import("../tree/pack-tree.js"),
  ]);
  const folder = resolve(basename(location) === "task.yaml" ? dirname(location) : location);
  // A Harbor task may hold repositories for its image or its tests.
  const keepsRepositories = existsSync(resolve(folder, "task.toml"));
  return packTree(await scanFolder(folder, LIMITS.upload, { keepsRepositories }));
}

/**
 * A server that `proctor serve` started, with the methods of a local `Proctor`. It holds nothing that needs closing.
 *
 * @example
 * const client = new ProctorClient({ url: "http://127.0.0.1:7100", token });
 * const { summary } = await client.run({ tasks: [await client.uploadTask("my-task")], agent: "oracle" });
 */
export class ProctorClient {
  /** Starts, cancels, follows and exports runs without waiting for them, and supplies input. */
  readonly runs: RemoteRuns;
  /** Tokens for other people and programs, and for a sandbox's outside agent. */
  readonly tokens: RemoteTokens;
  readonly #transport: Transport;

  constructor(options: ClientOptions = {}) {
    this.#transport = new Transport(options);
    this.runs = new RemoteRuns(this.#transport);
    this.tokens = new RemoteTokens(this.#transport);
  }

  /** Uploads a task's folder, or the bytes of a tar of it. */
  async uploadTask(
    source: string | Uint8Array | AsyncIterable<Uint8Array>,
    { signal }: Abortable = {},
  ): Promise<TaskInfo> {
    const bytes = typeof source === "string" ? await archiveOf(source) : source;
    return this.#transport.json("tasks", { method: "POST", bytes, signal });
  }

  async task(id: string, { signal }: Abortable = {}): Promise<TaskInfo> {
    return this.#transport.json(path`tasks/${id}`, { signal });
  }

  /** Grades an answer or files in one call, with no sandbox to manage. */
  async grade(task: TaskRef, { signal, ...work }: GradeWorkOptions = {}): Promise<Attempt> {
    return this.#transport.json("grades", { method: "POST", json: { ...work, task: idOf(task) }, signal });
  }

  /** Plays rollouts of some tasks. A rollout's failure is in its result. Aborting cancels the run. */
  async run({ onRollout, signal, ...options }: RemoteRunOptions & RemoteWatch): Promise<RunResult> {
    signal?.throwIfAborted();
    return this.#finish(await this.runs.submit(options), { onRollout, signal });
  }

  /** Finishes a run that was interrupted or cancelled. Aborting cancels it. */
  async resume(id: string, watch: RemoteWatch = {}): Promise<RunResult> {
    await this.runs.resume(id);
    return this.#finish(id, watch);
  }

  async #finish(id: string, watch: RemoteWatch): Promise<RunResult> {
    try {
      return await this.runs.result(id, watch);
    } catch (error) {
      if (!watch.signal?.aborted) throw error;
      await this.runs.cancel(id);
      return this.runs.result(id);
    }
  }

  async rollout(id: string, { signal }: Abortable = {}): Promise<Rollout & { run: string }> {
    return this.#transport.json(path`rollouts/${id}`, { signal });
  }

  /** What a rollout's agent did, in one format for every kind of agent. */
  async trajectory(rollout: string, { signal }: Abortable = {}): Promise<Trajectory> {
    return this.#transport.json(path`rollouts/${rollout}/trajectory`, { signal });
  }

  /** A rollout's events, oldest first. */
  trace(rollout: string, { signal }: Abortable = {}): AsyncGenerator<TraceEvent> {
    return this.#transport.items(path`rollouts/${rollout}/trace`, {}, signal);
  }

  /** Newest first. */
  attempts({ signal, ...scope }: AttemptScope & Abortable = {}): AsyncGenerator<Attempt> {
    return this.#transport.items("attempts", { ...scope, limit: 200 }, signal);
  }

  /** The best `limit` attempts of each task. */
  async leaderboard({
    signal,
    ...query
  }: AttemptScope & Abortable & { limit?: number } = {}): Promise<Attempt[]> {
    return (await this.#transport.json<{ items: Attempt[] }>("leaderboard", { query, signal })).items;
  }

  /** Builds the Dockerfile of a folder or of a tar, unless an image of the same content exists. */
  buildImage(
    context: BuildContext,
    { args = {}, onLog, signal, ...choices }: BuildOptions & Abortable = {},
  ): Promise<{ image: string }> {
    const query = { ...choices, arg: pairsOf(args) };
    return requestBuild(this.#transport, "images", context, { query, onLog, signal });
  }

  /** Builds the images of a compose project, and gives the settings with which `startSandbox` starts it. */
  buildCompose(
    context: BuildContext,
    { onLog, signal, ...options }: ComposeOptions & Abortable = {},
  ): Promise<BuiltCompose> {
    const extra = { path: COMPOSE_SETTINGS, text: JSON.stringify(options) };
    return requestBuild(this.#transport, "compose", context, { extra, onLog, signal });
  }

  /** Starts a sandbox for the caller to work in, from a task, an image or a snapshot. */
  async startSandbox({ signal, ...options }: RemoteSandboxOptions): Promise<RemoteSandbox> {
    const json = "task" in options ? { ...options, task: idOf(options.task) } : options;
    return this.#sandboxOf(await this.#transport.json("sandboxes", { method: "POST", json, signal }));
  }

  /** A live sandbox, whoever started it. */
  async findSandbox(id: string, { signal }: Abortable = {}): Promise<RemoteSandbox> {
    return this.#sandboxOf(await this.#transport.json(path`sandboxes/${id}`, { signal }));
  }

  /** Grades a sandbox's worktree as it is now, in another container. The sandbox lives on. */
  gradeSandbox(sandbox: RemoteSandbox, { signal, ...json }: GradeOptions = {}): Promise<Attempt> {
    return sandbox.link.json("/grade", { method: "POST", json, signal });
  }

  /** Independent sandboxes with this one's files, and none of its processes. It gives all of them, or none. */
  async forkSandbox(sandbox: RemoteSandbox, { signal, ...json }: ForkOptions = {}): Promise<RemoteSandbox[]> {
    const made = await sandbox.link.json<{ sandboxes: SandboxInfo[] }>("/fork", {
      method: "POST",
      json,
      signal,
    });
    return made.sandboxes.map((info) => this.#sandboxOf(info));
  }

  /** Gives a sandbox a new time to live, counted from now, or another network. */
  async updateSandbox(
    sandbox: RemoteSandbox,
    { signal, ...json }: SandboxChanges & Abortable,
  ): Promise<void> {
    const { expiresAt, network } = await sandbox.link.json<SandboxInfo>("", {
      method: "PATCH",
      json,
      signal,
    });
    Object.assign(sandbox, { expiresAt, network });
  }

  /** Saves the files of a sandbox and its services on the server, where they stay until the snapshot is deleted. */
  snapshotSandbox(sandbox: RemoteSandbox, { signal, ...json }: SnapshotOptions = {}): Promise<SnapshotInfo> {
    return sandbox.link.json("/snapshots", { method: "POST", json, signal });
  }

  /** Lists the snapshots, newest first. */
  snapshots({ signal }: Abortable = {}): AsyncGenerator<SnapshotInfo> {
    return this.#transport.items("snapshots", {}, signal);
  }

  /** Deletes a snapshot by its id or its name. Sandboxes that were started from it go on. */
  async deleteSnapshot(snapshot: string, { signal }: Abortable = {}): Promise<void> {
    await this.#transport.json(path`snapshots/${snapshot}`, { method: "DELETE", signal });
  }

  /** The live sandboxes and bridges that have all of some labels, newest first. */
  sandboxes({
    labels = {},
    signal,
  }: { labels?: Record<string, string> } & Abortable = {}): AsyncGenerator<Placement> {
    return this.#transport.items("sandboxes", { label: pairsOf(labels) }, signal);
  }

  /** It needs the server's own token. A server without a fleet lists itself. */
  workers({ signal }: Abortable = {}): AsyncGenerator<WorkerInfo> {
    return this.#transport.items("workers", {}, signal);
  }

  /** Starts a container for an image's stdio MCP server. */
  async startBridge({ signal, ...json }: BridgeOptions): Promise<RemoteBridge> {
    const transport = this.#transport;
    const { id, image } = await transport.json<RemoteBridge>("bridges", { method: "POST", json, signal });
    let closing: Promise<void> | undefined;
    const close = () => (closing ??= transport.json(path`bridges/${id}`, { method: "DELETE" }));
    const mcp = { url: new URL(path`bridges/${id}/mcp`, transport.base), headers: transport.authorization };
    return { id, image, mcp, close, [Symbol.asyncDispose]: close };
  }

  #sandboxOf(info: SandboxInfo): RemoteSandbox {
    return new RemoteSandbox(this.#transport, info);
  }
}
