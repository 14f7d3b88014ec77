import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { connectImage, type Proctor } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { newClient, openApi } from "./api.js";
import { folderOf } from "./folders.js";

export const cliTransport = (args: string[], env = {}) =>
  new StdioClientTransport({
    command: process.execPath,
    args: [packagePath("dist/cli/main.js"), ...args],
    env: { ...process.env, ...env },
    cwd: folderOf(),
    stderr: "pipe",
    maxBufferSize: 2 ** 26,
  });

/** The three ways to an image's MCP server. Each gives the official client, and what was logged. */
export async function openDoors(proctor: Proctor, lines: string[]) {
  const api = await openApi(proctor);
  const opened = (client, close, log = () => lines.join("\n"), pid = process.pid) => ({
    client,
    log,
    pid,
    close,
    [Symbol.asyncDispose]: close,
  });
  return {
    async library(image: string, options = {}, client = newClient()) {
      const connection = await connectImage(image, { ...options, client, proctor });
      return opened(client, () => connection.close());
    },
    async stdio(image: string, { env = {}, command = [], network = undefined } = {}, client = newClient()) {
      const flags = [
        ...Object.keys(env).flatMap((name) => ["--env", name]),
        ...(network?.allow ?? []).flatMap((host) => ["--allow", host]),
      ];
      const transport = cliTransport(["bridge", image, ...flags, "--", ...command], env);
      let log = "";
      transport.stderr.on("data", (text) => {
        log += text;
      });
      await client.connect(transport);
      return opened(
        client,
        () => client.close(),
        () => log,
        transport.pid,
      );
    },
    async http(image: string, options = {}, client = newClient()) {
      const { id, error } = await api.post("bridges", { image, ...options });
      if (error) throw new Error(error.message);
      const close = () => client.close().then(() => api.send("DELETE", `bridges/${id}`));
      await client
        .connect(api.mcp(`bridges/${id}`))
        .catch((error) => close().then(() => Promise.reject(error)));
      return opened(client, close);
    },
  };
}
