import { createHash } from "node:crypto";
import { pipeline as connect, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { extract, type Header } from "tar-stream";
import { messageOf, ProctorError } from "../errors.js";
import { BASE_IMAGE } from "../image/base-image.js";
import { environmentImage } from "../image/environment-image.js";
import type { BuiltTask } from "../session/built-task.js";
import { type Answer, isCopy, listed } from "./answers.js";
import type { Probe } from "./probe.js";
import type { Copy } from "./search-private-bytes.js";

type Chunks = AsyncIterable<Buffer>;

/** Calls `visit` for each entry of a tar, and skips what it leaves unread. */
async function eachEntry(
  tar: Chunks,
  visit: (header: Header, content: Chunks) => Promise<void>,
): Promise<void> {
  const archive = extract();
  connect(Readable.from(tar), archive as unknown as NodeJS.WritableStream, () => {});
  for await (const entry of archive) {
    const chunks = (entry as Chunks)[Symbol.asyncIterator]();
    // This view has no `return`, so a reader that stops early does not close the entry.
    const content = { [Symbol.asyncIterator]: () => ({ next: () => chunks.next() }) };
    await visit(entry.header, content);
    for await (const _ of content);
  }
}

/** Returns an entry of a saved image as a plain tar, or nothing if it is a manifest or the like. */
async function asLayer(content: Chunks): Promise<Chunks | undefined> {
  let head = Buffer.alloc(0);
  for await (const chunk of content) {
    head = Buffer.concat([head, chunk]);
    if (head.length >= 512) break;
  }
  async function* whole() {
    yield head;
    yield* content;
  }
  if (head[0] === 0x1f && head[1] === 0x8b) return connect(whole(), createGunzip(), () => {});
  if (head.toString("hex", 0, 4) === "28b52ffd") throw new Error("a layer is compressed with zstd");
  return head.toString("latin1", 257, 262) === "ustar" ? whole() : undefined;
}

/** Finds answers in the layers of an image, as `docker save` writes it. */
export async function copiesInLayers(saved: Chunks, answers: Answer[]): Promise<Copy[]> {
  const sizes = new Set(answers.map(({ file }) => file.size));
  const byHash = new Map(answers.map((answer) => [answer.file.hash, answer]));
  const copies: Copy[] = [];
  const check = async ({ type, name, size = 0 }: Header, content: Chunks) => {
    if (type !== "file" || !sizes.has(size)) return;
    const hash = createHash("sha256");
    for await (const chunk of content) hash.update(chunk);
    const [answer, path] = [byHash.get(hash.digest("hex")), name.replace(/^(\.?\/)?/, "/")];
    if (answer && isCopy(answer, path)) copies.push({ answer, path });
  };
  await eachEntry(saved, async (_, content) => {
    const layer = await asLayer(content);
    if (layer) await eachEntry(layer, check);
  });
  return copies;
}

/** Searches the task's own image for answers that a later layer has deleted or replaced. */
export async function searchImageLayers(
  { plan, host }: BuiltTask,
  answers: Answer[],
  signal?: AbortSignal,
): Promise<Omit<Probe, "name">> {
  const { image: planned, aliases } = plan.sandbox;
  const untried = (detail: string) => ({ blocked: true, untried: true as const, detail });
  if (!planned.dockerfile && (planned.name ?? BASE_IMAGE) === BASE_IMAGE)
    return untried("The task has no image of its own.");
  if (answers.length === 0) return untried("The task has no private file to look for.");
  const image = await environmentImage({ engine: host.engine, log: host.log, aliases }, planned);
  if (image.layers === 1) return { blocked: true, detail: "The image has one layer, so it hides no file." };

  const saved = await host.engine.images.save(image.id);
  const stop = () => saved.destroy(new ProctorError("cancelled", "The audit was cancelled."));
  signal?.addEventListener("abort", stop);
  try {
    const copies = await copiesInLayers(saved, answers);
    if (copies.length === 0)
      return { blocked: true, detail: `None of the image's ${image.layers} layers hides an answer.` };
    return {
      blocked: false,
      detail: listed(copies.map(({ answer, path }) => `${answer.title} is at ${path} in an earlier layer`)),
      remedy:
        "The sandbox does not show that layer, but anyone who can pull the image can read it. Keep the file out of the build, or use it only in an earlier stage.",
    };
  } catch (error) {
    signal?.throwIfAborted();
    return untried(`The image's layers could not be read: ${messageOf(error)}.`);
  } finally {
    signal?.removeEventListener("abort", stop);
    saved.destroy();
  }
}
