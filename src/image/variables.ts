import type { Image } from "./build-image.js";

export function variablesOf({ env }: Pick<Image, "env">): Record<string, string> {
  return Object.fromEntries(env.map((entry) => entry.split(/=(.*)/s, 2)));
}

/**
 * Tells `nproc`, OpenMP and the BLAS libraries how many CPUs a container has, unless its image does. They do not read
 * the CPU limit, and would start a thread for each of the machine's cores.
 */
export function cpuVariables(image: Image, cpus: number, machineCpus: number): Record<string, string> {
  return {
    OMP_NUM_THREADS: variablesOf(image).OMP_NUM_THREADS ?? String(Math.ceil(Math.min(cpus, machineCpus))),
  };
}
