// "proctor/environment": all that an environment needs, with none of the control plane. It suits an image.
export { z } from "zod";
export * from "../graders/index.js";
export type { HubOptions, InProcessServer, McpConfig, SourceOptions, UrlOptions } from "./connectors.js";
export type { EnvironmentOptions, Group, Source } from "./definition.js";
export { Environment } from "./environment.js";
export {
  type EvaluateOptions,
  type Evaluation,
  type EvaluationResult,
  evaluate,
  type ScenarioTask,
} from "./evaluation.js";
export type { HonoOptions } from "./hono-routes.js";
export type { Instance } from "./instance.js";
export type { OpenApiOptions } from "./openapi.js";
export type { Reward, ScenarioFunction, ScenarioSettings } from "./scenario.js";
export type { EnvironmentServer, ServeEnvironmentOptions } from "./serve.js";
export {
  type CallOptions,
  type Tool,
  type ToolCall,
  type ToolContext,
  type ToolResult,
  type ToolSettings,
  ToolSuspended,
  textOf,
} from "./tool.js";
export type { Toolbox } from "./toolbox.js";
