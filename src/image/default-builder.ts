import { findEngine } from "../engine/discovery.js";
import type { Engine } from "../engine/engine.js";
import { thisHost } from "../engine/host.js";
import type { Builder } from "./build-image.js";

let engine: Promise<Engine> | undefined;

/** For library calls that are given no `Proctor`. It opens no store. */
export async function defaultBuilder(): Promise<Builder> {
  const log = () => {};
  engine ??= findEngine(thisHost(), log);
  engine.catch(() => {
    engine = undefined;
  });
  return { engine: await engine, log };
}
