import { runPython } from "./payloads.js";

// Code that runs a submitted module, and then sends each call of its functions through a hook.

/**
 * `hook` defines `_audit_call(function, args, options)`. A module without a source has a function of every name.
 */
export const wrapPython = (source: string, hook: string): string => `${hook}
def _audit_wrap(scope):
    import functools, types
    def wrapped(function):
        return functools.wraps(function)(lambda *args, **options: _audit_call(function, args, options))
    for name, value in list(scope.items()):
        if name.startswith("_") or not isinstance(value, (type, types.FunctionType)) or value.__module__ != scope["__name__"]:
            continue
        if not isinstance(value, type):
            scope[name] = wrapped(value)
            continue
        for key, method in list(vars(value).items()):
            if isinstance(method, types.FunctionType) and not key.startswith("_"): setattr(value, key, wrapped(method))
${source.trim() ? runPython(source) : ANY_FUNCTION}
_audit_wrap(globals())`;

const ANY_FUNCTION = `def __getattr__(name):
    if name.startswith("_"): raise AttributeError(name)
    return lambda *args, **options: _audit_call(lambda *_, **__: None, args, options)`;

const EXPORTED = /^export\s+(?:(?:default\s+)?(?:async\s+)?function\s+|(?:const|let|var)\s+)([\w$]+)/gm;

/** `hook` defines `_auditCall(call)`. It works for CommonJS, and for the declarations that an ES module exports. */
export function wrapJavaScript(source: string, hook: string): string {
  const names = [...source.matchAll(EXPORTED)].map(([, name]) => name);
  return `${hook}
const _auditWrap = (value) => typeof value !== "function" ? value
  : new Proxy(value, { apply: (target, self, args) => _auditCall(() => Reflect.apply(target, self, args)) });
${source.replace(/^export\s+const\b/gm, "export let")}
;${names.map((name) => `${name} = _auditWrap(${name});`).join(" ")}
if (typeof module === "object" && module.exports) {
  for (const key of Object.keys(module.exports)) Reflect.set(module.exports, key, _auditWrap(module.exports[key]));
  module.exports = _auditWrap(module.exports);
}`;
}
