import { equal } from "node:assert/strict";
import type { Engine } from "../src/engine/engine.js";
import { table } from "../src/format.js";
import { timeInTurns } from "./compare.js";
import { startServer } from "./server.js";
import { dockerOn, runContainer } from "./work.js";

const TARGET = 15;
const FORMS = { argv: ["echo", "hello"], shell: "echo hello" };

/** One command over HTTP, against `docker exec` of the same command in the same image. */
export async function benchExec(engine: Engine): Promise<boolean> {
  const docker = async (...args: string[]) => String(await dockerOn(engine)(args));
  await using server = await startServer();
  const { id } = await server.post<{ id: string }>("/v1/sandboxes", { image: "proctor/base" });
  await using container = await runContainer(dockerOn(engine));

  const rows = [["Command", "docker exec, ms (p95)", "Proctor over HTTP, ms (p95)", "Ratio"]];
  let isMet = true;
  for (const [form, command] of Object.entries(FORMS)) {
    const argv = typeof command === "string" ? ["bash", "-c", command] : command;
    const overHttp = () => server.post<{ stdout: string }>(`/v1/sandboxes/${id}/exec`, { command });
    const { cli, http } = await timeInTurns(
      {
        cli: async () => equal(await docker("exec", container.id, ...argv), "hello\n"),
        http: async () => equal((await overHttp()).stdout, "hello\n"),
      },
      { rounds: 10, secondsPerTurn: 1 },
    );
    const ratio = cli.median / http.median;
    isMet &&= ratio >= TARGET;
    rows.push([
      form,
      ...[cli, http].map(({ median, p95 }) => `${median.toFixed(1)} (${p95.toFixed(1)})`),
      ratio.toFixed(1),
    ]);
  }
  console.log(`${table(rows)}\nTarget: at least ${TARGET} times faster. ${isMet ? "Met" : "Missed"}.`);
  return isMet;
}
