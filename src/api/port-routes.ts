import { type IncomingHttpHeaders, request } from "node:http";
import { z } from "zod";
import { messageOf, ProctorError } from "../errors.js";
import { responseTo } from "../http-server.js";
import { LIMITS } from "../limits.js";
import type { Proctor } from "../proctor.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { Seconds } from "../task/fields.js";
import { MAIN } from "../task/service-settings.js";
import { containerOf, InService, SANDBOX } from "./container-of.js";
import { TOKEN_HEADER } from "./forwarding.js";
import { LINKS, PortLinks } from "./port-links.js";
import { hangUpOf, headersToPass, relay, without } from "./relay.js";
import { type App, type Call, idOf, idParams, json, route } from "./route.js";

const Port = z.int().min(1).max(65535);
const NewLink = InService.extend({
  port: Port,
  ttl: Seconds.min(1).default(3600).describe("Seconds until it expires."),
});
const PortLink = z.object({
  path: z
    .string()
    .describe("Below the server's address. Whoever has it can reach that port, and nothing else."),
  expiresAt: z.string(),
});

/** Without allow-same-origin, the page gets an origin of its own, which has no access to the viewer's storage or windows. */
const OWN_ORIGIN =
  "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads allow-pointer-lock";
/** A browser would apply these to Proctor's own origin. */
const ORIGIN_WIDE = [
  "set-cookie",
  "set-cookie2",
  "clear-site-data",
  "strict-transport-security",
  "alt-svc",
  "service-worker-allowed",
  "www-authenticate",
  "nel",
  "report-to",
  "set-login",
  "accept-ch",
];
/** To its own server, a page with an origin of its own is foreign. A link's path is all the permission that there is. */
const FOR_LINKS = {
  "access-control-allow-origin": "*",
  "access-control-allow-methods": "*",
  "access-control-allow-headers": "*",
  "access-control-expose-headers": "*",
};

function targetOf(text: string): { service: string; port: number } {
  const [, service = MAIN, digits] = /^(?:(.+):)?(\d{1,5})$/.exec(text) ?? [];
  const port = Port.safeParse(Number(digits)).data;
  if (port) return { service, port };
  throw new ProctorError("bad_request", "The port must be a number from 1 to 65535, or SERVICE:PORT.");
}

/** The response's headers as a browser may see them. `path` is the one that the server inside was asked for. */
function confined(given: IncomingHttpHeaders, path: string, port: number): IncomingHttpHeaders {
  const headers = without(given, [
    ...ORIGIN_WIDE,
    ...Object.keys(FOR_LINKS),
    "access-control-allow-credentials",
  ]);
  const own = new RegExp(`^(?:http://localhost:${port})?/(?!/)(.*)`).exec(headers.location ?? "");
  // A relative address stays below the port's route, whatever proxy is in front of Proctor.
  if (own)
    headers.location = `./${"../".repeat((path.split("?")[0] as string).split("/").length - 2)}${own[1]}`;
  // A browser enforces every policy of a list. Proctor's is first, so that nothing before it can swallow it.
  const policies = [OWN_ORIGIN, headers["content-security-policy"]].filter(Boolean).join(", ");
  return { ...headers, "content-security-policy": policies, "referrer-policy": "no-referrer" };
}

export function addPortRoutes(app: App, proctor: Proctor): void {
  const links = new PortLinks();
  const open = new WeakMap<Sandbox, number>();

  const ask = async (call: Call, sandbox: Sandbox, port: number, path: string) => {
    const { incoming } = call.env;
    const socket = await sandbox.connect(port);
    const host = `localhost:${port}`;
    const passed = headersToPass(call, [TOKEN_HEADER, "referer"]);
    // Many servers accept a WebSocket or a form only from their own origin.
    const headers = { ...passed, host, ...(passed.origin && { origin: `http://${host}` }) };
    const signal = hangUpOf(call);
    const sent = request({
      method: incoming.method,
      path,
      headers,
      signal,
      createConnection: () => socket as never,
    });
    incoming.pipe(sent);
    try {
      const response = await responseTo(sent);
      const status = response.statusCode ?? 0;
      if ((status >= 200 && status < 600) || (status === 101 && headers.upgrade)) return { response, socket };
      throw new Error(`its status was ${status}`);
    } catch (cause) {
      socket.destroy();
      const message = `The server on port ${port} of the sandbox gave no HTTP answer: ${messageOf(cause)}.`;
      throw sandbox.failure ?? new ProctorError("conflict", message, { cause });
    }
  };

  /** `depth` is how many parts of the path are Proctor's own. */
  const pass = async (call: Call, depth: number, more: IncomingHttpHeaders = {}) => {
    const { service, port } = targetOf(call.req.param("port") ?? "");
    const sandbox = containerOf(proctor, call, service);
    const { pathname, search } = new URL(call.req.url);
    const path = `/${pathname
      .split("/")
      .slice(depth + 1)
      .join("/")}${search}`;
    const count = (change: number) => open.set(sandbox, (open.get(sandbox) ?? 0) + change);
    if ((open.get(sandbox) ?? 0) >= LIMITS.connections)
      throw new ProctorError(
        "at_capacity",
        `A sandbox's ports take at most ${LIMITS.connections} connections at once.`,
      );
    count(1);
    try {
      const { response, socket } = await ask(call, sandbox, port, path);
      const headers = { ...confined(response.headers, path, port), ...more };
      return await relay(call, response, headers).finally(() => socket.destroy());
    } finally {
      count(-1);
      call.env.incoming.unpipe();
    }
  };

  app.openAPIRegistry.registerPath({
    method: "get",
    path: `${SANDBOX}/ports/{port}/{path}`,
    summary: "Reach a server inside a sandbox, with any method or with a WebSocket",
    request: { params: idParams.extend({ port: z.string().describe("Or SERVICE:PORT."), path: z.string() }) },
    responses: { default: { description: "The answer of the server inside, or an error." } },
  });
  app.all("/v1/sandboxes/:id/ports/:port/*", (call) => pass(call, 5));

  app.all(`${LINKS}/:id/:port/:pass/*`, (call) => {
    links.check(idOf(call), call.req.param("port"), call.req.param("pass"));
    const isPreflight = call.req.method === "OPTIONS" && call.req.header("access-control-request-method");
    return isPreflight ? call.body(null, 204, FOR_LINKS) : pass(call, 4, FOR_LINKS);
  });
  route(
    app,
    {
      method: "post",
      path: `${SANDBOX}/links`,
      summary: "Make a link with which a browser reaches one port, without a token",
      request: { params: idParams },
      body: NewLink,
      responses: { 200: json("The link.", PortLink) },
    },
    (call, { port, service, ttl }) => {
      containerOf(proctor, call, service ?? MAIN);
      const expires = Math.ceil(Date.now() + ttl * 1000);
      const path = links.pathOf(idOf(call), service ? `${service}:${port}` : String(port), expires);
      return call.json({ path, expiresAt: new Date(expires).toISOString() });
    },
  );
}
