// `proctor/client`. It loads no code for Docker or a database: from those folders it takes types alone.

export type { BuildContext, BuildOptions } from "../dispatch/build-context.js";
export type { BuiltCompose, ComposeOptions } from "../dispatch/compose-options.js";
export type { RunResult } from "../dispatch/dispatcher.js";
export type { ForkOptions, GradeOptions } from "../dispatch/live-sandboxes.js";
export type { SnapshotOptions } from "../dispatch/named-snapshots.js";
export type { RunState } from "../dispatch/run-state.js";
export type { SandboxChanges } from "../dispatch/sandbox-settings.js";
export type { Summary, Tally } from "../dispatch/summary.js";
export { type Blame, type ErrorCode, type Failure, ProctorError } from "../errors.js";
export type { Message, TrainingRecord } from "../export/training.js";
export type { AttachOptions, ProcessInfo } from "../sandbox/background.js";
export type { Command, ExecResult, SpawnOptions } from "../sandbox/command.js";
export type { Exit } from "../sandbox/command-channel.js";
export type { FileEntry } from "../sandbox/files.js";
export type { ExecOptions } from "../sandbox/sandbox.js";
export type { SignalName, TerminalSize } from "../sandbox/terminal.js";
export type { Placement } from "../store/placements.js";
export type { Attempt, Grade, Rollout, TraceEvent } from "../store/records.js";
export type { SnapshotInfo } from "../store/snapshots.js";
export type { NamedToken, NewToken } from "../store/tokens.js";
export type { Step, Trajectory } from "../store/trajectory.js";
export type { Usage } from "../store/usage.js";
export type { WorkerInfo } from "../store/workers.js";
export {
  type BridgeOptions,
  ProctorClient,
  type RemoteBridge,
  type RemoteSandboxOptions,
  type TaskInfo,
} from "./proctor-client.js";
export type { RemoteFiles } from "./remote-files.js";
export type { RemoteAttachment, RemoteProcess } from "./remote-process.js";
export type { RemoteProcesses } from "./remote-processes.js";
export type { RemoteRunOptions, RemoteRuns, RemoteWatch, RunEvent, TaskRef } from "./remote-runs.js";
export type { McpAddress, RemoteSandbox, RemoteService, SandboxInfo } from "./remote-sandbox.js";
export type { RemoteTokens } from "./remote-tokens.js";
export type { ClientOptions } from "./transport.js";
