import { z } from "zod";
import { Network } from "../task/network.js";
import type { ContainerSettings } from "./sandbox-settings.js";

export const ComposeSettings = z.object({
  /** The text of the compose file, in place of the one in the folder. Of several, later ones override earlier ones. */
  text: z
    .union([z.string(), z.array(z.string()).min(1).max(16)], "must be text, or a list of up to 16 texts")
    .optional(),
  /** The service that becomes the sandbox. By default it is the one with `x-default`, or else `main`, or else `default`, or else the first. */
  main: z.string().optional(),
  /** Values for the file's variables. None is taken from the server's machine. */
  env: z.record(z.string(), z.string()).default({}),
  /** For each container that the file does not take off the network. */
  network: Network.default("none"),
});
export type ComposeOptions = z.input<typeof ComposeSettings> & { onLog?(line: string): void };

export interface BuiltCompose {
  /** The name of the service that became the sandbox. */
  main: string;
  /** Pass these to `startSandbox`. */
  settings: ContainerSettings & { image: string };
  warnings: string[];
}
