import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { type IncomingMessage, type OutgoingHttpHeaders, request, type ServerResponse } from "node:http";
import { connect, isIP, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import type { Network, Rule } from "../task/network.js";
import type { LookupResult } from "./dns.js";
import { type Download, watchDownload } from "./downloads.js";
import { type Acceptor, PORTS, serveInside } from "./listen.js";
import { decide, lists, rulesOf } from "./network-policy.js";

export interface Decision {
  host: string;
  port: number;
  /** Why, if the connection was denied. */
  denied?: string;
}

const CONNECT_MS = 30_000;
const HOP_BY_HOP = /^(connection|keep-alive|proxy-.*|te|trailer|upgrade)$/;

function rulesFor(network: Network | undefined): Rule[] | undefined {
  if (network === "open") return rulesOf(["*"]);
  return typeof network === "object" ? rulesOf(network.allow) : undefined;
}

/** The names that stay within the sandbox. Loopback does, unless `allow` lists it and so means this machine's. */
export function ownHosts(network: Network | undefined): string[] {
  const rules = rulesFor(network) ?? [];
  const isListed = (host: string) =>
    isIP(host) ? lists(rules, host) : rules.some(({ name }) => name === host);
  const unlisted = (...hosts: string[]) => hosts.filter((host) => !isListed(host));
  return [...unlisted("127.0.0.1", "localhost"), "sandbox", "0.0.0.0", ...unlisted("::1")];
}

export const usesProxy = (network: Network | undefined): boolean => Boolean(rulesFor(network));

/** `peers` are names that the sandbox reaches without the proxy. */
export function proxyVariables(network: Network | undefined, peers: string[]): Record<string, string> {
  if (!rulesFor(network)) return {};
  const url = `http://127.0.0.1:${PORTS.proxy}`;
  const direct = [...ownHosts(network), ...peers].join();
  const values = Object.entries({ http_proxy: url, https_proxy: url, no_proxy: direct });
  const spellings = values.flatMap(([name, value]) => [
    [name, value],
    [name.toUpperCase(), value],
  ]);
  return { ...Object.fromEntries(spellings), NODE_USE_ENV_PROXY: "1" };
}

function endToEnd({ headers }: IncomingMessage): OutgoingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !HOP_BY_HOP.test(name)));
}

function refusalOf(error: unknown): [status: number, text: string] {
  if (codeOf(error) === "ERR_INVALID_URL" || codeOf(error) === "bad_request")
    return [400, "This is a proxy: ask it for an http:// URL, or to CONNECT to HOST:PORT.\n"];
  if (codeOf(error) === "forbidden") return [403, `${messageOf(error)}\n`];
  return [502, `Proctor's proxy could not connect: ${codeOf(error) ?? "failed"}.\n`];
}

/** Connects to a URL's host, if that is allowed. The connection ends with `from`. */
export type Dial = (url: URL, from?: Duplex) => Promise<Socket>;

async function forward(dial: Dial, incoming: IncomingMessage, reply: ServerResponse): Promise<void> {
  try {
    const url = new URL(incoming.url ?? "");
    if (url.protocol !== "http:") throw new ProctorError("bad_request", url.protocol);
    const socket = await dial(url, incoming.socket);
    const headers = { ...endToEnd(incoming), host: url.host };
    const sent = request({
      method: incoming.method,
      path: url.pathname + url.search,
      headers,
      createConnection: () => socket,
    });
    incoming.pipe(sent.on("error", () => {}));
    const [response] = (await once(sent, "response")) as [IncomingMessage];
    await pipeline(response, reply.writeHead(response.statusCode ?? 502, endToEnd(response)));
  } catch (error) {
    const [status, text] = refusalOf(error);
    if (reply.headersSent) reply.destroy();
    else reply.writeHead(status, { connection: "close" }).end(text);
  }
}

async function tunnel(dial: Dial, incoming: IncomingMessage, inside: Duplex, head: Buffer): Promise<void> {
  try {
    const outside = await dial(new URL(`http://${incoming.url}`), inside);
    inside.once("end", () => outside.destroySoon());
    inside.write("HTTP/1.1 200 OK\r\n\r\n");
    outside.write(head);
    inside
      .pipe(outside)
      .on("error", () => inside.destroy())
      .pipe(inside);
  } catch (error) {
    const [status, text] = refusalOf(error);
    inside.end(`HTTP/1.1 ${status} Refused\r\nconnection: close\r\n\r\n${text}`);
  }
}

