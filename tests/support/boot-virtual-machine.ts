import { startVirtualMachine } from "./virtual-machine.js";

// The console goes to stderr, so that stdout has only the address.
const machine = await startVirtualMachine({ onConsole: console.error });
console.log(`export DOCKER_HOST=${machine.dockerHost}`);
await machine.exited;
console.error("The virtual machine has stopped.");
process.exitCode = 1;
