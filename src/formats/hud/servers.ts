import { ProctorError } from "../../errors.js";
import type { OutsideServer } from "../../plan/tools-plan.js";
import { type HostGrants, HostVariables } from "../../task/host-grants.js";
import type { ServerEntry } from "./rows.js";

type Server = { tool: Record<string, unknown> } | { outside: OutsideServer };

/** Without these, HUD's command line waits for a package index, and posts traces. */
const QUIET = { HUD_SKIP_VERSION_CHECK: "1", HUD_TELEMETRY_ENABLED: "false" };

export const imageTool = (image: string, env = {}) => ({ image, env: { ...QUIET, ...env } });
export const mapped = ({ images = {} }: HostGrants, name: string) =>
  Object.hasOwn(images, name) ? images[name] : undefined;

const variable = (name: string, grants: HostGrants, fallback?: string) =>
  new HostVariables(grants).get("mcp_config", name, fallback);

/** Turns `docker run IMAGE` into an image that Proctor runs itself, unless a flag gives it access to the host. */
function asImage(
  [verb, ...words]: string[],
  grants: HostGrants,
  env: Record<string, string>,
): Server | undefined {
  const passed: Record<string, string> = {};
  while (verb === "run" && words.length > 0) {
    const word = words.shift() as string;
    if (["--rm", "-i", "--interactive", "--init"].includes(word)) continue;
    if (!word.startsWith("-"))
      return {
        tool: {
          ...imageTool(mapped(grants, word) ?? word, passed),
          args: words.length > 0 ? words : undefined,
        },
      };
    const pair = word === "-e" || word === "--env" ? words.shift() : /^--env=(.*)$/s.exec(word)?.[1];
    if (pair === undefined) break;
    const [name = "", value] = pair.split(/=(.*)/s);
    passed[name] = value ?? env[name] ?? variable(name, grants);
  }
  return undefined;
}

export function serverOf(entry: ServerEntry, grants: HostGrants): Server {
  const expand = (text: string) =>
    text.replace(/\$(?:([A-Za-z_]\w*)|\{(\w+)(?::-?([^}]*))?\})/g, (_, bare, braced, fallback) =>
      variable(bare ?? braced, grants, fallback),
    );
  const expandAll = (map: Record<string, string>) =>
    Object.fromEntries(Object.entries(map).map(([name, value]) => [name, expand(value)]));

  const hosted = Object.entries(entry.headers).find(([name]) => name.toLowerCase() === "mcp-image")?.[1];
  if (hosted) return { tool: imageTool(mapped(grants, hosted) ?? hosted) };
  if (entry.url) return { outside: { url: expand(entry.url), headers: expandAll(entry.headers) } };

  const [command, args, env] = [expand(entry.command ?? ""), entry.args.map(expand), expandAll(entry.env)];
  const image = command === "docker" && asImage(args, grants, env);
  if (image) return image;
  if (grants.allowCommands) return { outside: { command, args, env } };
  throw new ProctorError(
    "bad_task",
    `mcp_config would run \`${entry.command}\` on this machine, in no sandbox. To allow that, add --allow-commands.`,
  );
}
