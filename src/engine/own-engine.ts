import { spawn, spawnSync } from "node:child_process";
import { closeSync, existsSync, mkdirSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { contentHash } from "../content-hash.js";
import { ProctorError } from "../errors.js";
import type { EngineAddress } from "./address.js";
import { Engine } from "./engine.js";
import { findProgram, type Host, stateFolder, systemPath } from "./host.js";
import { onceOnHost } from "./host-lock.js";

const PATIENCE_MS = 90_000;

/** The engine that `proctor setup` starts where there is no other: one for each user. */
export class OwnEngine {
  readonly address: EngineAddress;
  readonly #host: Host;
  readonly #folder: string;
  /** Apart from the data, because a socket's path has room for only about 100 bytes. */
  readonly #runFolder: string;

  constructor(host: Host) {
    this.#host = host;
    this.#folder = join(stateFolder(host), "engine");
    this.#runFolder = join("/run/proctor", contentHash(this.#folder).slice(0, 8));
    this.address = { host: `unix://${this.#runFolder}/docker.sock`, source: "Proctor's own engine" };
  }

  get wasSetUp(): boolean {
    return existsSync(join(this.#folder, "data"));
  }

  get isRunning(): boolean {
    return this.#livePid("docker.pid") !== undefined;
  }

  /** Connects, after starting the engine if it has stopped. */
  start(): Promise<Engine> {
    return onceOnHost(this.#host, "own-engine", async () => {
      if (!this.isRunning) await this.#endContainerd();
      const daemon = this.isRunning ? undefined : this.#spawn();
      for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(100)) {
        const engine = await Engine.connect(this.#host, this.address).catch(() => undefined);
        if (engine) return engine;
        if (!(daemon ? daemon.isAlive() : this.isRunning) || Date.now() > deadline) {
          const log = join(this.#folder, "engine.log");
          const tail = readFileSync(log, "utf8").trimEnd().split("\n").slice(-8).join("\n");
          throw new ProctorError("no_engine", `The engine did not start. ${log} ends with:\n${tail}`);
        }
      }
    });
  }

  /** Says whether there was an engine to stop. Its images and volumes stay. */
  async stop(): Promise<boolean> {
    const wasRunning = await this.#end("docker.pid");
    await this.#endContainerd();
    // Mounts that the engine leaves, and that would keep its folders from being deleted.
    spawnSync("umount", [join(this.#folder, "data"), join(this.#runFolder, "netns/default")]);
    return wasRunning;
  }

  #spawn(): { isAlive(): boolean } {
    const dockerd = findProgram(this.#host, "dockerd");
    if (!dockerd) throw new ProctorError("no_engine", "dockerd is not installed. Run `proctor setup`.");
    for (const folder of [this.#folder, this.#runFolder]) mkdirSync(folder, { recursive: true, mode: 0o700 });
    rmSync(join(this.#runFolder, "docker.pid"), { force: true });
    // A file of its own, or the engine would also obey /etc/docker/daemon.json.
    const config = join(this.#folder, "daemon.json");
    if (!existsSync(config)) writeFileSync(config, "{}\n");

    const log = openSync(join(this.#folder, "engine.log"), "w");
    const namespace = `proctor-${this.#runFolder.slice(-8)}`;
    const args = [
      ...["--config-file", config, "--data-root", join(this.#folder, "data"), "--exec-root", this.#runFolder],
      ...[
        "--pidfile",
        join(this.#runFolder, "docker.pid"),
        "--host",
        this.address.host,
        "--log-level",
        "warn",
      ],
      // If the system's containerd runs, the engine uses it: keep out of the other engine's way there.
      ...["--containerd-namespace", namespace, "--containerd-plugins-namespace", `plugins.${namespace}`],
      // No firewall rule or route of the machine changes.
      ...[
        "--bridge",
        "none",
        "--iptables=false",
        "--ip6tables=false",
        "--ip-forward=false",
        "--ip-masq=false",
      ],
    ];
    const env = { ...this.#host.env, PATH: systemPath(this.#host) };
    const child = spawn(dockerd, args, { cwd: "/", env, detached: true, stdio: ["ignore", log, log] });
    closeSync(log);
    let failed = false;
    child.on("error", () => {
      failed = true;
    });
    child.unref();
    return { isAlive: () => !failed && child.exitCode === null && child.signalCode === null };
  }

  /** A pid file may be stale, and its number another program's by now. */
  #livePid(file: string): number | undefined {
    try {
      const pid = Number(readFileSync(join(this.#runFolder, file), "utf8"));
      return readFileSync(`/proc/${pid}/cmdline`, "utf8").includes(this.#runFolder) ? pid : undefined;
    } catch {
      return undefined;
    }
  }

  /** An engine that was killed leaves its containerd, or that one's pid file, in the next one's way. */
  async #endContainerd(): Promise<void> {
    await this.#end("containerd/containerd.pid");
    rmSync(join(this.#runFolder, "containerd/containerd.pid"), { force: true });
  }

  async #end(pidFile: string): Promise<boolean> {
    const pid = this.#livePid(pidFile);
    if (pid === undefined) return false;
    process.kill(pid, "SIGTERM");
    // The engine deletes its pid file a moment before it exits.
    const isAlive = () => existsSync(`/proc/${pid}/exe`);
    for (const deadline = Date.now() + PATIENCE_MS; isAlive(); await sleep(50)) {
      if (Date.now() > deadline)
        throw new ProctorError("engine_failed", `The engine (process ${pid}) did not stop.`);
    }
    return true;
  }
}
