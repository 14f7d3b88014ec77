import { codeOf, ProctorError } from "../errors.js";
import { forModel, type Tool, type ToolResult, textOf } from "./tool.js";

/** A tool with the function that calls it for a model. */
export interface Callable extends Tool {
  description: string;
  call(args: unknown, signal?: AbortSignal): Promise<ToolResult>;
}

/** Frameworks are optional peers, so neither their code nor their types are needed until one is asked for. */
async function load<Module>(name: string, entry = ""): Promise<Module> {
  try {
    return await import(name + entry);
  } catch (cause) {
    if (codeOf(cause) !== "ERR_MODULE_NOT_FOUND") throw cause;
    throw new ProctorError("missing_package", `These tools need ${name}. Run: npm install ${name}`, {
      cause,
    });
  }
}

type Factory = { tool(...parts: unknown[]): unknown };

const asText = (tool: Callable) => async (args: unknown) => {
  const result = forModel(await tool.call(args));
  return result.isError ? `Error: ${textOf(result)}` : textOf(result);
};

export async function openAIAgentTools(tools: Callable[]): Promise<unknown[]> {
  const { tool } = await load<Factory>("@openai/agents-core");
  return tools.map((each) =>
    tool({
      name: each.name,
      description: each.description,
      parameters: each.inputSchema,
      strict: false,
      execute: asText(each),
    }),
  );
}

export async function langChainTools(tools: Callable[]): Promise<unknown[]> {
  const { tool } = await load<Factory>("@langchain/core", "/tools");
  // The framework's validator modifies the schema that it is given.
  return tools.map((each) =>
    tool(asText(each), {
      name: each.name,
      description: each.description,
      schema: structuredClone(each.inputSchema),
    }),
  );
}

export async function llamaIndexTools(tools: Callable[]): Promise<unknown[]> {
  const { tool } = await load<Factory>("@llamaindex/core", "/tools");
  return tools.map((each) =>
    tool(asText(each), { name: each.name, description: each.description, parameters: each.inputSchema }),
  );
}

export async function adkTools(tools: Callable[]): Promise<unknown[]> {
  const { BaseTool } = await load<{ BaseTool: new (about: object) => object }>("@google/adk");
  return tools.map(({ name, description, inputSchema, call }) =>
    Object.assign(new BaseTool({ name, description }), {
      _getDeclaration: () => ({ name, description, parametersJsonSchema: inputSchema }),
      async runAsync({ args }: { args: unknown }) {
        const result = forModel(await call(args));
        return { [result.isError ? "error" : "output"]: textOf(result) };
      },
    }),
  );
}

export async function aiSdkTools(tools: Callable[]): Promise<import("ai").ToolSet> {
  const { jsonSchema, tool } = await import("ai");
  const entries = tools.map((each) => [
    each.name,
    tool({
      description: each.description,
      inputSchema: jsonSchema(each.inputSchema as never),
      execute: asText(each),
    }),
  ]);
  return Object.fromEntries(entries);
}
