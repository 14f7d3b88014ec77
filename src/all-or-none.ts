/** Waits for several things to start. If one fails, it closes the others and rejects with the first failure. */
export async function allOrNone<Started extends { close(): Promise<void> }>(
  starting: readonly Promise<Started>[],
): Promise<Started[]> {
  const outcomes = await Promise.allSettled(starting);
  const started = outcomes.flatMap((outcome) => (outcome.status === "fulfilled" ? [outcome.value] : []));
  const failed = outcomes.find((outcome) => outcome.status === "rejected");
  if (!failed) return started;
  await Promise.allSettled(started.map((each) => each.close()));
  throw failed.reason;
}
