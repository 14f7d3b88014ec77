import { existsSync } from "node:fs";
import { join } from "node:path";
import { chooseToken } from "../api/token.js";
import { ProctorClient } from "../client/proctor-client.js";
import { thisHost } from "../engine/host.js";
import { table } from "../format.js";
import { LIMITS } from "../limits.js";
import { dataFolder } from "../store/database.js";
import { hasLabels, type Placement } from "../store/placements.js";
import { variablesOf } from "./build.js";
import { note, print, printJson } from "./output.js";
import { withStore } from "./stored.js";

/** The token of a server at `url`. The one that a local server saved is sent to no other machine. */
export function tokenFor({ hostname }: URL): string | undefined {
  const host = thisHost();
  const [given, folder] = [host.env.PROCTOR_TOKEN, dataFolder(host)];
  const isLocal = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
  return given || (isLocal && existsSync(join(folder, "token")))
    ? chooseToken(given, folder).value
    : undefined;
}

export function clientFor(url = process.env.PROCTOR_URL || "http://127.0.0.1:7100"): ProctorClient {
  return new ProctorClient({ url, token: URL.canParse(url) ? tokenFor(new URL(url)) : undefined });
}

export async function sandboxes(options: { url?: string; label?: string[]; json?: boolean }): Promise<void> {
  const { url = process.env.PROCTOR_URL, json } = options;
  const labels = variablesOf("--label", options.label);
  const items: Placement[] = [];
  if (url) for await (const each of clientFor(url).sandboxes({ labels })) items.push(each);
  else
    await withStore(async ({ placements }) => {
      const all = await placements.list({ limit: LIMITS.queue });
      items.push(...all.items.filter((each) => hasLabels(each, labels)));
    });
  if (!url && process.env.PROCTOR_TOKEN)
    note("This list comes from the store, so it has every token's sandboxes. With --url it has only yours.");
  if (json) return printJson({ items });
  if (items.length === 0) return print("No sandbox is live.");
  const rows = items.map(({ id, task, image, createdAt, expiresAt, labels = {} }) => [
    ...[id, image ?? task ?? "", createdAt, expiresAt ?? ""],
    Object.entries(labels)
      .map(([name, value]) => `${name}=${value}`)
      .join(" "),
  ]);
  print(table([["Sandbox", "Image or task", "Started", "Expires", "Labels"], ...rows]));
}
