"""What the kit tells the control plane, in a file that only the grader's user can write."""

from __future__ import annotations

import os
from typing import NoReturn

from proctor_kit.places import GRADER_SCRATCH, IS_SEALED

NOTES = f"{GRADER_SCRATCH}/notes"
AUTHOR_LOG = os.devnull if IS_SEALED else f"{GRADER_SCRATCH}/log"
_CONTACTS = f"{GRADER_SCRATCH}/contacts"
_written: set[tuple[str, str]] = set()


class IsolationError(RuntimeError):
    """The grader did something that would let submitted code into its process."""


def _append_once(file: str, line: str) -> None:
    # Sealed tests have no such files. Whether stand-ins suit them is found out with the task's solution.
    if not IS_SEALED and (file, line) not in _written:
        _written.add((file, line))
        with open(file, "a", errors="surrogateescape") as out:
            out.write(line.replace("\n", " ") + "\n")


def note(kind: str, text: str) -> None:
    """src/grading/kit-notes.ts reads these."""
    _append_once(NOTES, f"{kind} {text}")


def refuse(what: str) -> NoReturn:
    """Graders turn exceptions into scores, so it is the note that fails the grade."""
    note("refused", what)
    raise IsolationError(f"The grader {what}, which grader.isolation does not allow.")


def record_contact(path: str) -> None:
    """Some process of the grader has read from the submission, so any of its strings may be the agent's."""
    _append_once(_CONTACTS, path)


def contacts() -> list[str]:
    if not os.path.exists(_CONTACTS):
        return []
    with open(_CONTACTS, errors="surrogateescape") as lines:
        return lines.read().split("\n")[:-1]
