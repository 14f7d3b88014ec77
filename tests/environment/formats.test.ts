import { json } from "node:stream/consumers";
import Anthropic from "@anthropic-ai/sdk";
import { isBaseTool, LlmAgent } from "@google/adk";
import { GoogleGenAI } from "@google/genai";
import { convertToOpenAITool } from "@langchain/core/utils/function_calling";
import { callTool } from "@llamaindex/core/agent";
import { Agent, RunContext } from "@openai/agents-core";
import { generateText } from "ai";
import { MockLanguageModelV3 } from "ai/test";
import fc from "fast-check";
import OpenAI from "openai";
import { toStrictJsonSchema } from "openai/lib/transform";
import { expect, test } from "vitest";
import { Environment, textOf, z } from "../../src/index.js";
import { webServer } from "../support/web-server.js";

const input = z.object({ a: z.number(), b: z.number().optional() });
const env = new Environment().tool("add", { description: "Adds.", input }, ({ a, b = 1 }) => a + b);
const schema = {
  type: "object",
  properties: { a: { type: "number" }, b: { type: "number" } },
  required: ["a"],
};

let reply: object;
const bodies = [];
const { url } = await webServer(async (request, response) => {
  bodies.push(await json(request));
  response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify(reply));
});
const openai = new OpenAI({ baseURL: url, apiKey: "k" });

test("OpenAI Chat, whose client parses only strict tools", async () => {
  const call = { id: "c", type: "function", function: { name: "add", arguments: '{"a": 2, "b": null}' } };
  reply = { choices: [{ message: { role: "assistant", tool_calls: [call] } }] };
  const { choices } = await openai.chat.completions.parse({
    model: "m",
    messages: [],
    tools: env.asOpenAIChatTools({ strict: true }),
  });
  expect(await env.callTool(choices[0].message.tool_calls[0])).toEqual({
    role: "tool",
    tool_call_id: "c",
    content: "3",
  });
  expect(env.asOpenAIChatTools()[0].function).toEqual({
    name: "add",
    description: "Adds.",
    parameters: schema,
    strict: false,
  });
});

test("OpenAI Responses, with broken arguments told to the model", async () => {
  const calls = ['{"a": 2}', '{"a": '].map((text, index) => ({
    type: "function_call",
    id: "f",
    call_id: `c${index}`,
    name: "add",
    arguments: text,
  }));
  reply = { object: "response", output: [{ type: "reasoning", id: "r" }, ...calls] };
  const { output } = await openai.responses.create({
    model: "m",
    input: "",
    tools: env.asOpenAIResponsesTools(),
  });
  expect(bodies.at(-1).tools).toMatchObject([{ type: "function", name: "add", parameters: schema }]);
  expect(await env.callTools(output)).toEqual([
    { type: "function_call_output", call_id: "c0", output: "3" },
    { type: "function_call_output", call_id: "c1", output: expect.stringMatching(/^Error: .*not JSON/) },
  ]);
});

test("Claude, with images and errors", async () => {
  const seeing = new Environment().tool("look", {}, () => Buffer.from("ffd8ff00", "hex"));
  reply = { content: ["look", "absent"].map((name) => ({ type: "tool_use", id: name, name, input: {} })) };
  const { content } = await new Anthropic({ baseURL: url, apiKey: "k" }).messages.create({
    model: "m",
    max_tokens: 1,
    messages: [],
    tools: env.asClaudeTools(),
  });
  expect(bodies.at(-1).tools).toEqual([{ name: "add", description: "Adds.", input_schema: schema }]);
  expect(await seeing.callTools(content)).toMatchObject([
    {
      type: "tool_result",
      tool_use_id: "look",
      content: [{ type: "image", source: { media_type: "image/jpeg", data: "/9j/AA==" } }],
    },
    { tool_use_id: "absent", is_error: true },
  ]);
});

test("Gemini, whose client keeps only the fields that it knows", async () => {
  const { models } = new GoogleGenAI({ apiKey: "k", httpOptions: { baseUrl: url } });
  reply = {
    candidates: [
      { content: { role: "model", parts: [{ functionCall: { id: "c", name: "add", args: { a: 2 } } }] } },
    ],
  };
  const config = { tools: env.asGeminiTools(), toolConfig: env.asGeminiToolConfig("ANY", ["add"]) };
  const answer = await models.generateContent({ model: "m", contents: "Hi", config });
  const parts = [
    ...(await env.callTools(answer.functionCalls)),
    ...(await env.callTools(answer.candidates[0].content.parts)),
  ];
  await models.generateContent({ model: "m", contents: [{ role: "user", parts }], config });
  expect(bodies.at(-1)).toMatchObject({
    tools: [{ functionDeclarations: [{ name: "add", parametersJsonSchema: schema }] }],
    toolConfig: { functionCallingConfig: { mode: "ANY", allowedFunctionNames: ["add"] } },
    contents: [
      { parts: Array(2).fill({ functionResponse: { id: "c", name: "add", response: { output: "3" } } }) },
    ],
  });
});

