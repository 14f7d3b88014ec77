import { z } from "zod";
import { SandboxSettings } from "../dispatch/sandbox-settings.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import { Bridge } from "../mcp/bridge.js";
import type { Endpoint } from "../mcp/dual-endpoint.js";
import { HttpEndpoint } from "../mcp/http-endpoint.js";
import { relay } from "../mcp/relay.js";
import type { Proctor } from "../proctor.js";
import { toolEndpoint, tracedServers } from "../rollout/served-tools.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { BridgeSettings } from "../task/bridge-settings.js";
import type { Hosting } from "./hosting.js";
import { noSuch } from "./ownership.js";
import { type App, type Call, idOf, json, idParams as params, route } from "./route.js";

const { ttl } = SandboxSettings.shape;
const NewBridge = BridgeSettings.extend({ ttl });
const PublishedBridge = z.strictObject({
  environment: z.string().describe("The name of a published environment."),
  ttl,
});
const BridgeInfo = z.object({ id: z.string(), image: z.string() });
/** Each is a process in the bridge's container. */
const SESSIONS_PER_BRIDGE = 16;

function addMcpRoute(
  app: App,
  path: string,
  summary: string,
  endpointOf: (call: Call) => Endpoint | Promise<Endpoint>,
): void {
  for (const method of ["post", "get", "delete"] as const) {
    const responses = { 200: { description: "MCP, over streamable HTTP." } };
    route(app, { method, path, summary, request: { params }, responses }, async (call) =>
      (await endpointOf(call)).fetch(call.req.raw),
    );
  }
}

export function addSandboxMcpRoute(app: App, proctor: Proctor): void {
  const endpoints = new WeakMap<Sandbox, Promise<Endpoint>>();
  const open = async (sandbox: Sandbox, prompt?: string) => {
    const endpoint = toolEndpoint(
      tracedServers(proctor.store, sandbox.id, await proctor.toolsOf(sandbox), prompt),
    );
    sandbox.companions.push(endpoint);
    return endpoint;
  };
  addMcpRoute(app, "/v1/sandboxes/{id}/mcp", "The sandbox's tools", (call) => {
    const { sandbox, prompt } = proctor.findSandbox(idOf(call));
    const endpoint = endpoints.get(sandbox) ?? open(sandbox, prompt);
    endpoints.set(sandbox, endpoint);
    return endpoint;
  });
}

export function addBridgeRoutes(app: App, proctor: Proctor, hosting: () => Hosting): void {
  const live = new Map<string, { bridge: Bridge; image: string; endpoint: Endpoint }>();
  const find = (call: Call) => {
    const found = live.get(idOf(call));
    if (!found) throw noSuch("bridge", idOf(call));
    return found;
  };
  const settingsOf = async (body: object, token?: string) => {
    if (!("environment" in body)) return parseInput(NewBridge, body);
    const { environment, ttl } = parseInput(PublishedBridge, body);
    return { ...(await proctor.store.environments.of(token).find<BridgeSettings>(environment)), ttl };
  };

  route(
    app,
    {
      method: "post",
      path: "/v1/bridges",
      summary: "Start a container for an image's stdio MCP server",
      body: z.looseObject({}),
      shownBody: z.union([NewBridge, PublishedBridge]),
      responses: {
        200: json("The bridge. Each MCP session starts a process of the server in it.", BridgeInfo),
      },
    },
    async (call, body) => {
      const caller = call.get("caller");
      const settings = await settingsOf(body, caller.token);
      const { image, ttl } = settings;
      const [made] = await hosting().host(caller, { kind: "bridge", image }, 1, async () => {
        const bridge = await proctor.sandboxes.admit(() =>
          Bridge.start(proctor, settings, { ttl, signal: call.req.raw.signal }),
        );
        const endpoint = new HttpEndpoint((transport) => relay(transport, bridge.open()), {
          sessions: SESSIONS_PER_BRIDGE,
          bytes: LIMITS.mcpMessage,
        });
        live.set(bridge.id, { bridge, endpoint, image });
        void bridge.sandbox.ended.then(() => live.delete(bridge.id));
        return [{ id: bridge.id, ended: bridge.sandbox.ended, close: () => bridge.close() }];
      });
      return call.json({ id: made?.id, image });
    },
  );
  const one = { path: "/v1/bridges/{id}", request: { params } };
  route(
    app,
    {
      ...one,
      method: "get",
      summary: "Describe a live bridge",
      responses: { 200: json("The bridge.", BridgeInfo) },
    },
    (call) => call.json({ id: idOf(call), image: find(call).image }),
  );
  route(
    app,
    {
      ...one,
      method: "delete",
      summary: "Remove a bridge",
      responses: { 204: { description: "Its container is gone." } },
    },
    async (call) => {
      await find(call).bridge.close();
      await hosting().gone(idOf(call));
      return call.body(null, 204);
    },
  );
  addMcpRoute(app, "/v1/bridges/{id}/mcp", "The bridged server", (call) => find(call).endpoint);
}
