import { once } from "node:events";
import type { Socket } from "node:net";
import { z } from "zod";
import { AttachDecoder } from "../../../engine/attach-decoder.js";
import type { AttachedContainer, ContainerSpec } from "../../../engine/containers.js";
import type { Engine } from "../../../engine/engine.js";
import { ProctorError } from "../../../errors.js";
import type { Builder } from "../../../image/build-image.js";
import { GUEST, GUEST_MOUNT, guestFiles } from "../../../image/guest-volume.js";
import { holderImage } from "../../../image/holder-image.js";
import { newId } from "../../../new-id.js";
import { capabilitiesOf } from "../../backend.js";
import { FRAME, type Frame } from "../../frames.js";
import { Pipe, type Send } from "../../pipe.js";
import { HOLDER_ONLY, holderProfile } from "./seccomp.js";

/** What the holder needs beyond the capabilities that it passes on. docs/security.md says what each is for. */
const OWN_CAPABILITIES = ["SYS_ADMIN", "NET_ADMIN", "SYS_PTRACE", "MKNOD"];
const NO_LIMITS = { cpus: 0, memory: 0, pids: -1 };

/** How a request to the holder ended. images/guest/hold.go is the other end. */
const Reply = z.object({
  problem: z.enum(["storage", "depth", "contested", "ended", "other"]).optional(),
  message: z.string().default(""),
});
export type Reply = z.output<typeof Reply>;

/** A container that does nothing but keep its files and its network available to the holder. */
export interface Lender {
  /** In the holder's process namespace. */
  pid: number;
  remove(): Promise<void>;
}

/** The profile that the engine gives a container, or "" on a machine without AppArmor. */
export function appArmorOf({ confinement }: Engine): string {
  return confinement.options.some((option) => option.startsWith("name=apparmor")) ? "docker-default" : "";
}

function namedFor(role: "holder" | "lender"): Pick<ContainerSpec, "name" | "labels"> {
  return { name: `proctor-${newId(role)}`, labels: { "proctor.role": role } };
}

/** An idle holder does not keep this process alive. A connection over SSH cannot be told so, and needs `close`. */
function keepsProcessAlive({ socket }: AttachedContainer, does: boolean): void {
  (socket as Partial<Socket>)[does ? "ref" : "unref"]?.();
}

/** The container that starts sandboxes. When its pipe closes, it removes them all and exits. */
export class Holder {
  readonly id: string;
  /** Resolves once the holder and its lenders have been removed, for whatever reason. */
  readonly removed: Promise<void>;
  /** Whether it ended without being asked to. */
  isLost = false;
  readonly #pipe: Pipe;
  readonly #lenders = new Set<Lender>();
  #isClosing = false;
  #closesWhenIdle = false;
  #openRequests = 0;

