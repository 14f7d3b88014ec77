import { ProctorClient } from "proctor/client";

const client = new ProctorClient();
await using sandbox = await client.startSandbox({
  image: "proctor/base",
  env: { NAME: "world" },
  memory: "512m",
});
await sandbox.exec('echo "hello $NAME" > index.html');

// The server keeps running when this program stops reading its output.
const { id } = await sandbox.processes.start("python3 -u -m http.server 8000");
const server = await sandbox.processes.attach(id);
await new Promise((resolve) => server.stdout.once("data", resolve));
server.detach();
console.log((await (await fetch(await sandbox.createLink(8000))).text()).trim());

const snapshot = await client.snapshotSandbox(sandbox, { name: "greeting" });
await using again = await client.startSandbox({ snapshot: "greeting" });
console.log((await again.files.list(".")).map(({ name }) => name).join());
await client.deleteSnapshot(snapshot.id);
