/** Prints whether a benchmark met its target, and returns that. */
export function verdict(isMet: boolean, target: string): boolean {
  console.log(`Target: ${target}. ${isMet ? "Met" : "Missed"}.`);
  return isMet;
}
