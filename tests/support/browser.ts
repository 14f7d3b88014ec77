import { join } from "node:path";
import { type BrowserContextOptions, chromium, type Page } from "playwright-core";
import { afterAll, expect, onTestFinished } from "vitest";
import { findProgram, thisHost } from "../../src/engine/host.js";
import { onceOnHost } from "../../src/engine/host-lock.js";
import { canInstallPackages, installPackages } from "../../src/engine/system-packages.js";

const WAIT_MS = 30_000;

/** Chromium asks no service of its makers', and can resolve no name at all. */
const OFFLINE = [
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-pings",
  "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

async function findChromium(): Promise<string> {
  const host = thisHost();
  const find = () => host.env.PROCTOR_TEST_CHROMIUM || findProgram(host, "chromium");
  // The program is in place before its libraries are, so another test file waits for the whole install.
  await onceOnHost(host, "chromium", async () => {
    // Ubuntu's package is only a pointer to a snap.
    if (!find() && canInstallPackages(host) && host.distribution === "debian")
      await installPackages(host, ["chromium", "fonts-liberation"], console.error);
  });
  const found = find();
  if (found) return found;
  throw new Error(
    "The viewer's tests need Chromium. Install Debian's `chromium`, or name a program in PROCTOR_TEST_CHROMIUM.",
  );
}

interface Visit extends BrowserContextOptions {
  /** The failed requests that the test brings about, which Chromium logs as errors. */
  failing?: RegExp;
}

export const launchChromium = async () =>
  chromium.launch({ executablePath: await findChromium(), args: OFFLINE });

/** One Chromium for a test file. */
export async function openBrowser() {
  const browser = await launchChromium();
  afterAll(() => browser.close());

  /** A fresh profile. Its test fails on any breach of the policy, error, pop-up or request to another origin. */
  return async function visit(link: string, { failing, ...options }: Visit = {}) {
    const context = await browser.newContext({ viewport: { width: 1280, height: 800 }, ...options });
    context.setDefaultTimeout(WAIT_MS);
    const [problems, requests]: string[][] = [[], []];
    context.on("request", (request) => {
      requests.push(request.url());
      if (new URL(request.url()).origin !== new URL(link).origin) problems.push(`Asked for ${request.url()}`);
    });
    context.on("console", (message) => {
      const text = message.text();
      const isExpected = text.startsWith("Failed to load resource") && failing?.test(text);
      if (["error", "warning"].includes(message.type()) && !isExpected) problems.push(text);
    });
    context.on("weberror", (thrown) => problems.push(String(thrown.error())));
    context.on("dialog", (dialog) => problems.push(`A dialog said ${dialog.message()}`) && dialog.dismiss());
    await context.addInitScript(() =>
      addEventListener("securitypolicyviolation", (event) =>
        console.error(`Violated ${event.violatedDirective}`),
      ),
    );
    onTestFinished(async () => {
      await context.close();
      expect(problems).toEqual([]);
    });
    const page = await context.newPage();
    await page.goto(link);
    return { page, requests, problems };
  };
}

/** Waits until what a page shows meets the matcher that follows. */
export const soon = <T>(read: () => Promise<T> | T) => expect.poll(read, { timeout: WAIT_MS });

/** Saves a picture in the folder `PROCTOR_TEST_SCREENSHOTS`, if that is set. */
export async function screenshot(page: Page, name: string): Promise<void> {
  const folder = process.env.PROCTOR_TEST_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`), fullPage: true });
}
