"""Lets only the tests' own code import the agent's modules, and only where no library has the name."""

from __future__ import annotations

import os
import site
import sys
from collections.abc import Sequence
from importlib import machinery
from types import ModuleType
from typing import Any

from proctor_kit.imports import LOADERS, find_submitted, importer, unless_submitted
from proctor_kit.places import LIBRARY_PATH, is_graders
from proctor_kit.sealed.notes import note_ignored, note_unsealed
from proctor_kit.sealed.places import (
    EMPTY_FOLDERS,
    IMAGE,
    SYSTEM,
    is_agents,
    is_changed,
    is_own,
    is_submitted,
    is_test_file,
)

# Otherwise the agent's modules are loaded into this process, and the grade says so.
_USES_STAND_INS = os.environ["PROCTOR_SEALED"] == "stand-ins"
_PLAIN_HOOKS = list(sys.path_hooks)
_is_open = False


def _agents_libraries() -> list[str]:
    """The folders of packages that the agent has changed, as the grader can reach them."""
    folders = [*([site.getusersitepackages()] if site.ENABLE_USER_SITE else []), *LIBRARY_PATH, *site.getsitepackages()]
    # The tests would have used these environments of the agent's, if they had not been sealed.
    environments = [*EMPTY_FOLDERS, os.environ.get("PROCTOR_UV_PROJECT", "/nowhere") + "/.venv/"]
    folders += [f"{each}lib/python3.{sys.version_info.minor}/site-packages" for each in environments]
    return [SYSTEM + each for each in dict.fromkeys(folders) if each.endswith("-packages") and is_changed(each)]


def _may_have(name: str) -> bool:
    """Whether the agent has installed a module of this name, or anything that adds to Python's path."""
    entries = (entry for folder in _agents_libraries() if os.path.isdir(folder) for entry in os.listdir(folder))
    return any(entry.split(".")[0] == name or entry.startswith("__editable__") for entry in entries)


def _open_up() -> None:
    """From here on, Python imports as it would in the agent's own system."""
    global _is_open
    if _is_open:
        return
    note_unsealed()
    _is_open = True
    sys.path_hooks[:] = _PLAIN_HOOKS
    sys.path_importer_cache.clear()
    first = next((at for at, folder in enumerate(sys.path) if str(folder).endswith("-packages")), len(sys.path))
    later, sys.path[first:] = sys.path[first:], []
    for folder in _agents_libraries():
        site.addsitedir(folder)
    sys.path.extend(later)


class _RemoteLoader:
    """Loads a module that only the agent's system has."""

    def create_module(self, _spec: machinery.ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        from proctor_kit.stand_ins import become_stand_in_for_name

        become_stand_in_for_name(module)


class _AgentsLast:
    """Asked when nothing else has the module. A library's optional import must not find the agent's."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> machinery.ModuleSpec | None:
        asking = importer()
        is_runner = str(asking.f_globals.get("__name__")).startswith(("_pytest", "pluggy", "unittest", "doctest"))
        if _is_open or not (is_runner or is_graders(asking)):
            return None
        found = find_submitted(name, [os.path.abspath(folder) for folder in (sys.path if path is None else path)])
        if found and is_runner and found.origin and is_agents(found.origin) and not is_test_file(found.origin):
            # A plug-in. The folders on the way to a test file are imported as packages, and may be left empty too.
            note_ignored(found.origin)
            found.loader = None
            found.submodule_search_locations = found.submodule_search_locations or []
        return found if found or is_runner else self._find_installed(name, path)

    def _find_installed(self, name: str, path: Sequence[str] | None) -> machinery.ModuleSpec | None:
        parent = sys.modules.get(name.rpartition(".")[0])
        if not (_agents_libraries() if path is None else "_proctor_handle" in vars(parent or self)):
            return None
        if not _USES_STAND_INS:
            if not _may_have(name):
                return None
            _open_up()
            return next(filter(None, (finder.find_spec(name, path) for finder in sys.meta_path)), None)
        from proctor_kit.stand_ins import submission

        is_package = submission().ask("find", name)
        loader: Any = _RemoteLoader()
        return None if is_package is None else machinery.ModuleSpec(name, loader, is_package=bool(is_package))


class _InstalledFirst:
    """Comes before Python's own finder, so that a version is that of the agent's package."""

    def find_distributions(self, context: Any = None) -> Any:
        """Tests may ask for a package's version by its name. Plug-ins are looked for without one."""
        from importlib import metadata

        if not getattr(context, "name", None):
            return []
        return machinery.PathFinder.find_distributions(
            metadata.DistributionFinder.Context(name=context.name, path=_agents_libraries())
        )

    def find_spec(self, *_: Any) -> None:
        return None


def _run_source(module: ModuleType, path: str, name: str) -> None:
    """Compiles anew, because the agent can write the compiled file that lies beside a source."""
    if os.path.isfile(path):
        with open(path, "rb") as file:
            exec(compile(file.read(), name, "exec", dont_inherit=True), vars(module))


def _divert(loader: Any) -> None:
    """Every way to import a file ends in one of these loaders, `spec_from_file_location` included."""
    create, execute = loader.create_module, loader.exec_module

    def create_module(self: Any, spec: machinery.ModuleSpec) -> Any:
        if _is_open or not is_submitted(self.path):
            return create(self, spec)
        if not _USES_STAND_INS and os.path.basename(self.path) != "conftest.py":
            _open_up()
        return create(self, spec) if _is_open else None

    def exec_module(self: Any, module: ModuleType) -> None:
        path = os.path.abspath(self.path)
        if os.path.basename(path) == "conftest.py" and is_agents(path):
            note_ignored(path)
            _run_source(module, IMAGE + path, "<conftest>")
        elif _is_open or (is_own(path) and not is_agents(path)):
            execute(self, module)
        elif not is_submitted(path):
            _run_source(module, path, path)
        elif _USES_STAND_INS and not is_test_file(path):
            from proctor_kit.stand_ins import become_stand_in

            become_stand_in(module, path)
        else:
            _open_up()
            execute(self, module)
        if module.__name__ == "_pytest.config.findpaths":
            from proctor_kit.sealed.pytest_settings import with_images_settings

            vars(module)["determine_setup"] = with_images_settings(module.determine_setup)

    loader.create_module, loader.exec_module = create_module, exec_module


def install() -> None:
    sys.path_hooks[:] = map(unless_submitted, sys.path_hooks)
    sys.path_importer_cache.clear()
    finders: list[Any] = sys.meta_path
    finders.insert(finders.index(machinery.PathFinder), _InstalledFirst())
    finders.append(_AgentsLast())
    for loader, _ in LOADERS:
        _divert(loader)
