import { z } from "zod";
import { filled, Seconds, ShellLine } from "../task/fields.js";
import { PRESET_NAMES } from "./presets/index.js";

const Budgets = z.object({
  maxSteps: z.int().min(1).optional().describe("Replies of the model. For a model agent the default is 50."),
  maxTokens: z
    .int()
    .min(1)
    .optional()
    .describe("Input and output together, with those of the agents that it calls."),
  timeout: Seconds.optional().describe("In place of the task's agents.timeout."),
});
const baseUrl = z.url({ protocol: /^https?$/, error: "must be an http or https URL" }).optional();

const ToolSchema = z.strictObject({
  name: z.string().regex(/^[\w-]{1,64}$/, "must be up to 64 letters, digits, dashes and underscores"),
  description: z.string().optional(),
  inputSchema: z.looseObject({ type: z.literal("object") }).optional(),
});

/** The settings of Proctor's agent loop that apply to every model. */
export const LoopSettings = Budgets.extend({
  systemPrompt: z.string().optional(),
  allowedTools: z.array(filled).optional(),
  disallowedTools: z.array(filled).optional(),
  tools: z
    .array(ToolSchema)
    .max(128)
    .optional()
    .describe("Tools that are only schemas. A call to one waits for input."),
  inputTimeout: Seconds.min(0.01).optional().describe("Seconds to wait for that. The default is 600."),
  parallel: z.boolean().optional().describe("Whether a reply's tool calls run at once. The default is true."),
  maxToolOutput: z
    .int()
    .min(100)
    .optional()
    .describe("Bytes of a result that the model sees. The default is 100,000."),
  maxDepth: z.int().min(0).max(16).optional().describe("How deep agents may call agents. The default is 3."),
});

export const ModelSettings = z.strictObject({
  model: filled,
  baseUrl,
  ...LoopSettings.shape,
  responseAgent: filled
    .optional()
    .describe("A model that decides whether an agent which stopped should go on."),
  maxOutputTokens: z.int().min(1).optional().describe("Of one reply."),
  temperature: z.number().min(0).optional(),
  retries: z.int().min(0).max(20).optional(),
  stream: z.boolean().optional().describe("The default is true, except for openai-compatible."),
  logprobs: z
    .boolean()
    .optional()
    .describe("Asks for log-probabilities, and of openai-compatible for token ids too."),
  extraBody: z.record(z.string(), z.unknown()).optional().describe("More fields for each request."),
});
export type ModelSettings = z.output<typeof ModelSettings>;

const Gateway = Budgets.extend({
  model: filled.optional().describe("The one model that it may use."),
  baseUrl,
});

export const CommandSettings = z.strictObject({
  command: ShellLine,
  gateway: z.boolean().optional().describe("With false it reaches no model."),
  ...Gateway.shape,
});
export type CommandSettings = z.output<typeof CommandSettings>;

export const PresetSettings = z.strictObject({
  preset: z.enum(PRESET_NAMES),
  // The version is written into a Dockerfile, so it may hold nothing that a shell or the builder would interpret.
  version: z
    .string()
    .regex(/^\d[\w.-]*$/, "must be a version of its package, such as 1.2.3")
    .optional(),
  systemPrompt: z.string().optional(),
  ...Gateway.shape,
});
export type PresetSettings = z.output<typeof PresetSettings>;
