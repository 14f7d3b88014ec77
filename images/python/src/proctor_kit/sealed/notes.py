"""What the guard tells the tests' supervisor."""

from __future__ import annotations

import contextlib
import os

from proctor_kit.sealed.places import VIEWS

# The supervisor sees every signal, and code that is loaded later cannot take one back.
_LOADED_AGENTS_CODE = 0x7FFF0001
_FILE_IS_STALE = 0x7FFF0002


def note_unsealed() -> None:
    """Says that the agent's code is about to run in this process."""
    with contextlib.suppress(OSError):
        os.kill(_LOADED_AGENTS_CODE, 0)


def ask_for_newer_files() -> None:
    """Returns once the grader's own folders have what the agent's processes have written there."""
    with contextlib.suppress(OSError):
        os.kill(_FILE_IS_STALE, 0)


def note_ignored(path: str) -> None:
    with open(f"{VIEWS}/notes", "a", errors="surrogateescape") as notes:
        notes.write(os.path.abspath(path).replace("\n", " ") + "\n")
