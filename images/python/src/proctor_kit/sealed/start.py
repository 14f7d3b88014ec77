"""Guards a Python that runs sealed tests, and notices the ways other than import in which it runs the agent's code."""

from __future__ import annotations

import os
import sys
from types import FrameType
from typing import Any

from proctor_kit.places import is_graders
from proctor_kit.sealed import imports
from proctor_kit.sealed.notes import ask_for_newer_files, note_ignored, note_unsealed
from proctor_kit.sealed.places import SYSTEM, is_agents, is_changed, is_own

_has_read_agents_file = False
_is_judging = False


def _version_of(path: str) -> tuple[int, int] | None:
    return (os.stat(path).st_mtime_ns, os.stat(path).st_size) if os.path.isfile(path) else None


def _on_open(_caller: FrameType, file: Any, _mode: Any, flags: int) -> None:
    global _has_read_agents_file
    if isinstance(file, int) or flags & os.O_ACCMODE == os.O_WRONLY:
        return
    path = os.path.abspath(os.fsdecode(file))
    if "/lib/python" in path or not is_changed(os.path.realpath(path)):
        return
    if is_own(path) and _version_of(SYSTEM + path) not in (None, _version_of(path)):
        ask_for_newer_files()
    _has_read_agents_file = _has_read_agents_file or (os.path.isfile(path) and is_agents(path))


def _on_exec(caller: FrameType, code: Any) -> None:
    filename = getattr(code, "co_filename", "")
    if is_agents(filename) if os.path.isfile(filename) else _has_read_agents_file and is_graders(caller):
        note_unsealed()


def _on_unpickle(_caller: FrameType, *_: Any) -> None:
    if _has_read_agents_file:
        note_unsealed()


def _on_dlopen(_caller: FrameType, name: Any) -> None:
    if "/" in os.fsdecode(name or "") and is_agents(os.fsdecode(name)):
        note_unsealed()


_HANDLERS: dict[str, Any] = {
    "open": _on_open,
    "exec": _on_exec,
    "pickle.find_class": _on_unpickle,
    "ctypes.dlopen": _on_dlopen,
}


def _audit(event: str, args: tuple[Any, ...]) -> None:
    global _is_judging
    handler = None if _is_judging else _HANDLERS.get(event)
    # The main script has no caller. The supervisor has judged that one.
    caller = handler and sys._getframe().f_back
    if handler and caller:
        _is_judging = True
        try:
            handler(caller, *args)
        finally:
            _is_judging = False


def _note_shadows() -> None:
    """Lists the agent's files in the working folder that `python -m` or `-c` would have taken for a library."""
    names = {*getattr(sys, "stdlib_module_names", ["json", "unittest"]), "pytest", "_pytest", "pluggy", "pip"}
    for name in os.listdir(".") if sys.argv[0] in ("-m", "-c") and os.access(".", os.R_OK) else ():
        if name.removesuffix(".py") in names and is_agents(name) and (name.endswith(".py") or "pytest" in name):
            note_ignored(name)


def start() -> None:
    imports.install()
    _note_shadows()
    sys.addaudithook(_audit)
