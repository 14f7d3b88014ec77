// `npm pack` runs this, so that whoever installs a release needs no Go.

import { findEngine } from "../src/engine/discovery.js";
import { thisHost } from "../src/engine/host.js";
import { compileGuest, GUEST_ARCHITECTURES, PREBUILT } from "../src/image/guest-binary.js";

const host = thisHost();
// Stdout is for the name of the tarball.
const log = (line: string) => console.error(line);
const builder = async () => ({ engine: await findEngine(host, log), log });

for (const architecture of GUEST_ARCHITECTURES)
  await compileGuest(PREBUILT, architecture, { host, log, builder });
