import { z } from "zod";

const cells = z.int().min(1).max(10_000);

export const TerminalSize = z.strictObject({ rows: cells, cols: cells });
export type TerminalSize = z.output<typeof TerminalSize>;

export const DEFAULT_TERMINAL = { size: { rows: 24, cols: 80 }, type: "xterm-256color" };

/** These are Linux's numbers, which may differ from those of the control plane's machine. */
export const SIGNALS = {
  SIGHUP: 1,
  SIGINT: 2,
  SIGQUIT: 3,
  SIGABRT: 6,
  SIGKILL: 9,
  SIGUSR1: 10,
  SIGUSR2: 12,
  SIGALRM: 14,
  SIGTERM: 15,
  SIGCONT: 18,
  SIGSTOP: 19,
  SIGTSTP: 20,
  SIGWINCH: 28,
} as const;

export type SignalName = keyof typeof SIGNALS;
export const SignalRequest = z.strictObject({ signal: z.enum(Object.keys(SIGNALS) as SignalName[]) });
