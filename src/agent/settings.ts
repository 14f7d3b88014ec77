import { z } from "zod";
import { Prices } from "../model/prices.js";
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

/** How requests are made, both by Proctor's loop and by the gateway on behalf of a program. */
const RequestSettings = z.object({
  temperature: z.number().min(0).optional(),
  logprobs: z
    .boolean()
    .optional()
    .describe("Asks for log probabilities, and of openai-compatible for token ids too."),
  extraBody: z.record(z.string(), z.unknown()).optional().describe("More fields for each request."),
  cache: z.boolean().optional().describe("Turns on prompt caching where it is opt-in. The default is true."),
  prices: Prices.optional(),
  retries: z
    .int()
    .min(0)
    .max(20)
    .optional()
    .describe("A limit on one request's retries. Without it, rate limits and outages are waited out."),
  requestTimeout: Seconds.min(0.01)
    .optional()
    .describe(
      "Seconds that a server may send nothing. The default is the agent's time limit, from 15 to 1,800.",
    ),
  outageTimeout: Seconds.optional().describe(
    "Seconds to wait for an endpoint that answers nobody. The default is 600, or 30 for credit.",
  ),
});

/** Where to set the fields that users know from providers' APIs. */
const HINTS: [RegExp, (field: string) => string][] = [
  [
    /^max_(completion_|output_|new_)?tokens$/,
    () => "use maxOutputTokens to limit one reply, or maxTokens for a budget",
  ],
  [
    /^[a-z]+_\w+$|^(seed|stop|topP|topK)$/,
    (field) => `send a field of the provider's API with extraBody, as in extraBody={${field}: ...}`,
  ],
];

function explainUnknown(issue: z.core.$ZodRawIssue): string | undefined {
  const [field = ""] = issue.code === "unrecognized_keys" ? issue.keys : [];
  const [, hint] = HINTS.find(([pattern]) => pattern.test(field)) ?? [];
  return hint && `has no field ${JSON.stringify(field)}: ${hint(field)}`;
}

export const ModelSettings = z.strictObject(
  {
    model: filled,
    baseUrl,
    ...LoopSettings.shape,
    responseAgent: filled
      .optional()
      .describe("A model that decides whether an agent which stopped should go on."),
    maxOutputTokens: z.int().min(1).optional().describe("Of one reply."),
    stream: z.boolean().optional().describe("The default is true, except for openai-compatible."),
    ...RequestSettings.shape,
  },
  { error: explainUnknown },
);
export type ModelSettings = z.output<typeof ModelSettings>;

const Gateway = Budgets.extend({
  model: filled.optional().describe("The one model that it may use."),
  baseUrl,
  ...RequestSettings.shape,
});
export type GatewaySettings = z.output<typeof Gateway>;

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
