"""Tells a harness, which is the grader's, from a program of the submission."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from typing import NamedTuple

from proctor_kit.imports import find_submitted
from proctor_kit.notes import contacts, refuse
from proctor_kit.places import PRIVATE, PROCTOR_RUN, SUBMISSION_UID, TASK_PYTHON, WORKSPACE, is_submitted, is_within

_TEST_RUNNERS = ("pytest", "unittest")
# A shorter file could be in a harness by chance.
_DISTINCTIVE_BYTES = 16


class Invocation(NamedTuple):
    """A Python command line: `kind` is -c, -m, script or stdin, and `at` is where its subject is."""

    flags: str
    kind: str
    subject: str
    at: int


def parse(argv: list[str]) -> Invocation:
    flags, at = "", 1
    while at < len(argv) and argv[at].startswith("-") and argv[at] != "-":
        word, at = argv[at], at + 1
        for index, letter in enumerate("" if word.startswith("--") else word[1:], start=2):
            rest = word[index:]
            if letter in "cm" and (rest or at < len(argv)):
                return Invocation(flags, f"-{letter}", rest or argv[at], at - 1 if rest else at)
            if letter in "WX":
                at += not rest
                break
            flags += letter
    if at < len(argv) and argv[at] != "-":
        return Invocation(flags, "script", argv[at], at)
    return Invocation(flags, "stdin", "", at)


def _read(path: str) -> bytes:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        return os.read(descriptor, os.fstat(descriptor).st_size)
    finally:
        os.close(descriptor)


def _submitted_files() -> Iterator[tuple[str, int]]:
    for folder, folders, names in os.walk(WORKSPACE):
        folders[:] = [name for name in folders if name != ".git"]
        for path in (os.path.join(folder, name) for name in names):
            about = os.lstat(path)
            if about.st_uid == SUBMISSION_UID and not os.path.islink(path):
                yield path, about.st_size


def is_submitted_source(source: bytes) -> bool:
    """Whether it is a copy of a submitted file. One that the grader has added to is refused."""
    already_read = contacts()
    if any(size == len(source) and _read(path) == source for path, size in _submitted_files()):
        return True
    for path in already_read:
        if os.path.isfile(path) and os.stat(path).st_uid == SUBMISSION_UID and os.path.getsize(path) < len(source):
            text = _read(path).replace(b"\r\n", b"\n").strip()
            if len(text) >= _DISTINCTIVE_BYTES and text in source:
                refuse("pastes submitted source into a script of its own")
    return False


def is_submitted_script(path: str) -> bool:
    """A protected file of the seed belongs to root, and so does a script that the grader wrote."""
    if not is_submitted(path) or not os.path.exists(path):
        return False
    if not os.path.isfile(path) or os.stat(path).st_uid == SUBMISSION_UID:
        return True
    return not is_within(os.path.realpath(path), "/usr", "/opt") and is_submitted_source(_read(path))


def _is_submitted_program(argv: list[str]) -> bool:
    _, kind, subject, _ = parse(argv)
    if os.path.basename(subject) in _TEST_RUNNERS:
        return not any(PRIVATE in word for word in [*argv, os.getcwd()])
    if kind == "-m":
        package = subject.split(".")[0]
        return not PathFinder.find_spec(package) and find_submitted(package, ["."]) is not None
    return kind == "script" and is_submitted_script(subject)


def leave_if_submitted() -> None:
    """A grader that forgot proctor-run gets it anyway, where the program is Python."""
    with open("/proc/self/cmdline", "rb") as cmdline:
        argv = [os.fsdecode(word) for word in cmdline.read().split(b"\0")[:-1]]
    if _is_submitted_program(argv):
        from proctor_kit.sharing import share_paths_in

        share_paths_in([*argv, os.getcwd()])
        os.execv(PROCTOR_RUN, [PROCTOR_RUN, TASK_PYTHON, *argv[1:]])


def run_hidden(path: str) -> None:
    """Runs a `-c` harness from a file, as any user can read a command line in /proc."""
    source = _read(path)
    os.unlink(path)
    exec(compile(source, "<string>", "exec", dont_inherit=True), vars(sys.modules["__main__"]))
