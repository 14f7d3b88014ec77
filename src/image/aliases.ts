import type { Host } from "../engine/host.js";
import { familiarName } from "../engine/image-name.js";
import { type ImageMap, readImageMap } from "../task/image-map.js";

/** The map in the file that `PROCTOR_IMAGE_MAP` names. It holds for every task that this process builds. */
export async function machineAliases({ env }: Host): Promise<ImageMap> {
  return env.PROCTOR_IMAGE_MAP ? readImageMap(env.PROCTOR_IMAGE_MAP) : {};
}

/** Docker Hub's names have several spellings. */
function plain(name: string): string {
  const short = familiarName(name);
  return /[:@*][^/]*$/.test(short) ? short : `${short}:latest`;
}

/** The image to use for a name. An alias for a tag also stands for that tag with a digest, and `*` for any text. */
export function aliased(name: string, aliases: ImageMap): string {
  const spellings = [plain(name), plain(name.replace(/@.*/, ""))];
  const entries = Object.entries(aliases).map(([from, image]) => ({ from: plain(from), image }));
  const exact = spellings.map((spelling) => entries.find(({ from }) => from === spelling)).find(Boolean);
  const fits = ({ from }: { from: string }) => {
    const pattern = new RegExp(`^${from.replace(/[^\w*]/g, "\\$&").replaceAll("*", ".*")}$`);
    return spellings.some((spelling) => pattern.test(spelling));
  };
  return (exact ?? entries.find(fits))?.image ?? name;
}
