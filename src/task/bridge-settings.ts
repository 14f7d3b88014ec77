import { z } from "zod";
import { duration, filled, ImageName, or, Resources, Seconds, text, UserName, Variables } from "./fields.js";
import { Network } from "./network.js";

/** Which of a server's tools are offered, and by what names. */
export const ToolChoice = z.object({
  prefix: z
    .string()
    .regex(/^[\w-]{1,32}$/, "must be up to 32 letters, digits, dashes and underscores")
    .optional(),
  include: z.array(filled).optional().describe("Only these tools. `*` stands for any text."),
  exclude: z.array(filled).optional(),
});

/** An image's MCP server: an entry of `environment.tools`, a request for a bridge, or a published environment. */
export const BridgeSettings = z.strictObject({
  image: ImageName,
  command: z
    .union([filled, z.array(text).min(1)], "must be a line for the shell, or a list of arguments")
    .optional()
    .describe("In place of the image's entrypoint and its arguments."),
  args: z.array(text).optional().describe("For the entrypoint or `command`, in place of the image's."),
  env: Variables.optional(),
  user: UserName.optional(),
  network: or(Network, "none"),
  ...Resources.shape,
  alias: filled.optional().describe("Its name among several servers. The default is the image's."),
  ...ToolChoice.shape,
  startTimeout: or(duration(Seconds.min(0.01)), 60).describe(
    "Seconds for the server to answer `initialize`.",
  ),
  timeout: or(duration(), 600).describe("Seconds for any other request; 0 for no limit."),
});
export type BridgeSettings = z.output<typeof BridgeSettings>;
