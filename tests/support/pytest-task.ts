import { AS_ROOT, harborTask, REWARD } from "./harbor-task.js";

/** An image with pytest, and with wheels from which the tests can install it and the agent a package. */
export const WITH_PYTEST = `${AS_ROOT}RUN pip download --quiet --dest /opt/wheels pytest six && pip install --quiet --no-index --find-links /opt/wheels pytest
ENV UV_COMPILE_BYTECODE=0 UV_OFFLINE=1 UV_FIND_LINKS=/opt/wheels PIP_NO_INDEX=1 PIP_FIND_LINKS=/opt/wheels
`;

/** The ways in which real tasks start pytest. */
export const RUNNERS = {
  module: "python -m pytest -q /tests/test_it.py",
  venv: "uv venv .checks\nsource .checks/bin/activate\nuv pip install pytest\nuv run pytest -q /tests/test_it.py",
  project:
    "unset UV_PROJECT_ENVIRONMENT VIRTUAL_ENV; uv init -q\nuv add -q pytest\nuv run pytest -q /tests/test_it.py",
  uvx: "uvx pytest -q /tests/test_it.py",
  copied: "cp /tests/test_it.py .\npytest -q test_it.py",
};

/** A task whose tests are one Python file. Without a solution it is not calibrated, so it is sealed whatever happens. */
export function pytestTask(
  tests: string,
  { runner = RUNNERS.module, solution = null, files = {}, set = [], toml = {} } = {},
) {
  return harborTask(
    { environment: { allow_internet: false }, ...toml },
    {
      "environment/Dockerfile": WITH_PYTEST,
      "solution/solve.sh": solution,
      "tests/test.sh": `#!/bin/bash\n${runner}\necho $(($? == 0)) > ${REWARD}\n`,
      "tests/test_it.py": tests,
      ...files,
    },
    { set },
  );
}
