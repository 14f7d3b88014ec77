"""Decides, as each Python starts, which side it is on."""

from __future__ import annotations

import os
import sys
from types import TracebackType


def start() -> None:
    # Imports are late, so that submitted code starts as quickly and as bare as it would anywhere.
    if os.getuid() != 0:
        if sys.argv[:1] == ["-m"]:
            from proctor_kit.imports import put_libraries_first

            put_libraries_first()
        return

    from proctor_kit import guard, imports, scripts
    from proctor_kit.places import ISOLATION

    # The worktree's part of PYTHONPATH, which Python must not see before the guard is up.
    sys.path.extend(filter(None, os.environ.get("PROCTOR_PYTHONPATH", "").split(os.pathsep)))
    if ISOLATION == "none":
        return

    imports.install_stand_ins()
    scripts.leave_if_submitted()
    guard.install()
    # A command grader says what is submitted, with proctor-run. A CORAL grader does not.
    if "PROCTOR_ENTRYPOINT" in os.environ:
        from proctor_kit import programs

        programs.install()
    if "PROCTOR_HARNESS" in os.environ:
        sys.excepthook = _keep_traceback_from_agent


def _keep_traceback_from_agent(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """Graders pass a harness's stderr on as feedback, and a traceback quotes the harness."""
    import traceback

    from proctor_kit.notes import AUTHOR_LOG

    with open(AUTHOR_LOG, "a", errors="replace") as log:
        traceback.print_exception(kind, error, trace, file=log)
    sys.stderr.write(f"{getattr(error, 'submitted_traceback', '')}{kind.__name__}: {error}\n")
