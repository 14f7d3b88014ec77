/** Where a test script finds its own files. */
export const TESTS = "/tests";
/** The folders for logs in a task that a test script grades. The script writes its reward in `verifier`. */
export const LOGS = { agent: "/logs/agent", verifier: "/logs/verifier", artifacts: "/logs/artifacts" };
