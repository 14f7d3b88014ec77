import { once } from "node:events";
import { ENGINES, type EngineName, HOST_LOOPBACK, startEngine } from "./engines.js";

const name = process.argv[2] ?? "";
if (!Object.hasOwn(ENGINES, name)) {
  console.error(`Name one of these engines: ${Object.keys(ENGINES).join(", ")}.`);
  process.exit(2);
}
const stopped = Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")]);
await using engine = await startEngine(name as EngineName);
console.log(
  `export DOCKER_HOST=${engine.env.DOCKER_HOST} PROCTOR_NO_PULL=1 PROCTOR_TEST_LOOPBACK=${HOST_LOOPBACK}`,
);
console.error("The engine is ready. Press Ctrl-C to stop it and delete its files.");
await stopped;
