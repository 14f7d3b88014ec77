import { ok } from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { packagePath } from "../src/package-root.js";

export type Backend = "direct" | "engine";

export interface BenchServer extends AsyncDisposable {
  url: string;
  headers: Record<string, string>;
  pid: number;
  /** Its store's folder. */
  data: string;
  send(method: string, path: string, body?: Buffer | string): Promise<string>;
  post<Reply>(path: string, body: object): Promise<Reply>;
}

/**
 * `proctor serve` in a process of its own, as users run it, with a throwaway store. Unless a backend is given,
 * the caller's PROCTOR_BACKEND applies.
 */
export async function startServer(backend?: Backend): Promise<BenchServer> {
  const [data, token] = [await mkdtemp(join(tmpdir(), "proctor-bench-")), randomUUID()];
  const child = spawn(process.execPath, [packagePath("dist/cli/main.js"), "serve", "--port", "0", "--json"], {
    env: {
      ...process.env,
      PROCTOR_DATA: data,
      PROCTOR_TOKEN: token,
      ...(backend && { PROCTOR_BACKEND: backend }),
    },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const closed = once(child, "close");
  const [line] = await Promise.race([once(createInterface({ input: child.stdout }), "line"), closed]);
  ok(child.pid && typeof line === "string", "`proctor serve` ended before it listened. Its error is above.");
  const { url } = JSON.parse(line);
  const headers = { authorization: `Bearer ${token}` };
  // Not `fetch`, whose own cost for a request is a good part of what is being measured.
  const send: BenchServer["send"] = async (method, path, body) => {
    const [response] = await once(request(url + path, { method, headers }).end(body), "response");
    const reply = await text(response);
    if (response.statusCode >= 300) throw new Error(reply);
    return reply;
  };

  return {
    ...{ url, headers, data, send, pid: child.pid },
    post: async (path, body) =>
      JSON.parse(await send("POST", path, Buffer.isBuffer(body) ? body : JSON.stringify(body))),
    async [Symbol.asyncDispose]() {
      child.kill();
      await closed;
      await rm(data, { recursive: true });
    },
  };
}
