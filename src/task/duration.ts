const SECONDS: Record<string, number> = { ns: 1e-9, us: 1e-6, ms: 1e-3, s: 1, m: 60, h: 3600 };

/** `1m30s` gives 90. */
export function secondsOf(duration: string): number | undefined {
  const parts = [...duration.matchAll(/(\d+(?:\.\d+)?)(ns|us|ms|s|m|h)/gy)];
  if (duration === "" || parts.map(([whole]) => whole).join("") !== duration)
    return duration === "0" ? 0 : undefined;
  return parts.reduce(
    (sum, [, amount, unit]) => sum + Number(amount) * (SECONDS[unit as string] as number),
    0,
  );
}
