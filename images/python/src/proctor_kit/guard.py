"""Refuses the other ways in which a grader could run submitted code in its own process."""

from __future__ import annotations

import os
import sys
from types import FrameType
from typing import Any

from proctor_kit.notes import contacts, record_contact, refuse
from proctor_kit.places import PRIVATE, SUBMISSION_UID, WORKSPACE, is_graders, is_submitted, is_within

_last_read_was_submitted = False


def _on_open(caller: FrameType, file: Any, _mode: Any, flags: int) -> None:
    global _last_read_was_submitted
    if isinstance(file, int) or flags & os.O_ACCMODE == os.O_WRONLY:
        return
    path = os.path.abspath(os.fsdecode(file))
    if not os.path.isfile(path):
        return
    if is_within(path, WORKSPACE) or os.stat(path).st_uid == SUBMISSION_UID:
        _last_read_was_submitted = True
        record_contact(path)
    elif is_within(path, PRIVATE):
        _last_read_was_submitted = False


def _on_exec(caller: FrameType, code: Any) -> None:
    filename = getattr(code, "co_filename", "")
    if os.path.isfile(filename):
        if is_submitted(filename):
            refuse("executes a file of the submission in its own process")
    elif is_graders(caller) and contacts():
        refuse("calls exec or eval on text that may come from the submission")


def _on_unpickle(caller: FrameType, *_: Any) -> None:
    if _last_read_was_submitted:
        refuse("unpickles what the submission wrote")


def _on_dlopen(caller: FrameType, name: Any) -> None:
    path = os.fsdecode(name or "")
    if "/" in path and is_submitted(path) and not is_within(os.path.realpath(path), "/usr", "/lib", "/opt"):
        refuse("loads a library of the submission into its own process")


def _on_spawn(caller: FrameType, *_: Any) -> None:
    if "PROCTOR_ENTRYPOINT" in os.environ and (is_graders(caller) or caller.f_globals.get("__name__") == "os"):
        refuse("starts a program by other means than subprocess")


_HANDLERS: dict[str, Any] = {
    "open": _on_open,
    "exec": _on_exec,
    "pickle.find_class": _on_unpickle,
    "ctypes.dlopen": _on_dlopen,
    "os.exec": _on_spawn,
    "os.posix_spawn": _on_spawn,
}


def _audit(event: str, args: tuple[Any, ...]) -> None:
    handler = _HANDLERS.get(event)
    # The main script has no caller. scripts.py has judged that one.
    caller = handler and sys._getframe().f_back
    if handler and caller:
        handler(caller, *args)


def install() -> None:
    sys.addaudithook(_audit)
