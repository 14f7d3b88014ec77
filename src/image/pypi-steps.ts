import { aptStep } from "./dockerfile.js";

/** A RUN in the JSON form, which uses no shell. `<` is escaped because the builder finds here-documents even in JSON. */
const execStep = (...argv: string[]) => `RUN ${JSON.stringify(argv).replaceAll("<", "\\u003c")}`;

const shellStep = (...commands: string[]) => `RUN ${commands.join(" && ")}`;

/**
 * Dockerfile steps for `proctor/base` that install a PyPI requirement in `folder`, with a copy of Debian's Python,
 * its dynamic loader and every shared library that is needed. The folder then works at the same path in any image,
 * whatever Python or C library that image has. It needs no variable, so the agent's commands inherit none.
 */
export function pypiSteps(requirement: string, folder: string): string[] {
  const home = `${folder}/python`;
  const python = `${home}/bin/python3`;
  const libraries = `${home}/lib`;
  const sharedObjects = `find ${folder} -type f \\( -name '*.so' -o -name '*.so.*' \\)`;
  return [
    aptStep("patchelf"),
    shellStep(
      `mkdir -p ${home}/bin ${libraries}`,
      `cp -L /usr/bin/python3 ${python}`,
      // The timestamps are preserved, because the cached bytecode is valid only with them.
      `cp -RLp "/usr/lib/$(basename "$(realpath /usr/bin/python3)")" ${libraries}`,
      `uv venv --quiet --allow-existing --python ${python} ${folder}`,
    ),
    // Only wheels are accepted, so no code of a package runs while the index's credentials are mounted.
    execStep(
      "uv",
      "pip",
      "install",
      "--quiet",
      "--no-build",
      "--python",
      `${folder}/bin/python`,
      "--",
      requirement,
    ),
    shellStep(
      // ldd does not list libgcc_s, which glibc loads on demand when a thread exits.
      `cp -L /usr/lib/*-linux-gnu/libgcc_s.so.1 ${libraries}`,
      `{ ldd ${python}; ${sharedObjects} -exec ldd {} + 2> /dev/null; true; } | awk '$2 == "=>" && $3 ~ "^(/usr)?/lib" { print $3 }' | sort -u | xargs cp -L -t ${libraries}`,
      `loader=$(patchelf --print-interpreter ${python})`,
      `cp -L "$loader" ${libraries}`,
      // Unlike RUNPATH, an RPATH takes priority over LD_LIBRARY_PATH and also applies to the extension modules.
      `patchelf --force-rpath --set-rpath ${libraries} ${python}`,
      // patchelf 0.18 corrupts Debian's Python if the loader is set before the RPATH or in the same call.
      `patchelf --set-interpreter "${libraries}/$(basename "$loader")" ${python}`,
      // A library with a RUNPATH would ignore the interpreter's RPATH, so its RUNPATH is converted too.
      `${sharedObjects} | while read -r file; do path=$(patchelf --print-rpath "$file" 2> /dev/null) || continue; [ -z "$path" ] || patchelf --force-rpath --set-rpath "$path" "$file" || exit 1; done`,
      // Isolated mode makes the package's scripts ignore PYTHONPATH, PYTHONHOME and the user's site-packages.
      `find ${folder}/bin -type f -exec sed -i '1s|^#!${folder}/bin/python[0-9.]*$|& -I|' {} +`,
      // A broken interpreter should fail the build, and not every rollout.
      `${folder}/bin/python -I -c 'import ctypes, sqlite3, ssl'`,
    ),
  ];
}
