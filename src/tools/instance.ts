import { messageOf, ProctorError } from "../errors.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { unlessAborted } from "../unless-aborted.js";
import type { Definition, Source } from "./definition.js";
import { argumentsOf, type ProviderCall } from "./provider-calls.js";
import { type Route, routesOf } from "./routes.js";
import type { ScenarioSteps } from "./scenario.js";
import { withoutStrictNulls } from "./strict-schema.js";
import {
  type Args,
  type CallContext,
  type CallOptions,
  errorResult,
  type LocalTool,
  resultOf,
  type Tool,
  type ToolResult,
  ToolSuspended,
} from "./tool.js";
import { Toolbox } from "./toolbox.js";

/** What a tool receives besides its arguments. The model sees none of it. */
export interface ToolContext<Context = unknown> extends CallContext<Context> {
  /** This rollout's tools and `state`. */
  rollout: Instance<Context>;
}

/** Yields the prompt, receives the agent's answer, and yields the reward. */
export type ScenarioFunction<Input = Args, Context = unknown> = (
  args: Input,
  rollout: Instance<Context>,
) => ScenarioSteps;

/** An environment for one rollout, with connections, tool groups and state of its own. */
export class Instance<Context = unknown> extends Toolbox implements AsyncDisposable {
  /** A scenario and its tools can keep their own data here. */
  readonly state: Record<string, unknown> = {};
  /** @internal A tool is hidden from the agent if any of these returns true. */
  readonly filters: ((name: string, source?: Source) => boolean)[] = [];
  /** @internal These are called when the list of tools has changed. */
  readonly watchers = new Set<() => void>();
  /** @internal Whether it refuses to connect again. */
  protected isOver = false;
  readonly #switched = new Map<string, boolean>();
  #sources: Source[] = [];
  #connecting: Promise<void> = Promise.resolve();

  /** @internal */
  constructor(
    /** @internal */
    readonly definition: Definition,
    readonly context = definition.options.context as Context,
  ) {
    super();
  }

  /** The open connections. */
  get connections(): readonly Source[] {
    return this.#sources;
  }

  /** The sandbox that `connectSandbox` started for this rollout. */
  get sandbox(): Sandbox {
    const found = this.#sources.find(({ sandbox }) => sandbox)?.sandbox;
    if (!found)
      throw new ProctorError("not_found", "This rollout has no sandbox. Add one with `connectSandbox`.");
    return found;
  }

  get isConnected(): boolean {
    return this.definition.isMock || this.#sources.length === this.definition.connectors.length;
  }

  protected get isParallel(): boolean {
    return this.definition.options.parallel ?? true;
  }

  /** Opens the connections that are not open: all of them, or none. */
  async connect(signal?: AbortSignal): Promise<this> {
    const connecting = this.#connecting.then(() => (this.isConnected ? undefined : this.#openRest(signal)));
    this.#connecting = connecting.catch(() => {});
    await connecting;
    return this;
  }

