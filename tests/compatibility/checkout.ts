import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";

/** The root of this checkout. */
export const THIS_CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));

/** Imports a built file of a checkout, which may be that of an earlier release. */
export const importFrom = (checkout: string, file: string) =>
  import(/* @vite-ignore */ pathToFileURL(join(checkout, file)).href);

/** It has a folder for each recorded release. */
export const RELEASES = fileURLToPath(new URL("releases", import.meta.url));
