import { thisHost } from "../engine/host.js";
import { OwnEngine } from "../engine/own-engine.js";
import { setUp } from "../image/setup.js";
import { note, print, printJson } from "./output.js";

export async function setup({ stop, json }: { stop?: boolean; json?: boolean }): Promise<void> {
  if (stop) {
    const stopped = await new OwnEngine(thisHost()).stop();
    if (json) printJson({ stopped });
    else print(stopped ? "Stopped Proctor's own engine." : "No engine of Proctor's own is running.");
    return;
  }
  const { info } = await setUp(thisHost(), note);
  if (json) printJson({ engine: info });
  else print(`Ready: ${info.product} ${info.version} at ${info.host} (${info.source}).`);
}
