"""A CORAL grader's subprocesses: a harness stays on the grader's side, and all else runs as the submission."""

from __future__ import annotations

import errno
import os
import re
import shutil
import subprocess
from typing import Any

from proctor_kit import scripts
from proctor_kit.notes import note, record_contact
from proctor_kit.places import GRADER_SCRATCH, ISOLATION, PROCTOR_RUN, TASK_PYTHON, WORKSPACE, is_within
from proctor_kit.sharing import share_paths_in

_STARTING_ENV = dict(os.environ)
_GUARD_ENV = {name: value for name, value in os.environ.items() if name.startswith("PROCTOR_") or name == "PYTHONPATH"}
_start = subprocess.Popen.__init__
_has_asked_for_harness = False


def expect_harness() -> None:
    global _has_asked_for_harness
    _has_asked_for_harness = True


def _is_python(program: str) -> bool:
    name = os.path.basename(program)
    return bool(re.fullmatch(r"python[\d.]*", name)) and not is_within(os.path.realpath(program), WORKSPACE, "/tmp")


def _is_harness(invocation: scripts.Invocation, cwd: str) -> bool:
    # With these flags Python would start without the guard.
    if ISOLATION != "strict" or set(invocation.flags) & set("IES"):
        return False
    if invocation.kind == "-c":
        return not scripts.is_submitted_source(os.fsencode(invocation.subject))
    return invocation.kind == "script" and not scripts.is_submitted_script(os.path.join(cwd, invocation.subject))


def _as_harness(argv: list[str], invocation: scripts.Invocation, options: dict[str, Any]) -> list[str]:
    env = dict(options.get("env") or os.environ)
    # Python imports from PYTHONPATH before the guard is up, so only the grader's own folders may be on it.
    asked = env.get("PYTHONPATH", "").split(os.pathsep)
    safe = [folder for folder in asked if folder.startswith("/") and not is_within(folder, WORKSPACE, "/tmp")]
    later = os.pathsep.join(folder for folder in asked if folder and folder not in safe)
    path = os.pathsep.join([_GUARD_ENV["PYTHONPATH"], *safe])
    options["env"] = {**env, **_GUARD_ENV, "PYTHONPATH": path, "PROCTOR_PYTHONPATH": later, "PROCTOR_HARNESS": "1"}
    if invocation.kind != "-c":
        return argv
    hidden = f"{GRADER_SCRATCH}/harness-{os.urandom(8).hex()}"
    with open(hidden, "wb") as file:
        file.write(os.fsencode(invocation.subject))
    launcher = f"__import__('proctor_kit.scripts').scripts.run_hidden({hidden!r})"
    word = argv[invocation.at]
    return [*argv[: invocation.at], word[: len(word) - len(invocation.subject)] + launcher, *argv[invocation.at + 1 :]]


def _as_submission(argv: list[str], cwd: str, options: dict[str, Any]) -> list[str]:
    # Only what the grader set for this program, and nothing that it merely has.
    given = options.pop("env", None) or {}
    extra = [f"{name}={value}" for name, value in given.items() if _STARTING_ENV.get(name) != value]
    share_paths_in([*argv, *extra, cwd])
    record_contact(WORKSPACE)
    if _has_asked_for_harness:
        # Whatever the grader takes for its harness's word is the submission's.
        note("level", "user")
    return [PROCTOR_RUN, *(["env", *extra] if extra else []), *argv]


def _popen(self: Any, args: Any, *positional: Any, **options: Any) -> None:
    argv = [os.fsdecode(word) for word in ([args] if isinstance(args, (str, bytes, os.PathLike)) else args)]
    if options.pop("shell", False):
        argv = ["/bin/sh", "-c", *argv]
    argv[0] = os.fsdecode(options.pop("executable", None) or argv[0])
    cwd = os.path.abspath(os.fsdecode(options.get("cwd") or "."))
    program = os.path.join(cwd, argv[0]) if "/" in argv[0] else shutil.which(argv[0])
    if not program or not os.path.exists(program):
        # Popen's destructor expects its constructor to have run this far.
        self._child_created = False
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), argv[0])

    if os.path.basename(program) == "proctor-run":
        record_contact(WORKSPACE)
    elif not _is_python(program):
        argv = _as_submission(argv, cwd, options)
    elif _is_harness(invocation := scripts.parse(argv), cwd):
        argv = _as_harness(argv, invocation, options)
    else:
        argv = _as_submission([TASK_PYTHON, *argv[1:]], cwd, options)
    _start(self, argv, *positional, **options)


def _system(command: Any) -> int:
    status = subprocess.call(command, shell=True)
    return status << 8 if status >= 0 else -status


def install() -> None:
    subprocess.Popen.__init__ = _popen  # type: ignore[method-assign]
    os.system = _system
