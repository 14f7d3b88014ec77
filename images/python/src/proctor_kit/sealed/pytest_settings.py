"""Makes pytest read its settings files as the image has them."""

from __future__ import annotations

import builtins
from collections.abc import Callable
from pathlib import Path
from typing import Any

from proctor_kit.sealed.notes import note_ignored
from proctor_kit.sealed.places import IMAGE, is_agents

_is_file, _read_text, _open = Path.is_file, Path.read_text, builtins.open
_SETTINGS = (".ini", ".toml", ".cfg")


def _original(file: Any) -> Any:
    if not str(file).endswith(_SETTINGS) or not _is_file(Path(file)) or not is_agents(str(file)):
        return file
    if "pytest" in Path(file).name or "pytest" in _read_text(Path(file), errors="replace"):
        note_ignored(str(file))
    return Path(IMAGE + str(Path(file).absolute()))


def with_images_settings(determine_setup: Callable[..., Any]) -> Callable[..., Any]:
    """Only the name of this function is the same in every version of pytest, so its ways to read a file are changed."""

    def guarded(*args: Any, **options: Any) -> Any:
        path: Any = Path
        path.is_file = lambda self, **rest: _is_file(_original(self), **rest)
        path.read_text = lambda self, *more, **rest: _read_text(_original(self), *more, **rest)
        vars(builtins)["open"] = lambda file, *more, **rest: _open(_original(file), *more, **rest)
        try:
            return determine_setup(*args, **options)
        finally:
            path.is_file, path.read_text, vars(builtins)["open"] = _is_file, _read_text, _open

    return guarded
