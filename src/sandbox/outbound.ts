import type { Duplex } from "node:stream";
import type { Log } from "../engine/host-program.js";
import { codeOf, messageOf } from "../errors.js";
import { LIMITS } from "../limits.js";
import type { Network } from "../task/network.js";
import { CommandChannel, type SpawnRequest } from "./command-channel.js";
import { encodeAnswer, type LookupResult, NameTable, parseQuery } from "./dns.js";
import { serveEach } from "./listen.js";
import type { Pipe } from "./pipe.js";
import { type Dial, type LookUp, usesProxy } from "./proxy.js";
import { join, openTunnel } from "./tunnel.js";

/** The bytes of an IPv4 address and a port. */
const ENDPOINT = 6;
/** Beyond this many, queries wait in the sandbox. */
const QUERIES_AT_ONCE = 8;

/** The logs that have been told that their engine cannot redirect. */
const told = new WeakSet<Log>();

interface Policy {
  dial: Dial;
  lookUp: LookUp;
}

/** Serves the TCP connections and DNS queries of programs that ignore the proxy. images/guest/outbound.go is the other end. */
export class Outbound {
  readonly #names = new NameTable();
  readonly #open = new Set<Duplex>();
  #policy!: Policy;
  #isServing = false;

  /** `pipe` throws once the sandbox has ended. */
  constructor(
    private readonly pipe: () => Pipe,
    private readonly log: Log,
  ) {}

  /** Applies a policy from now on, and ends the connections that are open. Commands that start later get it. */
  use(network: Network | undefined, policy: Policy): void {
    this.#policy = policy;
    for (const socket of this.#open) socket.destroy();
    this.#ask(usesProxy(network) ? "open" : "close").catch((error) => this.#explain(error));
    if (this.#isServing) return;
    this.#isServing = true;
    serveEach(
      () => this.#nextConnection(),
      LIMITS.connections,
      ({ socket, destination }) => this.#connect(socket, destination),
    );
    serveEach(
      async () => ({ message: await this.#ask("query") }),
      QUERIES_AT_ONCE,
      ({ message }) => this.#answer(message),
    );
  }

  #explain(error: unknown): void {
    if (codeOf(error) !== "bad_request" || told.has(this.log)) return;
    told.add(this.log);
    const reason = messageOf(error).replace(/^.*?: |\.$/g, "");
    this.log(
      `A sandbox cannot redirect its connections (${reason.slice(0, 200)}), so it has no DNS, and only programs that use HTTP_PROXY reach the network.`,
    );
  }

  /** Sends a request that the guest answers with at most one piece of output. */
  async #ask(outbound: SpawnRequest["outbound"], input?: Buffer): Promise<Buffer> {
    let output: Buffer = Buffer.alloc(0);
    const unused = { env: {}, cwd: "/", user: "0:0", timeout: 0, collected: true, hasInput: false };
    const request = { ...unused, outbound, input: input?.toString("base64") };
    await new CommandChannel(this.pipe(), request, (_, data) => {
      output = data;
      return true;
    }).exited;
    return output;
  }

  async #nextConnection() {
    let destination: Buffer = Buffer.alloc(0);
    const socket = await openTunnel(this.pipe(), { outbound: "connection" }, (given) => {
      destination = given;
    });
    this.#open.add(socket);
    const closed = socket.closed
      ? Promise.resolve()
      : new Promise((resolve) => socket.once("close", resolve));
    return { socket, destination, over: closed.then(() => this.#open.delete(socket)) };
  }

  async #connect(inside: Duplex, destination: Buffer): Promise<void> {
    // Loopback is never redirected, so such a destination comes from a program that called the guest's port itself.
    if (destination.length !== ENDPOINT || [0, 127].includes(destination.readUInt8(0)))
      return void inside.destroy();
    const host = this.#names.nameOf(destination.readUInt32BE(0)) ?? destination.subarray(0, 4).join(".");
    const outside = await this.#policy.dial(new URL(`tcp://${host}:${destination.readUInt16BE(4)}`), inside);
    // Either side may finish sending first, and still wait for the other.
    outside.allowHalfOpen = true;
    join(inside, outside);
  }

  async #answer(message: Buffer): Promise<void> {
    const query = parseQuery(message.subarray(ENDPOINT));
    if (!query) return;
    const { name, wantsAddress } = query;
    const result: LookupResult = name ? await this.#policy.lookUp(name) : "missing";
    const address = name && wantsAddress && result === "found" ? this.#names.addressOf(name) : undefined;
    await this.#ask(
      "answer",
      Buffer.concat([message.subarray(0, ENDPOINT), encodeAnswer(query, result, address)]),
    );
  }
}