export interface ProxyHooks {
  /** Hears of each connection that the proxy allows or denies. */
  onConnection?(decision: Decision): void;
  /** Hears of a host that the rules allow, and that this machine cannot reach. */
  onUnreachable?(host: string): void;
  /** @internal Hears of each allowed connection, and hears of it again if it fails later. */
  onDownload?(download: Download): void;
}

const resolve = async (name: string) => (await lookup(name, { all: true })).map(({ address }) => address);

/** Says whether a name exists for a sandbox, which it does only if the sandbox may connect to it. */
export type LookUp = (name: string) => Promise<LookupResult>;

/** The DNS of a sandbox that has this network. A denied name is reported once, with the port 53. */
export function lookUpOf(network: Network | undefined, { onConnection, onDownload }: ProxyHooks): LookUp {
  const rules = rulesFor(network) ?? [];
  const reported = new Set<string>();
  return async (host) => {
    try {
      const verdict = await decide(rules, host, undefined, resolve);
      if (!("denied" in verdict)) return "found";
      if (!reported.has(host) && reported.size < LIMITS.connectionLog) {
        reported.add(host);
        onConnection?.({ host, port: 53, denied: verdict.denied });
      }
      return "missing";
    } catch (error) {
      onDownload?.({ host, failed: true });
      return codeOf(error) === "ENOTFOUND" ? "missing" : "failed";
    }
  };
}

/** The way out of a sandbox that has this network. */
export function dialerOf(
  network: Network | undefined,
  { onConnection: report, onUnreachable, onDownload }: ProxyHooks,
): Dial {
  const rules = rulesFor(network) ?? [];
  const reported = { allowed: 0, denied: 0 };

  return async (url, from) => {
    const [host, port] = [
      url.hostname.replace(/^\[|\]$/g, ""),
      Number(url.port || (url.protocol === "https:" ? 443 : 80)),
    ];
    const note = (failed: boolean) => onDownload?.({ host: host.slice(0, 255), port, failed });
    const unreachable = (error: unknown): never => {
      if (!from?.destroyed) onUnreachable?.(`${host.slice(0, 255)}:${port}`);
      // A caller that gave up waiting for the connection has failed to download too.
      note(true);
      throw error;
    };
    const verdict = await decide(rules, host, port, resolve).catch(unreachable);
    const denied = "denied" in verdict ? verdict.denied : undefined;
    if (++reported[denied ? "denied" : "allowed"] <= LIMITS.connectionLog)
      report?.({ host: host.slice(0, 255), port, denied });
    if ("denied" in verdict)
      throw new ProctorError("forbidden", `Proctor denies ${host}:${port}: ${denied}.`);

    // To the addresses that were judged. A second lookup could give others.
    const addresses = verdict.addresses.map((address) => ({ address, family: isIP(address) }));
    const socket = connect({
      host,
      port,
      noDelay: true,
      autoSelectFamily: true,
      lookup: (_, __, found) => setImmediate(found, null, addresses),
    });
    // An error ends the wait for the connection, which would otherwise last until its timeout.
    const end = () => socket.destroy(socket.connecting ? new Error("The caller hung up.") : undefined);
    from?.once("close", end);
    socket.once("close", () => from?.off("close", end));
    try {
      await once(socket, "connect", { signal: AbortSignal.timeout(CONNECT_MS) });
      if (from?.destroyed) throw new Error("The caller hung up.");
      note(false);
      if (onDownload) watchDownload(socket, () => note(true));
      return socket;
    } catch (error) {
      socket.destroy();
      return unreachable(error);
    }
  };
}

/** Serves an HTTP proxy on the sandbox's loopback. */
export function serveProxy(sandbox: Acceptor, dial: Dial): void {
  serveInside(sandbox, PORTS.proxy, (incoming, reply) => void forward(dial, incoming, reply)).on(
    "connect",
    (incoming, inside, head) => void tunnel(dial, incoming, inside, head),
  );
}
