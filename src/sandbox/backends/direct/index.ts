import { ProctorError } from "../../../errors.js";
import type { Builder } from "../../../image/build-image.js";
import type { Backend } from "../../backend.js";
import { type Site, startContainer } from "./containers.js";
import { Holder } from "./holder.js";
import { Layers } from "./layers.js";
import { checkConfinement, obstacleOn } from "./self-check.js";

/** The threads of an idle guest. It has eight, or up to two more if the machine was busy when it started. */
export const DIRECT_PIDS_EACH = 8.5;

async function openSite(builder: Builder): Promise<Site> {
  const { engine } = builder;
  const obstacle = obstacleOn(engine);
  if (obstacle) throw new ProctorError("setup_failed", obstacle);
  const holder = await Holder.start(builder);
  try {
    await checkConfinement(holder, engine);
  } catch (error) {
    await holder.close();
    throw error;
  }
  return { holder, layers: new Layers(holder), cpus: engine.info.cpus };
}

/** Starts sandboxes with crun inside a holder. It rejects if no holder can run, and replaces one that dies later. */
export async function directBackend(builder: Builder): Promise<Backend> {
  let site = await openSite(builder);
  let opening: Promise<Site> | undefined;
  let losses = 0;
  const reopen = async () => {
    const next = await openSite(builder).catch((cause) => {
      throw new ProctorError("engine_failed", `A new holder could not start: ${cause.message}`, { cause });
    });
    if (site.holder.isLost) losses++;
    site = next;
    return next;
  };
  const current = async () => {
    if (!site.holder.failure) return site;
    opening ??= reopen().finally(() => {
      opening = undefined;
    });
    return opening;
  };
  builder.engine.images.releaseIdle = () => site.layers.trim();
  return {
    pidsEach: DIRECT_PIDS_EACH,
    reuses: false,
    shares: true,
    get losses() {
      return losses + Number(site.holder.isLost);
    },
    prepare: async (volume) => (await (await current()).layers.ofVolume(volume)).release(),
    keepLayer: async (image) => (await (await current()).layers.ofImage(image)).release(),
    start: async (spec, signal) => startContainer(await current(), spec, signal),
    trim: (unusedSince) => site.layers.trim(unusedSince),
    async close() {
      await opening?.catch(() => {});
      await site.holder.closeWhenIdle();
    },
  };
}
