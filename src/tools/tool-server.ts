import { Server, type ServerContext } from "@modelcontextprotocol/server";
import type { Instance } from "./instance.js";
import { errorResult, type ToolResult } from "./tool.js";

/** Calls a tool on behalf of an MCP request, and forwards its progress to the client. */
export function callFor(
  rollout: Instance,
  by: "agent" | "author",
  name: string,
  given: unknown,
  { mcpReq, http }: ServerContext,
): Promise<ToolResult> {
  const progressToken = mcpReq._meta?.progressToken;
  return rollout.dispatch({ name, given }, by, {
    signal: mcpReq.signal,
    headers: http?.req?.headers,
    onProgress: (progress) => {
      if (progressToken !== undefined)
        mcpReq
          .notify({ method: "notifications/progress", params: { ...progress, progressToken } })
          .catch(() => {});
    },
    onSuspend: (_, reason) =>
      errorResult(`The call needs a result from outside, which MCP cannot wait for: ${reason}`),
  });
}

/** Makes an MCP server for an agent. It offers the rollout's visible tools, and no prompts or resources. */
export function toolServer(
  rollout: Instance,
  {
    instructions,
    onCall,
  }: { instructions?: string; onCall(name: string, args: unknown, result: ToolResult): void },
): Server {
  const server = new Server(
    { name: rollout.definition.name, version: "1" },
    { capabilities: { tools: { listChanged: true } }, instructions },
  );
  server.setRequestHandler("tools/list", () => ({ tools: rollout.listTools() }));
  server.setRequestHandler("tools/call", async ({ params }, context) => {
    const result = await callFor(rollout, "agent", params.name, params.arguments, context);
    onCall(params.name, params.arguments, result);
    return result;
  });
  const changed = () => void server.sendToolListChanged().catch(() => {});
  rollout.watchers.add(changed);
  server.onclose = () => rollout.watchers.delete(changed);
  return server;
}
