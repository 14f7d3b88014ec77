import type { Builder } from "../../image/build-image.js";
import type { Backend } from "../backend.js";
import { engineBackend } from "./engine.js";

/** Every backend, by name. Each must pass tests/sandbox/backends.test.ts. */
export const BACKENDS = {
  engine: engineBackend,
} satisfies Record<string, (builder: Builder) => Backend>;

/** Chooses the backend that starts containers from a builder's images. */
export function backendOf(builder: Builder): Backend {
  return BACKENDS.engine(builder);
}