  async #openRest(signal?: AbortSignal): Promise<void> {
    if (this.isOver) throw new ProctorError("conflict", "This rollout is over.");
    const outcomes = await Promise.allSettled(
      this.definition.connectors.slice(this.#sources.length).map(({ open }) => open(signal)),
    );
    const opened = outcomes.flatMap((each) => (each.status === "fulfilled" ? [each.value] : []));
    try {
      for (const each of outcomes) if (each.status === "rejected") throw each.reason;
      routesOf(this.definition, [...this.#sources, ...opened]);
    } catch (error) {
      await Promise.allSettled(opened.map((source) => source.close()));
      throw error;
    }
    this.#sources.push(...opened);
    for (const source of opened) source.watchers?.add(() => this.changed());
  }

  /** @internal */
  changed(): void {
    for (const watcher of this.watchers) watcher();
  }

  /** Turns groups of tools on or off. */
  setGroups(names: readonly string[], active: boolean): void {
    const unknown = names.find((name) => !this.definition.groups.has(name));
    if (unknown !== undefined) throw new ProctorError("not_found", `There is no group of tools ${unknown}.`);
    for (const name of names) this.#switched.set(name, active);
    this.changed();
  }

  #routes(): Map<string, Route> {
    const routes = routesOf(this.definition, this.#sources);
    for (const name of this.definition.isMock ? this.definition.mocks.keys() : [])
      if (!routes.has(name)) routes.set(name, { tool: { name, inputSchema: { type: "object" } } });
    return routes;
  }

  #isVisible(name: string, { tool, group = "", source }: Route): boolean {
    const isActive = this.#switched.get(group) ?? this.definition.groups.get(group)?.active ?? true;
    return (
      isActive &&
      !name.startsWith("_") &&
      !tool.name.startsWith("_") &&
      !this.filters.some((hides) => hides(name, source))
    );
  }

  listTools(): Tool[] {
    if (!this.isConnected)
      throw new ProctorError("conflict", "The environment is not connected. Call `await connect()` first.");
    return [...this.#routes()].flatMap(([name, route]) =>
      this.#isVisible(name, route) ? [{ ...route.tool, name }] : [],
    );
  }

  /** @internal */
  async dispatch(
    call: Omit<ProviderCall, "reply">,
    by: "agent" | "author",
    options: CallOptions = {},
  ): Promise<ToolResult> {
    const { id, name } = call;
    const { isMock, mocks } = this.definition;
    if (!this.isConnected) await this.connect(options.signal);
    if (isMock) return resultOf(mocks.has(name) ? mocks.get(name) : `mock result of ${name}`);

    const route = this.#routes().get(name);
    if (by === "agent" && !(route && this.#isVisible(name, route)))
      return errorResult(`There is no tool ${name}.`);
    if (!route) return this.#callUnlisted(name, argumentsOf(call.given), options);
    let args: Args = {};
    try {
      args = argumentsOf(call.given);
      if (by === "agent") args = withoutStrictNulls(args, route.tool.inputSchema) as Args;
      return await (route.source?.callTool(route.tool.name, args, options) ??
        this.#run(route.local as LocalTool, args, options));
    } catch (error) {
      options.signal?.throwIfAborted();
      if (error instanceof ToolSuspended) {
        error.call = { id, name, arguments: args };
        if (options.onSuspend) return resultOf(await options.onSuspend(error.call, error.message));
        throw error;
      }
      // Infrastructure failures are rethrown, so that the score is null instead of low.
      if (route.source?.failure) throw route.source.failure;
      if (error instanceof ProctorError && error.blame === "infrastructure") throw error;
      return errorResult(messageOf(error));
    }
  }

  /** Servers leave their hidden tools out of their lists. */
  async #callUnlisted(name: string, args: Args, { signal }: CallOptions): Promise<ToolResult> {
    let last: ToolResult | undefined;
    for (const { client } of name.startsWith("_") ? this.#sources : []) {
      const asked = client?.request(
        { method: "tools/call", params: { name, arguments: args } },
        { signal, timeout: 600_000 },
      );
      last = (await asked?.catch((error) => errorResult(messageOf(error)))) ?? last;
      if (last && !last.isError) break;
    }
    if (!last) throw new ProctorError("not_found", `There is no tool ${name}.`);
    return last;
  }

  async #run(
    { run, parse, listing, timeout }: LocalTool,
    args: Args,
    options: CallOptions,
  ): Promise<ToolResult> {
    const parsed = parse(args);
    if (!run) throw new ToolSuspended(`${listing.name} is run outside.`);
    const seconds = timeout ?? this.definition.options.timeout ?? 300;
    const stop = new AbortController();
    const cancel = () => stop.abort(options.signal?.reason);
    const late = () => stop.abort(new Error(`${listing.name} did not finish in ${seconds} s.`));
    options.signal?.throwIfAborted();
    options.signal?.addEventListener("abort", cancel);
    const timer = seconds > 0 ? setTimeout(late, seconds * 1000) : undefined;
    let count = 0;
    const context = {
      ...{ context: this.context, rollout: this, signal: stop.signal, caller: options.caller, given: args },
      headers: options.headers ?? new Headers(),
      progress: (message: string, total?: number) =>
        options.onProgress?.({ progress: ++count, total, message }),
    };
    try {
      return resultOf(
        await unlessAborted(
          this.within(async () => run(parsed, context as never)),
          stop.signal,
        ),
      );
    } finally {
      clearTimeout(timer);
      options.signal?.removeEventListener("abort", cancel);
    }
  }

  /** @internal Offers the tools that an agent may see as a source for another environment. */
  asSource(): Source {
    const rollout = this;
    return {
      alias: this.definition.name,
      watchers: this.watchers,
      get tools() {
        return rollout.listTools();
      },
      get failure() {
        return rollout.failure;
      },
      // The outer environment waits for input, because only it knows the call's id.
      callTool: (name, given, options) =>
        this.dispatch({ name, given }, "agent", { ...options, onSuspend: undefined }),
      close: async () => {},
    };
  }

  /** @internal The reason if one of its servers has died. */
  get failure(): ProctorError | undefined {
    return this.#sources.find(({ failure }) => failure)?.failure;
  }

  /** @internal Runs an author's code as part of this rollout. */
  within<T>(work: () => T): T {
    return this.definition.runAs(this, work);
  }

  /** Closes the connections, and removes their containers. */
  async close(): Promise<void> {
    await this.#connecting;
    await Promise.allSettled(this.#sources.splice(0).map((source) => source.close()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** An instance that belongs to one rollout. Once it is closed, a late call cannot start its servers again. */
export class SingleUseInstance<Context = unknown> extends Instance<Context> {
  override close(): Promise<void> {
    this.isOver = true;
    return super.close();
  }
}
