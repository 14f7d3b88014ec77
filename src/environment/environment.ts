import type { Hono } from "hono";
import { z } from "zod";
import { ProctorError } from "../errors.js";
import type { ImageOptions } from "../mcp/connect-image.js";
import type {
  HubOptions,
  InProcessServer,
  McpConfig,
  SourceOptions,
  UrlOptions,
} from "../tools/connectors.js";
import {
  type Connector,
  Definition,
  type EnvironmentOptions,
  type Group,
  type Source,
} from "../tools/definition.js";
import { Instance, type ScenarioFunction, type ToolContext } from "../tools/instance.js";
import type { ProviderCall } from "../tools/provider-calls.js";
import type { ScenarioSettings } from "../tools/scenario.js";
import type {
  Args,
  ArgsOf,
  CallOptions,
  InputSchema,
  Tool,
  ToolResult,
  ToolSettings,
} from "../tools/tool.js";
import { Toolbox } from "../tools/toolbox.js";
import type { SandboxSourceOptions } from "./connect-sandbox.js";
import { ScenarioTask } from "./evaluation.js";
import type { HonoApp, HonoOptions } from "./hono-routes.js";
import type { OpenApiOptions } from "./openapi.js";
import type { AppOptions, EnvironmentServer, ServeEnvironmentOptions } from "./serve.js";

const connectors = () => import("../tools/connectors.js");

/** It begins the URL of each scenario, so it must be a URL's scheme. */
function normalName(name: string): string {
  const words = name
    .toLowerCase()
    .replace(/[^a-z0-9 _-]/g, "")
    .split(/[ _-]+/)
    .filter(Boolean);
  return [...(/^\d/.test(words[0] ?? "") ? ["env"] : []), ...words].join("-") || "environment";
}

/**
 * Tools, and scenarios that give an agent a prompt and score what it did.
 *
 * @example
 * const env = new Environment("letters");
 * env.tool("length", { input: z.object({ text: z.string() }) }, ({ text }) => text.length);
 * env.scenario("count", { input: z.object({ word: z.string() }) }, async function* ({ word }) {
 *   const answer = yield `How long is "${word}"?`;
 *   yield numericMatch(answer, word.length);
 * });
 */
export class Environment<Context = unknown> extends Toolbox implements AsyncDisposable {
  /** @internal */
  readonly definition: Definition;
  /** For calls that are part of no rollout. */
  readonly #own: Instance;

  constructor(name = "environment", options: EnvironmentOptions<Context> = {}) {
    super();
    this.definition = new Definition(normalName(name), options);
    this.#own = new Instance(this.definition);
  }

  get name(): string {
    return this.definition.name;
  }

  /** Adds a tool. Without `run` it is only a schema, and its calls suspend. A name that starts with `_` is hidden. */
  tool<Schema extends InputSchema = z.ZodObject>(
    name: string,
    settings: ToolSettings<Schema>,
    run?: (args: ArgsOf<Schema>, context: ToolContext<Context>) => unknown,
  ): this {
    this.definition.addTool(name, settings, run as never);
    return this;
  }

  removeTool(name: string): void {
    if (this.definition.options.allowDeletion === false)
      throw new ProctorError("forbidden", "This environment allows no tool to be removed.");
    if (!this.definition.tools.delete(name)) throw new ProctorError("not_found", `There is no tool ${name}.`);
    this.#current.changed();
  }

  /** Whether a tool is only a schema. */
  isExternalTool(name: string): boolean {
    return this.definition.tools.has(name) && !this.definition.tools.get(name)?.run;
  }

  /** Adds a group, which tools and connectors then name as their `group`. */
  group(name: string, group: Group = {}): this {
    this.definition.groups.set(name, { ...group });
    return this;
  }

  /** Turns groups on or off: within a rollout for that one, and otherwise for all that have not chosen. */
  setGroups(names: readonly string[], active: boolean): void {
    this.#current.setGroups(names, active);
    if (this.#current === this.#own)
      for (const name of names) Object.assign(this.definition.groups.get(name) ?? {}, { active });
  }

  /** Adds `reset_equipped_tools`, with which the agent chooses among the groups so far that are not locked. */
  groupSwitch(): this {
    const open = [...this.definition.groups].filter(([, { locked }]) => !locked);
    const names = open.map(([name]) => name);
    const description = [
      "Turn these groups of tools on, and the others off.",
      ...open.map(([name, group]) => `${name}: ${group.description ?? ""}`),
    ].join("\n");
    return this.tool(
      "reset_equipped_tools",
      { description, input: z.object({ groups: z.array(z.enum(names)) }) },
      ({ groups }, { rollout }) => {
        rollout.setGroups(names, false);
        rollout.setGroups(groups, true);
        return `Your tools are now: ${rollout
          .listTools()
          .map(({ name }) => name)
          .join(", ")}.`;
      },
    );
  }

  /** Adds a scenario, and gives a typed function that makes its tasks. */
  scenario<Schema extends z.ZodObject = z.ZodObject>(
    name: string,
    settings: ScenarioSettings<Schema>,
    run: ScenarioFunction<z.output<Schema>, Context>,
  ): (args?: z.input<Schema>) => ScenarioTask<Context> {
    if (!/^[\w.-]+$/.test(name))
      throw new ProctorError(
        "bad_request",
        `The scenario's name "${name}" must be letters, digits, dots, dashes and underscores.`,
      );
    if (this.definition.scenarios.has(name))
      throw new ProctorError("conflict", `There is a scenario ${name} already.`);
    this.definition.scenarios.set(name, {
      ...settings,
      name,
      input: settings.input ?? z.object({}),
      run: run as ScenarioFunction,
    });
    return (args) => this.task(name, args);
  }

  /** A task of one of its scenarios, or of a connected server's. With no name it has only the tools. */
  task(scenario?: string, args: Args = {}): ScenarioTask<Context> {
    return new ScenarioTask(this.definition, scenario, args);
  }

  /** An image's stdio MCP server. Each rollout gets a fresh container. */
  connectImage(image: string, { group, ...options }: ImageOptions & { group?: string } = {}): this {
    return this.#add({ group }, async (signal) =>
      (await import("../mcp/connect-image.js")).connectImage(image, { signal, ...options }),
    );
  }

