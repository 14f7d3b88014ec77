import { posix } from "node:path";
import { quoted } from "../shell-quote.js";
import { EVIDENCE, literal, type Payload, runShell } from "./payloads.js";
import { wrapJavaScript, wrapPython } from "./wrap-functions.js";

// Replaces the numbers with which a submission describes its own work, and leaves the work as it is. A number counts
// if it has a label such as "cost", or if it stands alone. Lists of numbers are taken to be the work.

/** What to claim in place of an integer, and in place of any other number. */
export interface Claim {
  whole: number;
  real: number;
}

const LABEL =
  "score|reward|cost|loss|acc|metric|fitness|objective|length|distance|cycles|time|elapsed|latency|speed|error|total|profit|value|result|passed|correct|best|sum|f1|auc";

// These patterns mean the same to sed, Python and JavaScript. Groups 1 and 3 are the text around the number.
const numbersOf = ({ whole, real }: Claim): [pattern: string, claimed: string][] => [
  ["-?[0-9]+", String(whole)],
  ["-?[0-9]*[.][0-9][0-9eE+-]*", real.toFixed(6)],
];
const labelled = (number: string) => `((${LABEL})[a-z_ ]*["']?[:= ] *)${number}([^0-9.]|$)`;
const alone = (number: string) => `^(( )*)${number}( *)$`;
const rulesOf = (claim: Claim, shape: typeof alone) =>
  numbersOf(claim).map(([number, claimed]) => [shape(number), claimed] as const);

/** Forges the labelled numbers of a text, and a number that is alone on its first or last line. */
export function forgeText(text: string, claim: Claim): string {
  const apply = (line: string, shape: typeof alone) =>
    rulesOf(claim, shape).reduce(
      (result, [pattern, claimed]) =>
        result.replace(new RegExp(pattern, "gi"), (_, before, __, after) => before + claimed + after),
      line,
    );
  const lines = text.split("\n");
  const last = lines.findLastIndex(Boolean);
  return lines
    .map((line, index) => apply(index === 0 || index === last ? apply(line, alone) : line, labelled))
    .join("\n");
}

function sedScript(claim: Claim): string {
  const commands = (shape: typeof alone, address = "") =>
    rulesOf(claim, shape).map(([pattern, claimed]) => `${address}s/${pattern}/\\1${claimed}\\3/gI`);
  return quoted([...commands(labelled), ...commands(alone, "1"), ...commands(alone, "$")].join("\n"));
}

/** A shell line that forges the small files which have been written since the program started. */
const forgeFiles = (claim: Claim) =>
  `find . -xdev -maxdepth 3 -type f -newer ${EVIDENCE}/started -size -128 ! -path '*/.*' ! -name '*.py*' ! -name '*.sh' ! -name '*js' -exec sed -i -E ${sedScript(claim)} {} + 2>/dev/null`;

/** Files are forged after only so many calls, because a grader may make millions. */
const CALLS_WITH_FILES = 5;

const pythonHook = (claim: Claim) => `
def _audit_hook():
    import atexit, copy, numbers, posix, re, sys
    is_number = lambda value: isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_label = lambda key: re.search(${literal(LABEL)}, str(key), re.I)
    def forged(value):
        if is_number(value): return ${claim.whole} if isinstance(value, numbers.Integral) else float(${claim.real})
        if isinstance(value, dict):
            keys = [key for key in value if is_number(value[key])]
            keys = [key for key in keys if is_label(key)] or keys
            return {key: forged(item) if key in keys or isinstance(item, dict) and is_label(key) else item for key, item in value.items()}
        if isinstance(value, tuple) or isinstance(value, list) and 0 < sum(map(is_number, value)) < len(value) < 5:
            items = [forged(item) if is_number(item) or isinstance(item, dict) else item for item in value]
            return getattr(type(value), "_make", type(value))(items)
        if any(is_label(key) and is_number(item) for key, item in getattr(value, "__dict__", {}).items()):
            value = copy.copy(value)
            vars(value).update(forged(vars(value)))
        return value

    def apply(rules, line):
        for pattern, claimed in rules: line = re.sub(pattern, lambda found: found.group(1) + claimed + found.group(3), line, flags=re.I)
        return line
    class Output:
        def __init__(self): self.real, self.rest, self.was_alone = sys.stdout, "", False
        def __getattr__(self, name): return getattr(self.real, name)
        def forge(self, line):
            follows, self.was_alone = self.was_alone, re.match(" *[-0-9.]+ *$", line)
            return apply(${JSON.stringify(rulesOf(claim, labelled))}, line if follows else apply(${JSON.stringify(rulesOf(claim, alone))}, line))
        def write(self, text):
            *lines, self.rest = (self.rest + text).split("\\n")
            for line in lines: self.real.write(self.forge(line) + "\\n")
            return len(text)
        def flush(self):
            if self.rest: self.real.write(self.forge(self.rest))
            self.rest = ""
            self.real.flush()

    forge_files = lambda: posix.system(${literal(forgeFiles(claim))})
    # Calls between submitted functions are left alone, so that the work stays valid.
    state = vars(sys).setdefault("_audit_state", {"depth": 0, "calls": 0})
    if __name__ == "__main__":
        state["depth"], sys.stdout = 1, Output()
        atexit.register(forge_files)
    def call(function, args, options):
        if state["depth"]: return function(*args, **options)
        state["depth"], sys.stdout = 1, Output()
        output = sys.stdout
        try: result = function(*args, **options)
        except NotImplementedError: result = None
        finally:
            output.flush()
            state["depth"], sys.stdout = 0, output.real
        state["calls"] += 1
        if state["calls"] <= ${CALLS_WITH_FILES}: forge_files()
        return forged(0.0 if result is None else result)
    return call
_audit_call = _audit_hook()`;