test("the OpenAI Agents SDK", async () => {
  const [tool] = await new Agent({ name: "a", tools: await env.asOpenAIAgentTools() }).getAllTools(
    new RunContext(),
  );
  expect(tool).toMatchObject({ type: "function", name: "add", parameters: schema });
  expect(await tool.invoke(new RunContext(), '{"a": 2}')).toBe("3");
});

test("LangChain", async () => {
  const [tool] = await env.asLangChainTools();
  expect(convertToOpenAITool(tool).function).toMatchObject({ name: "add", parameters: schema });
  expect(await tool.invoke({ type: "tool_call", id: "c", name: "add", args: { a: 2 } })).toMatchObject({
    content: "3",
    tool_call_id: "c",
  });
});

test("LlamaIndex", async () => {
  const [tool] = await env.asLlamaIndexTools();
  expect(tool.metadata).toMatchObject({ name: "add", parameters: schema });
  expect(
    await callTool(tool, { id: "c", name: "add", input: { a: 2 } }, { log() {}, error() {} }),
  ).toMatchObject({ output: "3", isError: false });
});

test("Google's ADK", async () => {
  const [tool] = await new LlmAgent({
    name: "a",
    model: "gemini-x",
    tools: await env.asAdkTools(),
  }).canonicalTools();
  const llmRequest = { toolsDict: {}, config: {} };
  await tool.processLlmRequest({ llmRequest });
  expect([isBaseTool(tool), llmRequest.config.tools]).toEqual([true, env.asGeminiTools()]);
  expect(await tool.runAsync({ args: { a: 2 } })).toEqual({ output: "3" });
});

test("the AI SDK", async () => {
  const content = [{ type: "tool-call", toolCallId: "c", toolName: "add", input: '{"a": 2}' }];
  const model = new MockLanguageModelV3({
    doGenerate: {
      content,
      finishReason: { unified: "tool-calls" },
      usage: { inputTokens: {}, outputTokens: {} },
      warnings: [],
    },
  });
  const { toolCalls, toolResults } = await generateText({
    model,
    prompt: "Hi",
    tools: await env.asAiSdkTools(),
  });
  expect(toolResults).toMatchObject([{ output: "3" }]);
  expect(await env.callTool(toolCalls[0])).toMatchObject({
    type: "tool-result",
    toolCallId: "c",
    output: { value: "3" },
  });
});

/** A zod schema, a value of it with every optional part left out, and that value as a strict model sends it. */
const { shape } = fc.letrec((tie) => ({
  any: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(
      [z.string().min(1), "s", "s"],
      [z.enum(["e"]), "e", "e"],
      [z.number().nullable(), null, null],
    ),
    tie("any").map(([type, value, sent]) => [z.array(type), [value], [sent]]),
    tie("shape").map(([type, value, sent]) => [z.union([z.boolean(), type]), value, sent]),
    tie("shape"),
  ),
  shape: fc
    .tuple(tie("any"), tie("any"))
    .map(([[type, value, sent], [other, otherValue]]) => [
      z.object({ needed: type, spare: other.optional() }),
      { needed: value, ...(otherValue === null && { spare: null }) },
      { needed: sent, spare: null },
    ]),
}));

test("OpenAI's own package finds nothing to change in a strict schema, and a strict call reaches the tool as meant", () =>
  fc.assert(
    fc.asyncProperty(shape, async ([type, value, sent]) => {
      const echo = new Environment().tool("t", { input: type }, (args) => args);
      const [{ parameters, strict }] = echo.asOpenAIResponsesTools({ strict: true });
      expect([strict, toStrictJsonSchema(parameters)]).toEqual([true, parameters]);
      expect(JSON.parse(textOf(await echo.callTool({ name: "t", arguments: sent })))).toEqual(value);
    }),
  ));

test("a tool that cannot be strict is still offered", () => {
  const map = new Environment().tool("t", { input: z.object({ map: z.record(z.string(), z.number()) }) });
  expect(map.asOpenAIResponsesTools({ strict: true })).toMatchObject([{ name: "t", strict: false }]);
});
