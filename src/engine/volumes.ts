import { randomBytes } from "node:crypto";
import type Docker from "dockerode";
import { engineCall, unlessMissing } from "./client.js";
import { isAbandoned, OWNER, ownedLabels } from "./labels.js";

const POINTS_TO = "proctor.points-to";
const CONTENT_OF = "proctor.content-of";

const createdAtOf = (volume: object) => Date.parse((volume as { CreatedAt?: string }).CreatedAt ?? "");

/**
 * Volumes that are filled once and then only read. A name is an empty volume whose label points
 * to the one with the content, made after that is full. Creating a volume that exists changes
 * nothing, so the first finisher wins, and nobody ever mounts one that is half filled.
 */
export class Volumes {
  readonly #docker: Docker;

  /** @internal */
  constructor(docker: Docker) {
    this.#docker = docker;
  }

  /** The volume to mount for a name, if it is whole. */
  async find(name: string): Promise<string | undefined> {
    const content = await this.#label(name, POINTS_TO);
    // Mounting a pruned volume makes it anew, empty and without labels.
    return content && (await this.#label(content, CONTENT_OF)) ? content : undefined;
  }

  async publish(name: string, fill: (volume: string) => Promise<void>): Promise<string> {
    const content = `${name}-${randomBytes(4).toString("hex")}`;
    await this.#create(content, CONTENT_OF, name);
    try {
      await fill(content);
      if ((await this.#label(name, OWNER)) && !(await this.find(name))) await this.#remove(name);
      await this.#create(name, POINTS_TO, content);
    } catch (error) {
      await this.#remove(content).catch(() => {});
      throw error;
    }
    const winner = (await this.find(name)) ?? content;
    if (winner !== content) await this.#remove(content);
    return winner;
  }

  /** Each name, with the volume that has its content as `id`. */
  async published(): Promise<{ name: string; id: string; createdAt: number }[]> {
    const { Volumes } = await engineCall(
      "list volumes",
      this.#docker.listVolumes({ filters: { label: [POINTS_TO] } }),
    );
    return (Volumes ?? []).map((volume) => ({
      name: volume.Name,
      id: volume.Labels[POINTS_TO] ?? "",
      createdAt: createdAtOf(volume),
    }));
  }

  /** The content goes first, which the engine refuses while a container has it. */
  async withdraw(name: string): Promise<void> {
    const content = await this.#label(name, POINTS_TO);
    if (content) await this.#remove(content);
    await this.#remove(name);
  }

  /** Removes content that a dead process never published. */
  async sweep(): Promise<void> {
    const { Volumes } = await engineCall(
      "list volumes",
      this.#docker.listVolumes({ filters: { label: [OWNER] } }),
    );
    const published = new Set(Volumes?.map(({ Labels }) => Labels[POINTS_TO]));
    const left = (Volumes ?? []).filter(
      (volume) =>
        volume.Labels[CONTENT_OF] &&
        !published.has(volume.Name) &&
        isAbandoned(volume.Labels, createdAtOf(volume)),
    );
    await Promise.allSettled(left.map(({ Name }) => this.#remove(Name)));
  }

  async #label(name: string, label: string): Promise<string | undefined> {
    const found = await engineCall("inspect a volume", unlessMissing(this.#docker.getVolume(name).inspect()));
    return found?.Labels?.[label];
  }

  async #create(name: string, label: string, value: string): Promise<void> {
    await engineCall(
      "create a volume",
      this.#docker.createVolume({ Name: name, Labels: ownedLabels({ [label]: value }) }),
    );
  }

  async #remove(name: string): Promise<void> {
    await engineCall("remove a volume", unlessMissing(this.#docker.getVolume(name).remove()));
  }
}