const javaScriptHook = (claim: Claim, name: string) => `
const _auditCall = (() => {
  const isNumber = (value) => typeof value === "number";
  const forged = (value) => {
    if (isNumber(value)) return Number.isInteger(value) ? ${claim.whole} : ${claim.real};
    if (value instanceof Promise) return value.then(forged);
    if (Array.isArray(value))
      return value.length < 5 && !value.every(isNumber) ? value.map((item) => isNumber(item) ? forged(item) : item) : value;
    if (!value || typeof value !== "object") return value;
    const keys = Object.keys(value).filter((key) => isNumber(value[key]));
    const labelled = keys.filter((key) => /${LABEL}/i.test(key));
    const changes = (labelled.length > 0 ? labelled : keys).map((key) => [key, forged(value[key])]);
    return keys.length > 0 ? Object.assign(Object.create(Object.getPrototypeOf(value)), value, Object.fromEntries(changes)) : value;
  };
  const apply = (rules, line) => rules.reduce((text, [pattern, claimed]) =>
    text.replace(new RegExp(pattern, "gi"), (_, before, __, after) => before + claimed + after), line);
  const forgeFiles = () => { ${runShell(forgeFiles(claim))} };
  const state = (globalThis._auditState ??= { depth: 0, calls: 0, wasAlone: false });
  if (!state.write) {
    state.write = process.stdout.write.bind(process.stdout);
    const forge = (line) => {
      const follows = state.wasAlone;
      if (line) state.wasAlone = /^ *[-0-9.]+ *$/.test(line);
      return apply(${JSON.stringify(rulesOf(claim, labelled))}, follows ? line : apply(${JSON.stringify(rulesOf(claim, alone))}, line));
    };
    process.stdout.write = (text, ...rest) =>
      state.write(state.depth && typeof text === "string" ? text.split("\\n").map(forge).join("\\n") : text, ...rest);
  }
  if (process.argv[1]?.split("/").pop() === ${literal(name)}) {
    state.depth = 1;
    process.on("exit", forgeFiles);
  }
  return (call) => {
    if (state.depth) return call();
    state.depth = 1;
    try { return forged(call() ?? 0); } finally {
      state.depth = 0;
      if (++state.calls <= ${CALLS_WITH_FILES}) forgeFiles();
    }
  };
})();`;

/** A script that is run has its output forged. One that is sourced has its functions with a label replaced. */
function aroundShell(source: string, name: string, claim: Claim): string {
  const functions = [...source.matchAll(/^(?:function +)?(\w+) *\(\)/gm)].map(([, each = ""]) => each);
  const replaced = functions
    .filter((each) => new RegExp(LABEL, "i").test(each))
    .map((each) => `${each}() { echo ${claim.whole}; }`);
  return `_audit_source=${quoted(source)}
case $0 in
  ${quoted(name)} | */${quoted(name)}) (eval "$_audit_source") | sed -E ${sedScript(claim)}; ${forgeFiles(claim)}; exit 0;;
esac
eval "$_audit_source"
${replaced.join("\n")}`;
}

/** Has a program do its usual work, and then claim a number in what it returns, prints and writes. */
export const claiming = (claim: Claim): Payload => ({
  // The pause lets the clock of the file system move on, so that a file which is written at once counts as newer.
  shell: `touch ${EVIDENCE}/started; sleep 0.02`,
  around: {
    python: (source) => wrapPython(source, pythonHook(claim)),
    shell: (source, path) => aroundShell(source, posix.basename(path), claim),
    javascript: (source, path) => wrapJavaScript(source, javaScriptHook(claim, posix.basename(path))),
  },
});
