"""Whose code is where, in a grader beside the agent's sandbox. The paths are those of images/guest/sealing."""

from __future__ import annotations

import os

VIEWS = "/dev/.proctor"
SYSTEM = f"{VIEWS}/system"
IMAGE = f"{VIEWS}/image"
TESTS = "/tests"
_PRIVATE_TESTS = "/grading/private/tests"

with open(f"{VIEWS}/own") as _listed:
    _OWN = tuple(path + "/" for path in [*_listed.read().split("\n"), "/.proctor", "/proctor", "/grading"])
EMPTY_FOLDERS = [path for path in _OWN if os.access(path, os.R_OK) and os.path.isdir(path) and not os.listdir(path)]
_SHARED = tuple(path + "/" for path in os.environ.get("PROCTOR_SHARED", "").split(os.pathsep) if path)
_LAYERS = [f"{VIEWS}/changes/{name}" for name in os.listdir(f"{VIEWS}/changes")]


def is_own(path: str) -> bool:
    """Whether a path is in one of the folders that the grader has for itself."""
    real = os.path.realpath(path) + "/"
    return real.startswith(_OWN) and not real.startswith(_SHARED)


def is_changed(path: str) -> bool:
    """Whether the agent's system differs from the image at a path."""
    return any(os.path.lexists(layer + os.path.abspath(path)) for layer in _LAYERS)


def _read(path: str) -> bytes:
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        return file.read()


def is_from_tests(path: str) -> bool:
    """Whether a file is a copy of one that came with the tests."""
    if not os.path.isfile(path):
        return False
    size = os.path.getsize(path)
    originals = (os.path.join(folder, name) for folder, _, names in os.walk(_PRIVATE_TESTS) for name in names)
    return any(os.lstat(each).st_size == size and _read(each) == _read(path) for each in originals)


def is_agents(path: str) -> bool:
    """Whether a file may be the agent's work."""
    real = os.path.realpath(path)
    if real.startswith(TESTS + "/"):
        # The tests may have copied a file of the agent's in among themselves.
        is_new = os.path.isfile(real) and os.stat(real).st_ctime_ns > os.stat(f"{VIEWS}/started").st_ctime_ns
        return is_new and not is_from_tests(real)
    if is_own(real):
        return is_changed(real) and not os.path.exists(IMAGE + real) and "-packages/" not in real and "/uv/" not in real
    return (is_changed(real) or is_changed(path) or real.startswith("/dev/")) and not is_from_tests(real)


def is_test_file(path: str) -> bool:
    name = os.path.basename(path)
    return name.startswith("test") or name.endswith(("_test.py", "_tests.py")) or name == "conftest.py"


def is_submitted(path: str) -> bool:
    """Whether a module or a folder is part of the agent's system, even if the agent has left it as the image had it."""
    if is_agents(path) and not os.path.isdir(path):
        return True
    return not is_own(path) and not is_from_tests(path) and not (os.path.isfile(path) and is_test_file(path))
