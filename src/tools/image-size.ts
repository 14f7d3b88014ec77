import { imageMeta } from "image-meta";

/** The longer side of an image in pixels. It is 0 if the bytes are not an image of a known format. */
export function longerSide(bytes: Uint8Array): number {
  try {
    const { width = 0, height = 0 } = imageMeta(bytes);
    return width > 0 && height > 0 ? Math.max(width, height) : 0;
  } catch {
    return 0;
  }
}
