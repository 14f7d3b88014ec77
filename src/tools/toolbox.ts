import type { ToolSet } from "ai";
import { ProctorError } from "../errors.js";
import * as frameworks from "./frameworks.js";
import { type ProviderCall, type ReplyTo, readCall } from "./provider-calls.js";
import { type Schema, strictSchema } from "./strict-schema.js";
import type { Args, CallOptions, Tool, ToolResult } from "./tool.js";

interface OpenAIFunction {
  name: string;
  description: string;
  parameters: Schema;
  strict: boolean;
}

/** A set of tools, with methods that convert them to each provider's and framework's format. */
export abstract class Toolbox {
  /** What an agent may see and call now. */
  abstract listTools(): Tool[];

  /** @internal An agent reaches only what is listed, and its mistakes come back as results. */
  abstract dispatch(
    call: Omit<ProviderCall, "reply">,
    by: "agent" | "author",
    options?: CallOptions,
  ): Promise<ToolResult>;

  protected abstract get isParallel(): boolean;

  /**
   * Calls a tool by name, as your own code, which can also reach hidden ones. Or takes a model's tool call from any
   * provider, and answers in that provider's format. A tool that fails gives a result with `isError`.
   *
   * @example messages.push(await env.callTool(reply.choices[0].message.tool_calls[0]));
   */
  callTool(name: string, args?: Args, options?: CallOptions): Promise<ToolResult>;
  callTool<Call extends object>(call: Call, options?: CallOptions): Promise<ReplyTo<Call>>;
  async callTool(first: string | object, second?: object, options?: CallOptions): Promise<unknown> {
    if (typeof first === "string") return this.dispatch({ name: first, given: second }, "author", options);
    const call = readCall(first);
    if (!call)
      throw new ProctorError(
        "bad_request",
        "That is no tool call of OpenAI, Claude, Gemini, the AI SDK or MCP.",
      );
    return call.reply(await this.dispatch(call, "agent", second));
  }

  /** Answers the tool calls among the parts of a model's reply, in their order. They run at once, unless `parallel` is off. */
  async callTools<Call extends object>(
    parts: readonly Call[],
    options?: CallOptions,
  ): Promise<ReplyTo<Call>[]> {
    const replies: Promise<ReplyTo<Call>>[] = [];
    for (const call of parts.filter(readCall)) {
      replies.push(this.callTool(call, options));
      if (!this.isParallel) await replies.at(-1);
    }
    return Promise.all(replies);
  }

  #functions(strict = false): OpenAIFunction[] {
    return this.#callables().map(({ name, description, inputSchema }) => {
      const converted = strict ? strictSchema(inputSchema) : undefined;
      return { name, description, parameters: converted ?? inputSchema, strict: converted !== undefined };
    });
  }

  #callables(): frameworks.Callable[] {
    return this.listTools().map((tool) => ({
      ...tool,
      description: tool.description ?? "",
      inputSchema: { properties: {}, ...tool.inputSchema },
      call: (given, signal) => this.dispatch({ name: tool.name, given }, "agent", { signal }),
    }));
  }

  /** With `strict`, a tool whose schema cannot be made strict is offered as it is. */
  asOpenAIChatTools({ strict }: { strict?: boolean } = {}): { type: "function"; function: OpenAIFunction }[] {
    return this.#functions(strict).map((each) => ({ type: "function", function: each }));
  }

  asOpenAIResponsesTools({ strict }: { strict?: boolean } = {}): ({ type: "function" } & OpenAIFunction)[] {
    return this.#functions(strict).map((each) => ({ type: "function", ...each }));
  }

  asClaudeTools(): { name: string; description: string; input_schema: Tool["inputSchema"] }[] {
    return this.#callables().map(({ name, description, inputSchema }) => ({
      name,
      description,
      input_schema: inputSchema,
    }));
  }

  asGeminiTools(): {
    functionDeclarations: { name: string; description: string; parametersJsonSchema: Schema }[];
  }[] {
    const functionDeclarations = this.#functions().map(({ name, description, parameters }) => ({
      name,
      description,
      parametersJsonSchema: parameters,
    }));
    return functionDeclarations.length > 0 ? [{ functionDeclarations }] : [];
  }

  /** `mode` is `AUTO`, `ANY` or `NONE`. Names count only with `ANY`. */
  asGeminiToolConfig<Mode extends string = never>(
    mode = "AUTO" as Mode,
    allowed?: string[],
  ): { functionCallingConfig: { mode: NoInfer<Mode>; allowedFunctionNames?: string[] } } {
    return {
      functionCallingConfig: { mode, ...(mode === "ANY" && allowed && { allowedFunctionNames: allowed }) },
    };
  }

  /** Needs `@openai/agents-core`, which `@openai/agents` brings. */
  asOpenAIAgentTools<Theirs>(): Promise<Theirs[]> {
    return frameworks.openAIAgentTools(this.#callables()) as Promise<Theirs[]>;
  }

  /** Needs `@langchain/core`. */
  asLangChainTools<Theirs>(): Promise<Theirs[]> {
    return frameworks.langChainTools(this.#callables()) as Promise<Theirs[]>;
  }

  /** Needs `@llamaindex/core`. */
  asLlamaIndexTools<Theirs>(): Promise<Theirs[]> {
    return frameworks.llamaIndexTools(this.#callables()) as Promise<Theirs[]>;
  }

  /** Needs `@google/adk`. */
  asAdkTools<Theirs>(): Promise<Theirs[]> {
    return frameworks.adkTools(this.#callables()) as Promise<Theirs[]>;
  }

  asAiSdkTools(): Promise<ToolSet> {
    return frameworks.aiSdkTools(this.#callables());
  }
}
