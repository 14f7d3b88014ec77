import { randomBytes } from "node:crypto";
import type { Readable } from "node:stream";
import type Docker from "dockerode";
import { ProctorError } from "../errors.js";
import { engineCall, statusOf, unlessMissing } from "./client.js";
import { hasDefaultBridge } from "./default-bridge.js";
import type { Host } from "./host.js";
import type { Log } from "./host-program.js";
import { familiarName, isImageName, repositoryOf } from "./image-name.js";
import { isAbandoned, type Labels, OWNER, ownedLabels, SNAPSHOT } from "./labels.js";
import { followProgress } from "./progress.js";
import { pull } from "./pull.js";

export interface ImageInfo {
  id: string;
  /** In Go's spelling, such as `amd64`. It is empty if the engine has no files of the image for its own platform. */
  architecture: string;
  /** The names by digest under which a registry may have it. */
  digests: string[];
  /** The image's USER, or "" for root. */
  user: string;
  workdir: string;
  env: string[];
  entrypoint: string[];
  cmd: string[];
  labels: Labels;
  layers: number;
  /** Its VOLUMEs. */
  volumes: string[];
  /** The TCP ports that it EXPOSEs. */
  ports: number[];
  /** Its HEALTHCHECK, with times in seconds. */
  health?: { test: string[]; interval?: number; timeout?: number; start_period?: number; retries?: number };
}

export interface BuildSpec {
  name: string;
  /** A tar that holds the Dockerfile too. */
  context: Readable;
  args: Record<string, string>;
  /** The default is the engine's own. */
  platform?: string;
  /** Whether BuildKit may ask its client for something. That takes a route of the API which is deprecated. The default is yes. */
  needsSession?: boolean;
  /** Words an instruction for the log, or hides it. */
  describe(instruction: string): string | undefined;
  /** Seconds. */
  timeout: number;
}

/**
 * With the containerd store, a build asks a name's registry before it looks for a local image, and the API has no
 * setting against that. Nothing can listen on port 0, so for a name here that question fails at once, on the engine.
 */
const LOCAL_ONLY = "127.0.0.1:0/proctor/parent";
const DAY_MS = 86_400_000;

export class Images {
  /** @internal Set by a backend that keeps images in use for sandboxes to come. It lets go of those. */
  releaseIdle: (() => Promise<void>) | undefined;
  readonly #docker: Docker;
  readonly #host: Host;
  readonly #hasBuildKit: boolean;

  /** @internal */
  constructor(docker: Docker, host: Host, hasBuildKit: boolean) {
    this.#host = host;
    this.#docker = docker;
    this.#hasBuildKit = hasBuildKit;
  }

