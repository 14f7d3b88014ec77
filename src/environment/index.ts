// "proctor/environment": all that an environment needs, with none of the control plane. It suits an image.
export { z } from "zod";
export * from "../graders/index.js";
export type {
  HubOptions,
  InProcessServer,
  McpConfig,
  SourceOptions,
  UrlOptions,
} from "../tools/connectors.js";
export type { EnvironmentOptions, Group, Source } from "../tools/definition.js";
export type { Instance, ScenarioFunction, ToolContext } from "../tools/instance.js";
export type { Reward, ScenarioSettings } from "../tools/scenario.js";
export {
  type CallOptions,
  type Tool,
  type ToolCall,
  type ToolResult,
  type ToolSettings,
  ToolSuspended,
  textOf,
} from "../tools/tool.js";
export type { Toolbox } from "../tools/toolbox.js";
export { Environment } from "./environment.js";
export {
  type EvaluateOptions,
  type Evaluation,
  type EvaluationResult,
  evaluate,
  type ScenarioTask,
} from "./evaluation.js";
export type { HonoOptions } from "./hono-routes.js";
export type { OpenApiOptions } from "./openapi.js";
export type { EnvironmentServer, ServeEnvironmentOptions } from "./serve.js";
