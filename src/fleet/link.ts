import { randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import type { ClientRequest, IncomingMessage, OutgoingHttpHeaders } from "node:http";
import { Agent, type AgentOptions, request, type ServerOptions } from "node:https";
import type { Readable } from "node:stream";
import { messageOf, ProctorError } from "../errors.js";
import { responseTo } from "../http-server.js";
import type { Link, Worker, Workers } from "../store/workers.js";

// A link is HTTP in TLS 1.3 with a pre-shared key, which the worker makes and leaves in the store. So each end
// proves itself to the other, nothing travels in the clear, and there is no certificate to manage.
const TLS = { minVersion: "TLSv1.3", ciphers: "TLS_AES_128_GCM_SHA256" } as const;

const WATCH_MS = 2000;
/** Less than the worker keeps an idle connection, so that it never closes one as a request sets out. */
const IDLE_MS = 60_000;

export const newLinkKey = (): string => randomBytes(32).toString("hex");

export const linkServerOptions = (key: string): ServerOptions => ({
  ...TLS,
  pskCallback: () => Buffer.from(key, "hex"),
});

/** This machine's address on the way to a host, at which the others who reach that host can likely reach it. */
export async function addressToward(host: string): Promise<string> {
  if (!host || host.startsWith("/")) return "127.0.0.1";
  const { address, family } = await lookup(host);
  const socket = createSocket(family === 6 ? "udp6" : "udp4");
  try {
    // It chooses a route, and sends nothing.
    socket.connect(9, address);
    await once(socket, "connect");
    return socket.address().address;
  } finally {
    socket.close();
  }
}

export interface LinkRequest {
  method: string;
  path: string;
  headers: OutgoingHttpHeaders;
  body?: Buffer | Readable;
  signal?: AbortSignal;
}

/** A server's connections to workers. */
export class Links {
  readonly #agents = new Map<string, { agent: Agent; underWay: Set<ClientRequest> }>();
  readonly #watch = setInterval(() => this.#dropLost().catch(() => {}), WATCH_MS).unref();

  constructor(private readonly workers: Workers) {}

  /** Gives the response once its head has come. */
  async send({ id, name, link }: Worker, { body, ...rest }: LinkRequest): Promise<IncomingMessage> {
    const { host, port } = link as Link;
    const { agent, underWay } = this.#agents.get(id) ?? {
      agent: agentFor(link as Link),
      underWay: new Set(),
    };
    this.#agents.set(id, { agent, underWay });
    const sent = request({ ...rest, host, port, agent }).on("error", () => {});
    underWay.add(sent.once("close", () => underWay.delete(sent)));
    if (body && "pipe" in body) {
      sent.flushHeaders();
      body.once("error", (error) => sent.destroy(error)).pipe(sent);
    } else sent.end(body);
    try {
      return await responseTo(sent);
    } catch (cause) {
      rest.signal?.throwIfAborted();
      throw new ProctorError(
        "worker_lost",
        `The worker ${name} (${id}) does not answer: ${messageOf(cause)}.`,
        { cause },
      );
    }
  }

  /** A frozen worker closes no connection, and its requests would wait for ever. */
  async #dropLost(): Promise<void> {
    if (this.#agents.size === 0) return;
    const live = new Set(
      (await this.workers.list()).flatMap(({ id, status }) => (status === "lost" ? [] : [id])),
    );
    for (const id of this.#agents.keys())
      if (!live.has(id)) this.#drop(id, "it has been silent for longer than its lease");
  }

  #drop(id: string, reason: string): void {
    const { agent, underWay = [] } = this.#agents.get(id) ?? {};
    for (const sent of underWay) sent.destroy(new Error(reason));
    agent?.destroy();
    this.#agents.delete(id);
  }

  close(): void {
    clearInterval(this.#watch);
    for (const id of this.#agents.keys()) this.#drop(id, "the server is stopping");
  }
}

function agentFor({ key }: Link): Agent {
  return new Agent({
    ...TLS,
    keepAlive: true,
    timeout: IDLE_MS,
    maxCachedSessions: 0,
    pskCallback: () => ({ psk: Buffer.from(key, "hex"), identity: "proctor" }),
    // No authority is trusted, so one who offers a certificate in place of the key is refused.
    ca: [],
    checkServerIdentity: (_host, certificate) =>
      Object.keys(certificate ?? {}).length > 0
        ? new Error("it offered a certificate, and not the key")
        : undefined,
  } as AgentOptions);
}
