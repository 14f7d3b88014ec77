import { z } from "zod";
import { filled, maybe, or, text } from "../../task/fields.js";

// The rows of HUD's task files. Datasets often hold a field as JSON text.
const orJson = <T extends z.ZodType>(schema: T) =>
  z.preprocess((value) => {
    try {
      return typeof value === "string" ? JSON.parse(value) : value;
    } catch {
      return value;
    }
  }, schema);

const Call = z.object({ name: filled, arguments: or(z.record(z.string(), z.unknown()), {}) });
const calls = orJson(z.preprocess((value) => [value ?? []].flat(), z.array(Call)));
const names = maybe(z.array(z.string()));
const texts = or(z.record(z.string(), text), {});

const Common = z.object({
  id: maybe(text),
  slug: maybe(text),
  agent_config: orJson(
    or(
      z.object({
        system_prompt: maybe(z.string()),
        allowed_tools: names,
        disallowed_tools: names,
        append_setup_output: maybe(z.boolean()),
      }),
      {},
    ),
  ),
});

export const V5 = Common.extend({
  env: z.object({ name: filled.transform((name) => name.trim()), include: names, exclude: names }),
  scenario: filled,
  args: orJson(or(z.record(z.string(), z.unknown()), {})),
  validation: calls,
});

export const ServerEntry = z
  .object({
    command: maybe(filled),
    args: or(z.array(text), []),
    env: texts,
    url: maybe(filled),
    headers: texts,
  })
  .refine(({ command, url }) => !command !== !url, "must have either command or url");
export type ServerEntry = z.output<typeof ServerEntry>;

export const V4 = Common.extend({
  prompt: filled,
  mcp_config: orJson(
    z.record(z.string(), ServerEntry).refine((all) => Object.keys(all).length > 0, "must name a server"),
  ),
  setup_tool: calls,
  evaluate_tool: calls.refine((list) => list.length > 0, "is required"),
  integration_test_tool: calls,
});
