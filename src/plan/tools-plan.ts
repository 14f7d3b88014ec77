import type { BridgeSettings } from "../task/bridge-settings.js";

/** An MCP server that runs in the agent's sandbox, or at a URL as the sandbox resolves it. */
export type SandboxServer = { name: string } & (
  | { command: string[] }
  | { url: string; isSse: boolean; headers: Record<string, string> }
);

/** An MCP server that is in no container. */
export type OutsideServer =
  | { command: string; args: string[]; env: Record<string, string> }
  | { url: string; headers: Record<string, string> };

export type ToolSource =
  | { kind: "image"; settings: BridgeSettings }
  | { kind: "sandbox"; server: SandboxServer; prefix?: string }
  | { kind: "outside"; alias: string; server: OutsideServer; prefix?: string };

/** The MCP servers whose tools the agent gets. */
export interface ToolsPlan {
  sources: ToolSource[];
  /** Patterns for the names of the tools that the agent sees. */
  include?: string[];
  exclude?: string[];
}