  async inspect(name: string): Promise<ImageInfo | undefined> {
    if (!isImageName(name))
      throw new ProctorError("image_missing", `"${name}" is not a valid name for an image.`);
    const found = await engineCall(
      `inspect the image ${name}`,
      unlessMissing(this.#docker.getImage(name).inspect()),
    );
    if (!found) return undefined;
    const { User, WorkingDir, Env, Entrypoint, Cmd, Labels, Volumes, ExposedPorts } = found.Config ?? {};
    const check = (found.Config as { Healthcheck?: Docker.HealthConfig } | undefined)?.Healthcheck;
    const seconds = (nanoseconds?: number) => (nanoseconds ? nanoseconds / 1e9 : undefined);
    return {
      id: found.Id,
      architecture: found.Architecture ?? "",
      digests: (found.RepoDigests ?? []).map(familiarName),
      user: User ?? "",
      workdir: WorkingDir || "/",
      entrypoint: [Entrypoint ?? []].flat(),
      cmd: Cmd ?? [],
      env: Env ?? [],
      labels: Labels ?? {},
      layers: found.RootFS?.Layers?.length ?? 0,
      volumes: Object.keys(Volumes ?? {}),
      ports: Object.keys(ExposedPorts ?? {}).flatMap((port) =>
        port.endsWith("/udp") ? [] : [Number.parseInt(port, 10)],
      ),
      health: check?.Test && {
        test: check.Test,
        interval: seconds(check.Interval),
        timeout: seconds(check.Timeout),
        start_period: seconds(check.StartPeriod),
        retries: check.Retries || undefined,
      },
    };
  }

  pull(name: string, log: Log, platform?: string): Promise<void> {
    return pull(this.#docker, this.#host, name, platform, log);
  }

  /** Gives an image a temporary name, by which a build gets this very image and asks no registry. */
  async localName(image: string): Promise<{ name: string } & AsyncDisposable> {
    const name = `${LOCAL_ONLY}:${Date.now()}-${randomBytes(4).toString("hex")}`;
    await this.tag(image, name);
    return { name, [Symbol.asyncDispose]: () => this.remove(name).catch(() => {}) };
  }

  /** Makes an image from a tar of a root file system. */
  async import(name: string, archive: Readable, platform?: string): Promise<void> {
    const changes = `LABEL ${OWNER}=${JSON.stringify(ownedLabels()[OWNER])}`;
    const stream = await engineCall(
      `import ${name}`,
      this.#docker.importImage(archive, { repo: name, changes, ...(platform && { platform }) }),
    );
    const failed = await engineCall(
      `import ${name}`,
      followProgress(stream, () => {}),
    );
    if (failed)
      throw new ProctorError("engine_failed", `The engine could not import ${name}: ${failed.error}`);
  }

  async build(spec: BuildSpec, log: Log): Promise<void> {
    const deadline = AbortSignal.timeout(Math.ceil(spec.timeout * 1000));
    const building = async () => {
      const networks = await this.#docker.listNetworks();
      const stream = await this.#docker.buildImage(spec.context, {
        t: spec.name,
        buildargs: spec.args,
        labels: ownedLabels(),
        ...(spec.platform && { platform: spec.platform }),
        // dockerode opens a session only if the version is given as text.
        ...(this.#hasBuildKit && { version: (spec.needsSession === false ? 2 : "2") as "2" }),
        // An engine without a bridge has no other way to reach a package index.
        networkmode: hasDefaultBridge(networks) ? undefined : "host",
        forcerm: true,
        abortSignal: deadline,
      });
      try {
        return await followProgress(stream, log, spec.describe);
      } finally {
        // dockerode closes the build's session on "end" alone, and an open one keeps Node alive.
        if (!(stream as Readable).readableEnded) stream.emit("end");
      }
    };
    const failed = await engineCall(`build ${spec.name}`, building()).catch((error) => {
      if (!deadline.aborted) throw error;
    });
    if (deadline.aborted) {
      const advice = "Raise environment.build_timeout if it needs longer.";
      throw new ProctorError("build_failed", `The build did not finish in ${spec.timeout} s. ${advice}`);
    }
    if (!failed) return;
    // The engine's own words repeat the whole command, which the step's name gives more clearly.
    const status = /exit (?:code:|status) (\d+)/.exec(failed.error)?.[1];
    const headline = failed.step && status ? `${failed.step}\nended with status ${status}` : failed.error;
    const message = `The build failed: ${headline}${failed.output ? `:\n${failed.output}` : ""}`;
    const blame = /no space left on device/i.test(message) ? "infrastructure" : "task";
    throw new ProctorError("build_failed", message, { blame });
  }

  /** Each name of each image that Proctor made, without the registry that Podman puts before it. */
  async list(): Promise<{ name: string; id: string; createdAt: number }[]> {
    const all = await engineCall("list images", this.#docker.listImages({ filters: { label: [OWNER] } }));
    return all.flatMap(({ Id, RepoTags, Created }) =>
      (RepoTags ?? []).map((name) => ({
        name: familiarName(name.replace(/^localhost\//, "")),
        id: Id,
        createdAt: Created * 1000,
      })),
    );
  }

  /** Removes what processes that have died left. The engine refuses an image that a container has. */
  async sweep(): Promise<void> {
    await Promise.all([this.#sweepSnapshots(), this.#sweepLocalNames()]);
  }

  async #sweepLocalNames(): Promise<void> {
    const filters = { reference: [LOCAL_ONLY] };
    const all = await engineCall("list images", this.#docker.listImages({ filters }));
    for (const name of all.flatMap(({ RepoTags }) => RepoTags ?? [])) {
      const madeAt =
        name.startsWith(`${LOCAL_ONLY}:`) && Number.parseInt(name.slice(LOCAL_ONLY.length + 1), 10);
      if (madeAt && madeAt < Date.now() - DAY_MS) await this.remove(name).catch(() => {});
    }
  }

  async #sweepSnapshots(): Promise<void> {
    const all = await engineCall("list images", this.#docker.listImages({ filters: { label: [SNAPSHOT] } }));
    for (const { Id, Labels, Created, RepoTags } of all) {
      const name = RepoTags?.find((each) => each.endsWith(`:${Labels[SNAPSHOT]}`));
      // One that a user has given a name is theirs.
      if (!isAbandoned(Labels, Created * 1000) || (!name && RepoTags?.some((each) => each[0] !== "<")))
        continue;
      await this.remove(name ?? Id).catch(() => {});
    }
  }

  async tag(image: string, name: string): Promise<void> {
    const repo = repositoryOf(name);
    const tag = name.slice(repo.length + 1) || "latest";
    await engineCall(`tag ${name}`, this.#docker.getImage(image).tag({ repo, tag }));
  }

  async remove(name: string): Promise<void> {
    const removal = () => unlessMissing(this.#docker.getImage(name).remove());
    const retry = async (error: unknown) => {
      // 409: a container has the image.
      if (statusOf(error) !== 409 || !this.releaseIdle) throw error;
      await this.releaseIdle();
      return removal();
    };
    await engineCall(`remove ${name}`, removal().catch(retry));
  }

  /** @internal Streams a tar that holds each of an image's layers as another tar. */
  async save(name: string): Promise<Readable> {
    return (await engineCall(`save ${name}`, this.#docker.getImage(name).get())) as Readable;
  }

  /** Reads a file or a folder out of an image that Proctor itself built, as a tar. */
  async withArchive<T>(image: string, path: string, read: (archive: Readable) => Promise<T>): Promise<T> {
    const options = {
      Image: image,
      Entrypoint: ["/never-started"],
      Labels: ownedLabels({ "proctor.role": "copier" }),
    };
    const copier = await engineCall("create a container", this.#docker.createContainer(options));
    try {
      return await read((await engineCall(`read ${path}`, copier.getArchive({ path }))) as Readable);
    } finally {
      await engineCall("remove a container", copier.remove({ v: true }));
    }
  }
}
