import { INSTALL_FOLDER, type Preset } from "./preset.js";

export const claudeCode = {
  name: "claude-code",
  aliases: ["claude_code", "claude"],
  provider: "anthropic",
  installer: {
    registry: "npm",
    name: "@anthropic-ai/claude-code",
    version: "2.1.353",
    nativeFolder: "@anthropic-ai/claude-code-linux-*64",
  },
  command: `export CLAUDE_CONFIG_DIR=/run/proctor/claude CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1 IS_SANDBOX=1
set -- --print --dangerously-skip-permissions --disallowed-tools WebSearch
[ -z "$MODEL" ] || set -- "$@" --model "$MODEL"
[ -z "$SYSTEM_PROMPT" ] || set -- "$@" --append-system-prompt "$SYSTEM_PROMPT"
[ -z "$PROCTOR_MCP_URL" ] || set -- "$@" --mcp-config "{\\"mcpServers\\": {\\"task\\": {\\"type\\": \\"http\\", \\"url\\": \\"$PROCTOR_MCP_URL\\"}}}"
exec ${INSTALL_FOLDER}/claude "$@" < "$PROCTOR_PROMPT"`,
} as const satisfies Preset;
