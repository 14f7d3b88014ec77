export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export interface TreeLimits {
  files: number;
  bytes: number;
}

/** Every bound on what users, agents and graders supply. docs/limits.md lists them. */
export const LIMITS = {
  taskFile: 1 * MiB,
  /** A JSON file of tasks. */
  taskList: 64 * MiB,
  taskFolder: { files: 100_000, bytes: 4 * GiB },
  upload: { files: 50_000, bytes: 512 * MiB },
  submission: { files: 20_000, bytes: 256 * MiB },
  /** What the engine backend saves beside a commit: the metadata of the changed files, or one volume. */
  fileRecord: 512 * MiB,
  /** Beside a submission's own limit, for what .gitignore lists. */
  ignoredOutput: { files: 60_000, bytes: 256 * MiB },
  pathDepth: 100,
  pathBytes: 3 * KiB,
  nesting: 32,
  /** Of the JSON of any request. It has room for a tool's schema inside a run's settings. */
  requestNesting: 128,
  /** In one YAML file. */
  yamlAliases: 1000,
  /** The uploaded tasks that a server keeps in memory. It reads the others from the store again. */
  heldTasks: { count: 16, bytes: 256 * MiB },
  /** Of each of stdout and stderr: half from the head and half from the tail. */
  output: 1 * MiB,
  /** One argument or variable. Linux allows no more. */
  argument: 128 * KiB - 1,
  /** A command with all of its arguments and variables. */
  command: 2 * MiB,
  /** The most that a request over HTTP may keep of each output. */
  keptOutput: 16 * MiB,
  commandsPerSandbox: 128,
  /** The latest output of a background process that is kept, and how many ended ones a sandbox remembers. */
  backgroundOutput: 1 * MiB,
  endedProcesses: 16,
  /** In one listing of a folder. */
  listedEntries: 50_000,
  labels: 32,
  /** The changes in one named snapshot, before they are compressed. */
  snapshot: 4 * GiB,
  /** Of each token. */
  snapshots: 1000,
  /** In one process. More wait. */
  snapshotsAtOnce: 4,
  /** Open at once, to each port that the control plane serves in a sandbox, where more wait, and from outside to all of its own. */
  connections: 128,
  /** Of one sandbox's connections through the proxy, as logged. */
  connectionLog: 1000,
  mcpMessage: 64 * MiB,
  /** Through the gateway. */
  modelRequest: 32 * MiB,
  modelReply: 256 * MiB,
  mcpSessions: 1000,
  /** Seconds that an MCP session over HTTP may lie unused. */
  mcpIdle: 3600,
  /** What a sandbox's tools read and edit. */
  editedFile: 8 * MiB,
  file: 1 * GiB,
  jsonBody: 16 * MiB,
  /** One request from inside a sandbox to the control plane. */
  call: 4 * MiB,
  answer: 1 * MiB,
  result: 1 * MiB,
  /** Of a grader's or an agent's output, as kept in the store. */
  log: 64 * KiB,
  /** Any time-out or time to live. Node's timers end at 24 days. */
  seconds: 7 * 24 * 3600,
  evalLogs: { files: 1000, bytes: 32 * MiB },
  /** One note or skill, and how many a team may have. */
  sharedItem: { files: 200, bytes: 4 * MiB },
  sharedItems: 500,
  /** Of a task's environment, and the ports that each has. */
  services: 16,
  servicePorts: 64,
  /** Seconds for a service that runs once. */
  serviceJob: 900,
  steps: 100,
  /** In one reward.json. */
  rewards: 1000,
  /** In one folder of tasks, and how many folders down they may lie. */
  dataset: { tasks: 100_000, depth: 6 },
  /** In one request. */
  forks: 256,
  /** Of an image, to which each fork of a fork adds one. The engine allows a few more. */
  layers: 120,
  /** Of one grading. */
  judgeCalls: 500,
  /** Or fewer, where the engine has too few pids. */
  liveSandboxes: 4000,
  concurrency: 1000,
  /** Rollouts that wait in one process. */
  queue: 2_000_000,
  variant: 16 * KiB,
  rolloutsPerRun: 1_000_000,
  /** One row of a dataset, as JSON. */
  row: 16 * MiB,
} as const;

export function formatBytes(bytes: number): string {
  const units = [["GiB", GiB] as const, ["MiB", MiB] as const, ["KiB", KiB] as const];
  const [unit, size] = units.find(([, size]) => bytes >= size) ?? ["bytes", 1];
  return `${Number((bytes / size).toFixed(1))} ${unit}`;
}

export function formatTreeLimits({ files, bytes }: TreeLimits): string {
  return `${files.toLocaleString("en")} files and ${formatBytes(bytes)}`;
}

/** Whether lists and maps nest more than the limit allows. A cycle does. */
export function nestsTooDeep(value: unknown, room: number = LIMITS.nesting): boolean {
  if (typeof value !== "object" || value === null) return false;
  return room === 0 || Object.values(value).some((child) => nestsTooDeep(child, room - 1));
}

const [QUOTE, BACKSLASH, OPEN_LIST, CLOSE_LIST, OPEN_MAP, CLOSE_MAP] = [...'"\\[]{}'].map((each) =>
  each.charCodeAt(0),
);

/** Checks JSON before it is parsed, because parsing millions of open brackets takes hundreds of megabytes. */
export function jsonNestsDeeperThan(limit: number, json: Uint8Array): boolean {
  let [depth, isInText] = [0, false];
  for (let index = 0; index < json.length; index++) {
    const byte = json[index];
    if (byte === QUOTE) isInText = !isInText;
    else if (isInText) index += byte === BACKSLASH ? 1 : 0;
    else if (byte === CLOSE_LIST || byte === CLOSE_MAP) depth--;
    else if ((byte === OPEN_LIST || byte === OPEN_MAP) && ++depth > limit) return true;
  }
  return false;
}
