import { contentHash } from "../content-hash.js";
import { hashTree, placedUnder } from "../tree/tree.js";
import { type Builder, buildImage, foreignPlatformOf, type Image, type Layer } from "./build-image.js";
import { guestStep } from "./dockerfile.js";
import { guestFiles } from "./guest-volume.js";

/** Steps of a Dockerfile that go between a layer's files and its applets. Only the engine can run them. */
export interface BuildSteps {
  lines: string[];
  context?: Layer["files"];
  /** Every other image that the steps name. */
  parents?: Image[];
  /** Whether a step might download something. */
  online: boolean;
}

/** Adds a layer to an image. Without build steps, a backend may keep the layer itself, so that no image is built. */
export async function addLayer(
  builder: Builder,
  parent: Image,
  layer: Layer,
  steps?: BuildSteps,
): Promise<Image> {
  if (steps || !builder.keepLayer || foreignPlatformOf(builder.engine, parent))
    return buildLayer(builder, parent, layer, steps);
  const { folder, files, applets, user = "0:0", workdir = parent.workdir } = layer;
  const id = contentHash(parent.id, folder, hashTree(files), applets);
  const image = { ...parent, id, user, workdir, layers: parent.layers + 1, top: { parent, layer } };
  await builder.keepLayer(image);
  return image;
}

/** Returns an image that the engine has, by building any layers that only a backend has. */
async function inEngine(builder: Builder, image: Image): Promise<Image> {
  return image.top ? buildLayer(builder, image.top.parent, image.top.layer) : image;
}

/** Changes the engine's image below an image's layers, so that images which share it share the change too. */
export async function belowLayers(
  builder: Builder,
  image: Image,
  change: (base: Image) => Promise<Image>,
): Promise<Image> {
  if (!image.top) return change(image);
  return addLayer(builder, await belowLayers(builder, image.top.parent, change), image.top.layer);
}

async function buildLayer(builder: Builder, below: Image, layer: Layer, steps?: BuildSteps): Promise<Image> {
  const parent = await inEngine(builder, below);
  const { repository, title, folder, files, applets, user, workdir, timeout } = layer;
  return buildImage(builder, {
    ...{ repository, title, timeout },
    dockerfile: [
      `FROM ${parent.name}`,
      "USER 0:0",
      `COPY layer ${folder}`,
      ...(workdir ? [`WORKDIR ${workdir}`] : []),
      ...(steps?.lines ?? []),
      ...applets.map((applet) => guestStep(...applet)),
      ...(user ? [`USER ${user}`] : []),
    ].join("\n"),
    context: [
      (await guestFiles(builder, parent)).binary,
      { type: "folder", path: "layer", mode: 0o755 },
      ...placedUnder("layer", files),
      ...(steps?.context ?? []),
    ],
    parents: [parent, ...(steps?.parents ?? [])],
    online: steps?.online ?? false,
  });
}
