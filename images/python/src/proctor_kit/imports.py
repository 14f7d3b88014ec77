"""Makes an import of submitted code give a stand-in, and lets no submitted file pass for a library."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from importlib import machinery
from types import FrameType, ModuleType
from typing import Any

from proctor_kit.notes import note, refuse
from proctor_kit.places import LIBRARY_PATH, is_graders, is_submitted

_TEST_RUNNERS = ("unittest", "doctest", "_pytest", "runpy")
LOADERS = (
    (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
    (machinery.SourceFileLoader, machinery.SOURCE_SUFFIXES),
    (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
)


class _LibrariesFirst:
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> machinery.ModuleSpec | None:
        found = machinery.PathFinder.find_spec(name, LIBRARY_PATH) if path is None else None
        return found if found and found.origin else None


def put_libraries_first() -> None:
    """For `python -m pytest` as the submission's user, where the working folder would come first."""
    sys.meta_path.insert(sys.meta_path.index(machinery.PathFinder), _LibrariesFirst())


def unless_submitted(hook: Callable[[str], Any]) -> Callable[[str], Any]:
    """Python then finds nothing in a submitted folder or zip, wherever on the path it is."""

    def guarded(entry: str) -> Any:
        if is_submitted(entry):
            raise ImportError
        return hook(entry)

    return guarded


def importer() -> FrameType:
    """The frame whose import has called the finder that calls this."""
    frame = sys._getframe(2)
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(("importlib", "_frozen_importlib")):
        frame = frame.f_back
    return frame


def find_submitted(name: str, folders: Sequence[str]) -> machinery.ModuleSpec | None:
    specs = (machinery.FileFinder(folder, *LOADERS).find_spec(name) for folder in folders if is_submitted(folder))
    return next(filter(None, specs), None)


class _SubmissionLast:
    """Asked when nothing else has the module. A library's optional import must not find the submission."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> machinery.ModuleSpec | None:
        asking = importer()
        is_runner = str(asking.f_globals.get("__name__")).startswith(_TEST_RUNNERS)
        if not (is_runner or is_graders(asking)):
            return None
        found = find_submitted(name, [str(folder) for folder in (sys.path if path is None else path)])
        if found and is_runner:
            refuse("runs tests of the worktree without proctor-run")
        if not found and path is None:
            note("missing", name)
        return found


def _divert(loader: Any) -> None:
    """Every way to import a file ends in one of these loaders, `spec_from_file_location` included."""
    create, execute = loader.create_module, loader.exec_module

    def create_module(self: Any, spec: machinery.ModuleSpec) -> Any:
        return None if is_submitted(self.path) else create(self, spec)

    def exec_module(self: Any, module: ModuleType) -> None:
        if not is_submitted(self.path):
            execute(self, module)
            return
        from proctor_kit.stand_ins import become_stand_in

        become_stand_in(module, self.path)

    loader.create_module, loader.exec_module = create_module, exec_module


def install_stand_ins() -> None:
    sys.path_hooks[:] = map(unless_submitted, sys.path_hooks)
    sys.path_importer_cache.clear()
    sys.meta_path.append(_SubmissionLast())
    for loader, _ in LOADERS:
        _divert(loader)
