import { provideEngine } from "../engine/discovery.js";
import type { Engine } from "../engine/engine.js";
import type { Host } from "../engine/host.js";
import type { Log } from "../engine/host-program.js";
import { messageOf } from "../errors.js";
import { buildBaseImage } from "./base-image.js";
import { guestFiles } from "./guest-volume.js";
import { holderImage } from "./holder-image.js";

/** Gets an engine, `proctor/base`, the guest and the holder's image. Nothing else in Proctor installs system packages. */
export async function setUp(host: Host, log: Log): Promise<Engine> {
  const engine = await provideEngine(host, log);
  await buildBaseImage({ engine, log }, { mayInstall: true });
  await (await guestFiles({ engine, log })).volume.ensure(engine);
  // Without this image, sandboxes still start through the engine.
  await holderImage({ engine, log }).catch((error) => log(messageOf(error)));
  return engine;
}
