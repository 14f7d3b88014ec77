import type { Readable } from "node:stream";
import type Docker from "dockerode";
import { messageOf, ProctorError } from "../errors.js";
import { engineCall, statusOf, unlessMissing } from "./client.js";
import { hasDefaultBridge } from "./default-bridge.js";
import type { Log } from "./host-program.js";
import { isImageName } from "./image-name.js";
import { isAbandoned, type Labels, OWNER, ownedLabels, SNAPSHOT } from "./labels.js";
import { followProgress } from "./progress.js";

export interface ImageInfo {
  id: string;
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
  /** Words an instruction for the log, or hides it. */
  describe(instruction: string): string | undefined;
  /** Seconds. */
  timeout: number;
}

export class Images {
  /** @internal Set by a backend that keeps images in use for sandboxes to come. It lets go of those. */
  releaseIdle: (() => Promise<void>) | undefined;
  readonly #docker: Docker;
  readonly #hasBuildKit: boolean;

  /** @internal */
  constructor(docker: Docker, hasBuildKit: boolean) {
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

  async pull(name: string, log: Log): Promise<void> {
    // Without a tag, the engine would pull every tag.
    const reference = /[:@][^/]*$/.test(name) ? name : `${name}:latest`;
    const problem = await this.#docker.pull(reference).then(
      async (stream) => (await followProgress(stream, log))?.error,
      (error) => messageOf(error).trim(),
    );
    if (problem === undefined) return;
    const refused = /not found|unknown|denied|unauthorized|invalid reference/i.test(problem);
    const advice = refused ? "\nIf it is private, `docker pull` it first: Proctor sends no credentials." : "";
    throw new ProctorError("image_missing", `Could not pull ${name}: ${problem}${advice}`, {
      blame: refused ? "task" : "infrastructure",
    });
  }

  /** Makes an image from a tar of a root file system. */
  async import(name: string, archive: Readable): Promise<void> {
    const changes = `LABEL ${OWNER}=${JSON.stringify(ownedLabels()[OWNER])}`;
    const stream = await engineCall(
      `import ${name}`,
      this.#docker.importImage(archive, { repo: name, changes }),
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
        version: this.#hasBuildKit ? "2" : undefined,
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
    const status = /exit code: (\d+)/.exec(failed.error)?.[1];
    const headline = failed.step && status ? `${failed.step}\nended with status ${status}` : failed.error;
    const message = `The build failed: ${headline}${failed.output ? `:\n${failed.output}` : ""}`;
    const blame = /no space left on device/i.test(message) ? "infrastructure" : "task";
    throw new ProctorError("build_failed", message, { blame });
  }

  /** Each name of each image that Proctor made. */
  async list(): Promise<{ name: string; id: string; createdAt: number }[]> {
    const all = await engineCall("list images", this.#docker.listImages({ filters: { label: [OWNER] } }));
    return all.flatMap(({ Id, RepoTags, Created }) =>
      (RepoTags ?? []).map((name) => ({ name, id: Id, createdAt: Created * 1000 })),
    );
  }

  /** Removes the snapshots of processes that have died. The engine refuses one that a container has. */
  async sweep(): Promise<void> {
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
    await engineCall(`tag ${name}`, this.#docker.getImage(image).tag({ repo: name }));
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

  /** Reads a file out of an image that Proctor itself built, as a tar. */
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
