import { randomUUID } from "node:crypto";
import type { Agent } from "../agent/agent.js";
import type { AgentSpec } from "../agent/spec.js";
import type { Comparison } from "../dispatch/compare.js";
import type { RunResult } from "../dispatch/dispatcher.js";
import type { Supplied } from "../dispatch/inputs.js";
import type { RegradeOptions } from "../dispatch/regrade.js";
import type { RunOptions } from "../dispatch/run-spec.js";
import type { RunState } from "../dispatch/run-state.js";
import { codeOf, ProctorError } from "../errors.js";
import type { Format } from "../export/formats.js";
import type { ExportOptions } from "../export/run-export.js";
import type { TrainingRecord } from "../export/training.js";
import type { Rollout } from "../store/records.js";
import { eventsIn } from "./events.js";
import { type Abortable, connectionFailed, path, type Transport } from "./transport.js";

/** An uploaded task, or its id. */
export type TaskRef = string | { id: string };
export const idOf = (thing: string | { id: string }): string =>
  typeof thing === "string" ? thing : thing?.id;

export interface RemoteWatch extends Abortable {
  /** Called, and awaited, whenever a rollout waits for input or has its result. */
  onRollout?(rollout: Rollout): unknown;
}

export interface RemoteRunOptions extends Omit<RunOptions, "tasks" | "agent" | "onRollout"> {
  tasks: readonly TaskRef[];
  /** A name or settings. The default is the task's `agents.runtime`, or else `oracle`. */
  agent?: Exclude<AgentSpec, Agent>;
}

export interface RemoteRegradeOptions extends Omit<RegradeOptions, "tasks" | "onRollout"> {
  /** The tasks as they are now. The default is the tasks that the run stored. */
  tasks?: readonly TaskRef[];
}

export interface RunEvent
  extends Partial<Pick<Rollout, "task" | "group" | "status" | "score" | "error" | "pending">> {
  /** Give it as `after` to go on from here. */
  id: string;
  /** Such as `dispatch.completed`. */
  type: string;
  run: string;
  at: string;
  rollout?: string;
}

/** A server's runs. */
export class RemoteRuns {
  readonly #transport: Transport;

  /** @internal */
  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Starts a run and gives its id. The request has an idempotency key, so that sending it again makes no second run. */
  async submit({ tasks, signal, idempotencyKey = randomUUID(), ...rest }: RemoteRunOptions): Promise<string> {
    if (typeof (rest.agent as Partial<Agent> | undefined)?.getResponse === "function")
      throw new ProctorError("bad_request", "A server takes an agent's name or settings, and no object.");
    const json = { ...rest, tasks: tasks.map(idOf), idempotencyKey };
    return (
      await this.#transport.json<{ id: string }>("runs", { method: "POST", json, isSafe: true, signal })
    ).id;
  }

  async state(id: string, { signal }: Abortable = {}): Promise<RunState> {
    return this.#transport.json(path`runs/${id}`, { signal });
  }

  /** Waits for a run's end, and gives it with all its rollouts. Aborting ends the wait alone. */
  async result(id: string, { onRollout, signal }: RemoteWatch = {}): Promise<RunResult> {
    for await (const { type, rollout, status } of this.events(id, { signal })) {
      if (!onRollout || !rollout || !["dispatch.need_input", "dispatch.completed"].includes(type)) continue;
      const now = await this.#transport.json<Rollout>(path`rollouts/${rollout}`, { signal });
      if (now.status === status) await onRollout(now);
    }
    const rollouts: Rollout[] = [];
    for await (const rollout of this.rollouts(id, { signal })) rollouts.push(rollout);
    return { ...(await this.state(id, { signal })), rollouts };
  }

  async cancel(id: string): Promise<void> {
    await this.#transport.json(path`runs/${id}/cancel`, { method: "POST" });
  }

