import { BASE_IMAGE, baseImageLike } from "./base-image.js";
import { type Builder, buildImage, type Image } from "./build-image.js";
import { aptStep } from "./dockerfile.js";
import { pypiSteps } from "./pypi-steps.js";

/** An npm package that ships a native program, so the task's image needs no Node. Install scripts are not run. */
interface NpmInstaller {
  registry: "npm";
  name: string;
  version: string;
  /** A glob, relative to node_modules, for the folder that holds the native program. Only that folder is kept. */
  nativeFolder: string;
}

/**
 * A PyPI package, installed from wheels into a virtual environment that has its own interpreter.
 * Its scripts in `bin/` ignore the image's Python variables, and so does `bin/python -I`.
 */
interface PypiInstaller {
  registry: "pypi";
  name: string;
  version: string;
}

export type Installer = NpmInstaller | PypiInstaller;

/** A program to add to an agent's image. */
export type AgentLayer = Installer & {
  /** The name and the version in the registry's own notation. It identifies the layer. */
  package: string;
  /** The folder of the image that receives the program. */
  to: string;
};

/** The Dockerfile of an image that holds nothing but the program, in /program. */
export function downloadDockerfile(layer: AgentLayer, base = BASE_IMAGE): string {
  const folder = layer.registry === "npm" ? "/tmp/program" : layer.to;
  const steps =
    layer.registry === "npm"
      ? [
          aptStep("npm"),
          `RUN npm install --loglevel error --ignore-scripts --prefix /tmp/npm ${layer.package} && mv /tmp/npm/node_modules/${layer.nativeFolder} ${folder}`,
        ]
      : pypiSteps(layer.package, folder);
  return [
    `FROM ${base} AS download`,
    "USER root",
    ...steps,
    "FROM scratch",
    `COPY --from=download --chown=0:0 ${folder} /program`,
  ].join("\n");
}

/**
 * Adds the program to an image. The program is downloaded once for all images.
 * The layer goes below the task's seed, so all tasks with the same environment share it.
 */
export async function withAgentLayer(builder: Builder, parent: Image, layer: AgentLayer): Promise<Image> {
  const base = await baseImageLike(builder, parent);
  const download = await buildImage(builder, {
    repository: "proctor/agent",
    title: layer.package,
    dockerfile: downloadDockerfile(layer, base.name),
    context: [],
    parents: [base],
    online: true,
    timeout: 1800,
  });
  return buildImage(builder, {
    repository: "proctor/environment",
    title: `${parent.name} with ${layer.package}`,
    dockerfile: `FROM ${parent.name}\nCOPY --from=${download.name} /program ${layer.to}`,
    context: [],
    parents: [parent, download],
    online: false,
    timeout: 1800,
  });
}