  private constructor(
    private readonly engine: Engine,
    private readonly container: AttachedContainer,
    /** The id of its own image, which is nearly empty. */
    readonly image: string,
    private readonly common: Pick<ContainerSpec, "mounts" | "cpus" | "memory" | "pids">,
  ) {
    this.id = container.id;
    this.#pipe = new Pipe(
      { socket: container.socket, output: new AttachDecoder() },
      "the holder",
      setImmediate,
    );
    this.#pipe.onClose = () => {
      this.isLost = !this.#isClosing;
    };
    this.removed = this.#pipe.closed.then(async () => {
      const lenders = [...this.#lenders].map((lender) => lender.remove());
      await Promise.allSettled([...lenders, engine.containers.remove(this.id, true)]);
    });
  }

  static async start(builder: Builder): Promise<Holder> {
    const { engine } = builder;
    const [image, guest] = await Promise.all([
      holderImage(builder),
      guestFiles(builder).then(({ volume }) => volume.ensure(engine)),
    ]);
    const common = { ...NO_LIMITS, mounts: [{ volume: guest, path: GUEST_MOUNT }] };
    const container = await engine.containers.start({
      ...common,
      image: image.id,
      entrypoint: [GUEST, "hold"],
      ...namedFor("holder"),
      capabilities: [...capabilitiesOf({ isSystem: true }), ...OWN_CAPABILITIES],
      overrides: {
        // Sandboxes would inherit no-new-privileges, so each one gets that setting for itself.
        SecurityOpt: [`seccomp=${holderProfile(engine.info.architecture)}`, "apparmor=unconfined"],
        CgroupnsMode: "private",
        ReadonlyRootfs: true,
        // crun changes the settings of a sandbox's network through the holder's /proc/sys.
        ReadonlyPaths: [],
        Tmpfs: { "/run": "mode=0700" },
        // The volume without a name has every layer, and the engine deletes it together with the holder.
        Mounts: [
          { Type: "volume", Source: guest, Target: GUEST_MOUNT, ReadOnly: true },
          { Type: "volume", Source: "", Target: "/disk" },
        ],
      },
    });
    const holder = new Holder(engine, container, image.id, common);
    try {
      const settings = { appArmor: appArmorOf(engine), holderOnly: HOLDER_ONLY };
      const reply = await holder.#pipe.request(FRAME.hello, settings, Reply.parse);
      if (reply.problem) throw new ProctorError("engine_failed", reply.message);
      keepsProcessAlive(container, false);
      return holder;
    } catch (error) {
      await holder.close();
      throw error;
    }
  }

  get failure(): ProctorError | undefined {
    return this.#pipe.failure;
  }

  /** Sends a request. `onFrame` gets whatever comes before the reply, which rejects only if the holder is gone. */
  open(request: object, onFrame?: (frame: Frame) => void): { send: Send; reply: Promise<Reply> } {
    if (this.failure) throw this.failure;
    let send!: Send;
    const reply = new Promise<Reply>((resolve, fail) => {
      const receive = (frame: Frame) =>
        frame.type === FRAME.done
          ? resolve(Reply.parse(JSON.parse(frame.payload.toString())))
          : onFrame?.(frame);
      send = this.#pipe.open({ receive, fail });
    });
    send(FRAME.spawn, Buffer.from(JSON.stringify(request)));
    if (this.#openRequests++ === 0) keepsProcessAlive(this.container, true);
    return {
      send,
      reply: reply.finally(() => {
        if (--this.#openRequests > 0) return;
        keepsProcessAlive(this.container, false);
        if (this.#closesWhenIdle) void this.close();
      }),
    };
  }

  /** Sends a request, and throws if it fails. `doing` completes the words "The holder could not". */
  async call(doing: string, request: object): Promise<void> {
    const { problem, message } = await this.open(request).reply;
    if (problem) throw holderFailed(doing, message);
  }

  /** Starts a container of an image in the holder's process namespace, so that it ends when the holder does. */
  async lend(image: string, { bridged = false } = {}): Promise<Lender> {
    const { containers } = this.engine;
    const container = await containers
      .start({
        ...{ ...this.common, image, bridged },
        entrypoint: [GUEST, "lend"],
        ...namedFor("lender"),
        capabilities: [],
        overrides: { PidMode: `container:${this.id}` },
      })
      .catch((error) => Promise.reject(this.failure ?? error));
    const { id, socket } = container;
    const lender: Lender = {
      pid: 0,
      remove: async () => {
        this.#lenders.delete(lender);
        socket.destroy();
        await containers.remove(id).catch(() => {});
      },
    };
    this.#lenders.add(lender);
    const ended = once(socket, "close").catch(() => {});
    const decoder = new AttachDecoder();
    let printed = "";
    const announced = new Promise<void>((resolve) =>
      socket.on("data", (chunk: Buffer) => {
        for (const { data } of decoder.decode(chunk)) printed += data.toString();
        if (printed.endsWith("\n")) resolve();
      }),
    );
    await Promise.race([announced, ended]);
    lender.pid = Number(printed);
    if (!lender.pid || this.failure) {
      await lender.remove();
      throw this.failure ?? holderFailed("use an image", printed.trim() || "its container ended");
    }
    keepsProcessAlive(container, false);
    // The engine may delete an image's files once no container has them, so nothing that uses them can be trusted.
    socket.once("end", () => this.#lenders.has(lender) && this.#pipe.lose("a container of the holder ended"));
    return lender;
  }

  /** Closes the holder now if it has no sandbox, and otherwise after its last one has ended. */
  async closeWhenIdle(): Promise<void> {
    this.#closesWhenIdle = true;
    if (this.#openRequests === 0 || this.failure) await this.close();
  }

  close(): Promise<void> {
    this.#isClosing = true;
    this.#pipe.lose("the holder was closed");
    return this.removed;
  }
}

export function holderFailed(doing: string, message: string): ProctorError {
  return new ProctorError("engine_failed", `The holder could not ${doing}: ${message}`);
}
