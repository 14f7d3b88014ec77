import { readdirSync, readFileSync } from "node:fs";

/** Linux reports CPU time in hundredths of a second. */
const MS_PER_TICK = 10;

export interface Process {
  pid: number;
  parent: number;
  /** The kernel cuts this to 15 characters. */
  name: string;
  commandLine: string;
  /** Whether it has ended and only waits for its parent. */
  isZombie: boolean;
  /** Milliseconds of CPU that its own threads have used. */
  ownMs: number;
  /** Milliseconds of CPU that the children which it has reaped used. */
  reapedMs: number;
}

const read = (path: string) => readFileSync(`/proc/${path}`, "utf8");
export const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);

function readProcess(pid: number): Process | undefined {
  try {
    const [, name = "", rest = ""] = /\((.*)\) (.*)/s.exec(read(`${pid}/stat`)) ?? [];
    const fields = rest.split(" ");
    const msAt = (index: number) => MS_PER_TICK * sum(fields.slice(index, index + 2).map(Number));
    return {
      pid,
      parent: Number(fields[1]),
      name,
      commandLine: read(`${pid}/cmdline`).replaceAll("\0", " ").trim(),
      isZombie: fields[0] === "Z",
      ownMs: msAt(11),
      reapedMs: msAt(13),
    };
  } catch {
    // The process ended after it was listed.
    return undefined;
  }
}

export function listProcesses(): Process[] {
  return readdirSync("/proc").flatMap((entry) => (/^\d+$/.test(entry) && readProcess(Number(entry))) || []);
}

/** Milliseconds that all CPUs have worked since boot. Time that the hypervisor took away is not counted. */
export function busyMs(): number {
  const [, user, nice, system, , , interrupts, softInterrupts] = read("stat").split(/\s+/);
  return MS_PER_TICK * sum([user, nice, system, interrupts, softInterrupts].map(Number));
}

export function threadCount(): number {
  return Number(/\/(\d+)/.exec(read("loadavg"))?.[1]);
}

function mibIn(path: string, field: string): number {
  return Number(new RegExp(`^${field}:\\s*(\\d+) kB`, "m").exec(read(path))?.[1]) / 1024;
}

export const availableMiB = (): number => mibIn("meminfo", "MemAvailable");

/** The most resident memory that a process has had. */
export const peakMiB = (pid: number): number => mibIn(`${pid}/status`, "VmHWM");