  /** With `retryFailed`, it also plays again the rollouts whose failure was not the agent's. */
  async resume(
    id: string,
    { retryFailed, maxTokens, maxCost }: { retryFailed?: boolean; maxTokens?: number; maxCost?: number } = {},
  ): Promise<void> {
    await this.#transport.json(path`runs/${id}/resume`, {
      method: "POST",
      json: { retryFailed, maxTokens, maxCost },
    });
  }

  /** Starts a run that grades this one's stored submissions again, and gives its id. */
  async regrade(id: string, { tasks, signal, ...rest }: RemoteRegradeOptions = {}): Promise<string> {
    const json = { ...rest, tasks: tasks?.map(idOf) };
    return (
      await this.#transport.json<{ id: string }>(path`runs/${id}/regrade`, { method: "POST", json, signal })
    ).id;
  }

  /** Run B less run A, paired by task. */
  async compare(a: string, b: string, { signal }: Abortable = {}): Promise<Comparison> {
    return this.#transport.json(path`runs/${a}/compare/${b}`, { signal });
  }

  /** Gives a rollout in `need_input` the results of some of its pending calls. */
  async supply(rollout: string, results: Supplied): Promise<void> {
    await this.#transport.json(path`rollouts/${rollout}/input`, { method: "POST", json: { results } });
  }

  /** Newest first. */
  list({ signal }: Abortable = {}): AsyncGenerator<Omit<RunState, "summary">> {
    return this.#transport.items("runs", {}, signal);
  }

  /** In the order of tasks, variants and repeats. */
  rollouts(
    id: string,
    { status, signal }: Abortable & { status?: Rollout["status"] } = {},
  ): AsyncGenerator<Rollout> {
    return this.#transport.items(path`runs/${id}/rollouts`, { status, limit: 500 }, signal);
  }

  /** Each event once, until the run is over. After a lost connection it goes on where it was. */
  async *events(
    id: string,
    { after = "0", signal }: Abortable & { after?: string } = {},
  ): AsyncGenerator<RunEvent> {
    const transport = this.#transport;
    let [last, lastType, isOver] = [after, "", false];
    for (let tries = 0; ; tries++) {
      const opened = Date.now();
      const response = await transport.open(path`runs/${id}/events`, {
        headers: { "last-event-id": last },
        signal,
      });
      try {
        for await (const { id = last, event = "", data } of eventsIn(transport.bodyOf(response, signal))) {
          [last, lastType, tries] = [id, event, 0];
          yield { ...JSON.parse(data), id, type: event };
        }
        // A server that stops ends its streams too. One that was opened after the run's end has all there is.
        if (lastType === "dispatch.finished" || isOver) return;
        const { finishedAt, status, paused } = await this.state(id, { signal });
        isOver = finishedAt !== undefined || (status === "interrupted" && paused !== undefined);
        if (isOver) continue;
      } catch (error) {
        if (codeOf(error) !== "connection_failed") throw error;
      }
      // A proxy may limit how long any answer takes, which is no fault.
      if (Date.now() - opened > 10_000) tries = 0;
      if (tries >= transport.retries) throw connectionFailed(`The events of ${id} stopped before its end.`);
      await transport.pause(tries, signal);
    }
  }

  /** The bytes of an export, as they come. It throws if they stop short. */
  export(
    id: string,
    format: Format = "jsonl",
    { agentFailures, signal }: Abortable & ExportOptions = {},
  ): AsyncGenerator<Uint8Array> {
    return this.#transport.stream(path`runs/${id}/export`, { query: { format, agentFailures }, signal });
  }

  /** The JSONL export, parsed: each ended rollout's messages, tools, reward and advantage. */
  async *records(id: string, options: Abortable & ExportOptions = {}): AsyncGenerator<TrainingRecord> {
    const decoder = new TextDecoder();
    let rest = "";
    for await (const chunk of this.export(id, "jsonl", options)) {
      const lines = decoder.decode(chunk, { stream: true }).split("\n");
      lines[0] = rest + lines[0];
      rest = lines.pop() ?? "";
      for (const line of lines) yield JSON.parse(line);
    }
    if (rest !== "") throw connectionFailed(`The export of ${id} ended in the middle of a line.`);
  }
}
