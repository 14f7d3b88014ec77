import type { Socket } from "node:net";
import { LIMITS } from "../limits.js";

/** A destination that a sandbox was allowed to connect to. */
export interface Download {
  host: string;
  /** It is absent if the name could not be looked up, so that no port was tried. */
  port?: number;
  /** Whether it was unreachable, answered with a 5xx status, or cut a connection. */
  failed: boolean;
}

/** Keeps one entry for each destination, which has failed if any of its connections has. */
export class DownloadLog {
  readonly #entries = new Map<string, Download>();

  readonly add = (download: Download): void => {
    const key = `${download.host} ${download.port}`;
    const known = this.#entries.get(key);
    if (known ? !known.failed : this.#entries.size < LIMITS.connectionLog) this.#entries.set(key, download);
  };

  get all(): Download[] {
    return [...this.#entries.values()];
  }
}

const LAST_CHUNK = "0\r\n\r\n";
const LONGEST_HEAD = 16_384;

/** Follows the answers that a server sends on one connection. It learns nothing from a protocol other than plain HTTP. */
export class AnswerReader {
  hasServerError = false;
  #state: "head" | "sized" | "chunked" | "opaque" = "head";
  /** The head so far, or the last bytes of a chunked body. */
  #text = "";
  #size = 0;
  #missing = 0;

  /** Whether a body has begun and has not ended. An answer to HEAD has a length, but its body never begins. */
  get isInBody(): boolean {
    return this.#state === "chunked" ? this.#text !== "" : this.#missing < this.#size;
  }

  read(data: Buffer): void {
    for (let rest = data; rest.length > 0 && this.#state !== "opaque"; ) rest = this.#take(rest);
  }

  /** Returns the bytes that belong to the next part of the stream. */
  #take(data: Buffer): Buffer {
    if (this.#state === "head") return this.#takeHead(data);
    if (this.#state === "chunked") {
      this.#text = (this.#text + data.subarray(-LAST_CHUNK.length).toString("latin1")).slice(
        -LAST_CHUNK.length,
      );
      if (this.#text === LAST_CHUNK) this.#expectHead();
      return data.subarray(data.length);
    }
    const isAfterHead = this.#missing === this.#size && data.toString("latin1", 0, 7) === "HTTP/1.";
    const count = isAfterHead ? 0 : Math.min(this.#missing, data.length);
    this.#missing -= count;
    if (isAfterHead || this.#missing === 0) this.#expectHead();
    return data.subarray(count);
  }

  #takeHead(data: Buffer): Buffer {
    const before = this.#text.length;
    const text = this.#text + data.toString("latin1", 0, LONGEST_HEAD);
    const end = text.indexOf("\r\n\r\n");
    this.#text = end < 0 ? text : "";
    if (!"HTTP/1.".startsWith(text.slice(0, 7)) || this.#text.length >= LONGEST_HEAD) this.#state = "opaque";
    if (end < 0 || this.#state === "opaque") return data.subarray(data.length);

    const head = text.slice(0, end);
    this.hasServerError ||= /^HTTP\/1\.\d 5\d\d/.test(head);
    if (/^transfer-encoding:.*chunked/im.test(head)) this.#state = "chunked";
    else this.#size = this.#missing = Number(/^content-length: *(\d+)/im.exec(head)?.[1] ?? 0);
    if (this.#size > 0) this.#state = "sized";
    return data.subarray(end + 4 - before);
  }

  #expectHead(): void {
    [this.#state, this.#text, this.#size, this.#missing] = ["head", "", 0, 0];
  }
}

/** Calls `onFailure` if the server answers with a 5xx status, resets the connection, or hangs up too early. */
export function watchDownload(socket: Socket, onFailure: () => void): void {
  const answers = new AnswerReader();
  // Unlike `on`, this does not start the flow of data before the socket has a consumer.
  socket.prependListener("data", (data: Buffer) => {
    const hadError = answers.hasServerError;
    answers.read(data);
    if (answers.hasServerError && !hadError) onFailure();
  });
  socket.prependListener("end", () => {
    const isUnanswered = socket.bytesRead === 0 && socket.bytesWritten > 0;
    if (!socket.writableEnded && (answers.isInBody || isUnanswered)) onFailure();
  });
  socket.on("error", onFailure);
}
