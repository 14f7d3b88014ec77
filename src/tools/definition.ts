import { AsyncLocalStorage } from "node:async_hooks";
import { ProctorError } from "../errors.js";
import type { Connection, RequestOptions } from "../mcp/connection.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Scenario } from "./scenario.js";
import {
  type Args,
  type ArgsOf,
  type CallContext,
  defineTool,
  type InputSchema,
  type LocalTool,
  type Tool,
  type ToolResult,
  type ToolSettings,
} from "./tool.js";
import type { Toolbox } from "./toolbox.js";

/** A provider of tools that are defined elsewhere, such as a `Connection` to an MCP server. */
export interface Source extends Partial<Pick<Connection, "client" | "watchers" | "failure" | "refresh">> {
  alias: string;
  tools: Tool[];
  sandbox?: Sandbox;
  callTool(name: string, args: Args, options?: RequestOptions): Promise<ToolResult>;
  close(): Promise<void>;
}

export interface Connector {
  group?: string;
  open(signal?: AbortSignal): Promise<Source>;
}

export interface Group {
  description?: string;
  /** Whether its tools are offered from the start. The default is true. */
  active?: boolean;
  /** A locked group is switched only by your code, and never by the agent. */
  locked?: boolean;
}

export interface EnvironmentOptions<Context = unknown> {
  instructions?: string;
  /** When two tools have one name. `prefix`, the default, puts its source's alias before the later one. */
  conflicts?: "prefix" | "first_wins" | "last_wins" | "error";
  /** Passed to every tool, and never to the model. */
  context?: Context;
  /** Seconds for a call of one of its own tools; 0 for no limit. The default is 300. */
  timeout?: number;
  /** Whether `callTools` runs calls at once. The default is true. */
  parallel?: boolean;
  /** With false, no tool can be removed. */
  allowDeletion?: boolean;
}

/** What an environment is made of. It holds nothing of any rollout. */
/** One for the whole process, because Node 20 never frees a storage, and visits each of them for every promise. */
const running = new AsyncLocalStorage<ReadonlyMap<Definition, Toolbox>>();

export class Definition {
  readonly tools = new Map<string, LocalTool>();
  readonly scenarios = new Map<string, Scenario>();
  readonly groups = new Map<string, Group>();
  readonly connectors: Connector[] = [];
  readonly mocks = new Map<string, unknown>();
  isMock = false;

  constructor(
    readonly name: string,
    readonly options: EnvironmentOptions,
  ) {}

  addTool<Schema extends InputSchema>(
    name: string,
    settings: ToolSettings<Schema>,
    run?: (args: ArgsOf<Schema>, context: CallContext) => unknown,
  ): void {
    if (this.tools.has(name)) throw new ProctorError("conflict", `There is a tool ${name} already.`);
    this.checkGroup(settings.group);
    this.tools.set(name, defineTool(name, settings as ToolSettings, run as LocalTool["run"]));
  }

  checkGroup(group: string | undefined): void {
    if (group !== undefined && !this.groups.has(group))
      throw new ProctorError("not_found", `There is no group ${group}. Add it with \`group\` first.`);
  }

  /** The rollout whose tool or scenario is running, so that `env.callTool` there reaches that rollout's tools. */
  get running(): Toolbox | undefined {
    return running.getStore()?.get(this);
  }

  runAs<T>(rollout: Toolbox, work: () => T): T {
    return running.run(new Map(running.getStore()).set(this, rollout), work);
  }
}
