// A sandbox's name server runs in the control plane and forwards no query. It answers with made-up addresses that
// stand for names, so that a connection to one can be judged by its name, exactly as the proxy would judge it.

/** 198.18.1.0, in a range that is reserved for tests of networks. The sandbox and its name server have lower ones. */
const FIRST_ADDRESS = 0xc6120100;
/** The most names that one sandbox has addresses for. A further name takes the address of the oldest. */
const MOST_NAMES = 16_384;

/** The made-up addresses of one sandbox. Each is an IPv4 address as a number. */
export class NameTable {
  readonly #slots = new Map<string, number>();
  readonly #names: string[] = [];
  #next = 0;

  addressOf(name: string): number {
    let slot = this.#slots.get(name);
    if (slot === undefined) {
      slot = this.#next++ % MOST_NAMES;
      this.#slots.delete(this.#names[slot] ?? "");
      this.#slots.set(name, slot);
      this.#names[slot] = name;
    }
    return FIRST_ADDRESS + slot;
  }

  nameOf(address: number): string | undefined {
    return this.#names[address - FIRST_ADDRESS];
  }
}

const HEADER = 12;
const [TYPE_A, CLASS_INTERNET] = [1, 1];
const TTL_SECONDS = 60;
const STATUS = { found: 0, failed: 2, missing: 3 };

export type LookupResult = keyof typeof STATUS;

export interface Query {
  /** It is in lower case, and is absent if the query is for something that cannot be a host's name. */
  name?: string;
  /** Whether it asks for an IPv4 address. No name has a record of another type. */
  wantsAddress: boolean;
  /** The header and the question, which an answer repeats. */
  bytes: Buffer;
}

/** Reads a standard query with one question. Anything else gives undefined, and deserves no answer. */
export function parseQuery(message: Buffer): Query | undefined {
  if (message.length < HEADER || message.readUInt8(2) & 0xf8 || message.readUInt16BE(4) !== 1)
    return undefined;
  const labels: string[] = [];
  let at = HEADER;
  for (let size = message[at++]; size !== 0; size = message[at++]) {
    if (size === undefined || size > 63) return undefined;
    labels.push(message.toString("latin1", at, at + size));
    at += size;
  }
  if (at + 4 > message.length || at - HEADER > 255) return undefined;
  // A last label that is a number would make a URL read the name as an address.
  const isName =
    labels.every((label) => /^[\w-]+$/.test(label)) && !/^(\d*|0x[\da-f]*)$/i.test(labels.at(-1) ?? "");
  return {
    name: isName ? labels.join(".").toLowerCase() : undefined,
    wantsAddress: message.readUInt16BE(at) === TYPE_A && message.readUInt16BE(at + 2) === CLASS_INTERNET,
    bytes: message.subarray(0, at + 4),
  };
}

export function encodeAnswer({ bytes }: Query, result: LookupResult, address?: number): Buffer {
  const record = Buffer.alloc(address === undefined ? 0 : 16);
  if (address !== undefined) {
    // The record's name is a pointer to the question's.
    record.set([0xc0, HEADER, 0, TYPE_A, 0, CLASS_INTERNET, 0, 0, 0, TTL_SECONDS, 0, 4]);
    record.writeUInt32BE(address, 12);
  }
  const answer = Buffer.concat([bytes, record]);
  const [isResponse, wantsRecursion, offersRecursion] = [0x80, bytes.readUInt8(2) & 1, 0x80];
  answer.set([isResponse | wantsRecursion, offersRecursion | STATUS[result]], 2);
  answer.fill(0, 6, HEADER).writeUInt16BE(address === undefined ? 0 : 1, 6);
  return answer;
}
