import type { LanguageModelV3Message as Message } from "@ai-sdk/provider";
import { MiB } from "../limits.js";
import { longerSide } from "../tools/image-size.js";

/** The strictest of the providers' limits on one request. A larger image is allowed while there are few. */
const MOST = { images: 100, bytes: 18 * MiB, pixels: 8000, fewImages: 20, pixelsOfMany: 2000 };

interface Shown {
  /** The list of parts that holds the image, and its place there. */
  parts: object[];
  index: number;
  data: string;
  /** Whether the model has not replied since. */
  isNew: boolean;
}

function imagesIn(messages: readonly Message[]): Shown[] {
  const lastReply = messages.findLastIndex(({ role }) => role === "assistant");
  return messages.flatMap(({ role, content }, position) => {
    if (role === "system" || role === "assistant") return [];
    const lists: object[][] =
      role === "user"
        ? [content]
        : content.flatMap((part) =>
            part.type === "tool-result" && part.output.type === "content" ? [part.output.value] : [],
          );
    return lists.flatMap((parts) =>
      parts.flatMap((part, index) =>
        "data" in part ? { parts, index, data: String(part.data), isNew: position > lastReply } : [],
      ),
    );
  });
}

function leaveOut(images: readonly Shown[], why: string): number {
  for (const { parts, index } of images)
    parts[index] = { type: "text", text: `[An image was left out, because ${why}.]` };
  return images.length;
}

const sides = new WeakMap<object, number>();

function sideOf({ parts, index, data }: Shown): number {
  const part = parts[index] as object;
  if (!sides.has(part)) sides.set(part, longerSide(Buffer.from(data, "base64")));
  return sides.get(part) as number;
}

function fits(images: readonly Shown[]): boolean {
  return (
    images.length <= MOST.images &&
    images.reduce((sum, { data }) => sum + data.length, 0) <= MOST.bytes &&
    (images.length <= MOST.fewImages || images.every((image) => sideOf(image) <= MOST.pixelsOfMany))
  );
}

/** Replaces images with a note until a provider would take the conversation, the oldest first. Returns how many. */
export function fitImages(messages: Message[]): number {
  const huge = leaveOut(
    imagesIn(messages).filter((image) => sideOf(image) > MOST.pixels),
    `it is over ${MOST.pixels} pixels wide or high`,
  );
  const images = imagesIn(messages);
  if (fits(images)) return huge;
  // Half of them go at once, because each change to earlier messages empties the provider's cache.
  let from = Math.floor(images.length / 2);
  while (!fits(images.slice(from))) from++;
  return huge + leaveOut(images.slice(0, from), "the conversation has too many");
}

/** After a provider has refused an image, replaces the new ones, or else all of them. Returns how many. */
export function dropImages(messages: Message[]): number {
  const images = imagesIn(messages);
  const fresh = images.filter(({ isNew }) => isNew);
  return leaveOut(fresh.length > 0 ? fresh : images, "the model's provider refused it");
}
