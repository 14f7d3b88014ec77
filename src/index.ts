import { Grade as Weighted } from "./graders/combine.js";
import type { Grade as GradeRecord } from "./store/records.js";

export { Agent, type AgentResult } from "./agent/agent.js";
export { AgentTool, type AgentToolOptions, type AgentToolResult, evalOnly } from "./agent/agent-tool.js";
export type { AgentCall, AgentOptions, AgentResponse, Responder, Turn } from "./agent/conversation.js";
export { type MediaModels, mediaTools } from "./agent/media-tools.js";
export { createAgent, ModelAgent, type ModelOptions, ResponseAgent } from "./agent/model-agent.js";
export type { AgentSpec } from "./agent/spec.js";
export { type RunningServer, type ServeOptions, serve } from "./api/serve.js";
export { type RunningWorker, startWorker, type WorkOptions, work } from "./api/work.js";
export type { Audit, AuditAllOptions, AuditOptions, TaskAudit } from "./audit/audit.js";
export type { Exploit, Probe } from "./audit/probe.js";
export type { BuildContext, BuildOptions } from "./dispatch/build-context.js";
export type { Collected, GcOptions } from "./dispatch/collect-garbage.js";
export type { BuiltCompose, ComposeOptions } from "./dispatch/compose-options.js";
export type { Dispatcher, RunResult } from "./dispatch/dispatcher.js";
export type { ForkOptions, FoundSandbox, GradeOptions, SandboxOptions } from "./dispatch/live-sandboxes.js";
export type { SnapshotOptions } from "./dispatch/named-snapshots.js";
export type { ResumeOptions } from "./dispatch/queue.js";
export type { RunOptions } from "./dispatch/run-spec.js";
export type { RunState } from "./dispatch/run-state.js";
export type { SandboxChanges } from "./dispatch/sandbox-settings.js";
export type { Summary, Tally } from "./dispatch/summary.js";
export type { Validation } from "./dispatch/validate.js";
export * from "./environment/index.js";
export { sandboxTools } from "./environment/sandbox-tools/sandbox-tools.js";
export type { ShellOptions } from "./environment/sandbox-tools/shell.js";
export { type Blame, type ErrorCode, type Failure, ProctorError } from "./errors.js";
export { type LoadOptions, loadTask, loadTasks } from "./formats/load-task.js";
export type { Task } from "./formats/public-task.js";
export { LIMITS } from "./limits.js";
export { connectImage, type ImageOptions } from "./mcp/connect-image.js";
export type { Connection } from "./mcp/connection.js";
export { Proctor, type ProctorOptions } from "./proctor.js";
export type {
  AttachedProcess,
  AttachOptions,
  BackgroundProcesses,
  ProcessInfo,
} from "./sandbox/background.js";
export type { Command, ExecResult } from "./sandbox/command.js";
export type { Exit } from "./sandbox/command-channel.js";
export type { FileEntry, SandboxFiles } from "./sandbox/files.js";
export type { SandboxProcess } from "./sandbox/process.js";
export type { ExecOptions, Sandbox } from "./sandbox/sandbox.js";
export type { SignalName, TerminalSize } from "./sandbox/terminal.js";
export type { Attempt, Rollout, TraceEvent } from "./store/records.js";
export type { SnapshotInfo } from "./store/snapshots.js";
export type { NamedToken, NewToken } from "./store/tokens.js";
export type { Step, Trajectory } from "./store/trajectory.js";
export type { Usage } from "./store/usage.js";
export type { WorkerInfo } from "./store/workers.js";
export type { TaskConfig } from "./task/config.js";

/** A score, or null with an error. `Grade.fromSubscores` and `Grade.gather` make one from weighted parts. */
export type Grade = GradeRecord;
export const Grade = Weighted;