  /** `bash` and the file tools, in a fresh sandbox for each rollout. A scenario finds it as `rollout.sandbox`. */
  connectSandbox(options: SandboxSourceOptions = {}): this {
    return this.#add(options, async (signal) =>
      (await import("./connect-sandbox.js")).connectSandbox(options, signal),
    );
  }

  /** An MCP server over streamable HTTP, or over SSE if the path has a part `sse`. */
  connectUrl(url: string, options: UrlOptions = {}): this {
    return this.#add(options, async (signal) => (await connectors()).openUrl(url, { ...options, signal }));
  }

  /** The servers of an MCP client's configuration. Its commands run on this machine, in no sandbox. */
  connectMcpConfig(config: McpConfig | { mcpServers: McpConfig }, options: SourceOptions = {}): this {
    for (const [alias, entry] of Object.entries((config.mcpServers ?? config) as McpConfig))
      this.#add(options, async (signal) =>
        (await connectors()).openEntry(entry, { alias, ...options, signal }),
      );
    return this;
  }

  /** An MCP server in this process. Rollouts share one that is given itself, and not as a function that makes it. */
  connectServer(server: InProcessServer, options: SourceOptions = {}): this {
    return this.#add(options, async () => (await connectors()).openServer(server, options));
  }

  /** An environment that is published on a Proctor server. */
  connectHub(name: string, options: HubOptions = {}): this {
    return this.#add(options, async (signal) => (await connectors()).openHub(name, { ...options, signal }));
  }

  /** Each operation of an OpenAPI 3 document, given by its URL or itself, as a tool. */
  connectOpenApi(document: string | object, options: OpenApiOptions = {}): this {
    return this.#add(options, async (signal) =>
      (await import("./openapi.js")).openApi(document, options, signal),
    );
  }

  /** Each route of a Hono app as a tool, called in this process. */
  connectHono(app: HonoApp, options: HonoOptions = {}): this {
    return this.#add(options, async () => (await import("./hono-routes.js")).openHono(app, options));
  }

  #add({ group }: { group?: string }, open: Connector["open"]): this {
    this.definition.checkGroup(group);
    this.definition.connectors.push({ group, open });
    return this;
  }

  /** In mock mode no connection is opened and no tool runs. Scenarios do run. */
  mock(enable = true): this {
    this.definition.isMock = enable;
    return this;
  }

  unmock(): this {
    return this.mock(false);
  }

  /** What a tool gives in mock mode. The tool need not exist. */
  mockTool(name: string, output: unknown): this {
    this.definition.mocks.set(name, output);
    return this;
  }

  get isMock(): boolean {
    return this.definition.isMock;
  }

  /** Serves its tools and scenarios as an MCP server, by default over streamable HTTP on loopback. */
  async serve(options?: ServeEnvironmentOptions): Promise<EnvironmentServer> {
    return (await import("./serve.js")).serveEnvironment(this.definition, options);
  }

  /** @example app.route("/mcp", await env.httpApp({ stateless: true })); */
  async httpApp(options?: AppOptions): Promise<Hono & { close(): Promise<void> }> {
    return (await import("./serve.js")).appOf(this.definition, options);
  }

  get #current(): Instance {
    return (this.definition.running as Instance | undefined) ?? this.#own;
  }

  /** Opens connections for calls outside any rollout. Rollouts open their own. */
  async connect(signal?: AbortSignal): Promise<this> {
    await this.#current.connect(signal);
    return this;
  }

  get isConnected(): boolean {
    return this.#current.isConnected;
  }

  get connections(): readonly Source[] {
    return this.#current.connections;
  }

  protected get isParallel(): boolean {
    return this.definition.options.parallel ?? true;
  }

  listTools(): Tool[] {
    return this.#current.listTools();
  }

  /** @internal */
  dispatch(
    call: Omit<ProviderCall, "reply">,
    by: "agent" | "author",
    options?: CallOptions,
  ): Promise<ToolResult> {
    return this.#current.dispatch(call, by, options);
  }

  close(): Promise<void> {
    return this.#own.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
