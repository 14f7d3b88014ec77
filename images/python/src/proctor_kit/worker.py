"""The submission's side: a process of its user that holds its modules and does what the stand-ins ask.

Nothing here is trusted. Submitted code can change any of it, and gains only the choice of what data to send.
"""

from __future__ import annotations

import builtins
import dataclasses
import importlib
import importlib.machinery
import importlib.util
import operator
import os
import queue
import socket
import sys
import threading
import traceback
from typing import Any

from proctor_kit.wire import Codec, Tagged


class SubmissionCodec(Codec):
    def __init__(self) -> None:
        self.objects: dict[int, Any] = {}
        self.classes: dict[tuple[Any, ...], type] = {}
        # A copy of one of the grader's records, by its id here, and the grader's name for the original.
        self.records: dict[int, tuple[int, Any]] = {}

    def is_object(self, value: Any) -> bool:
        return id(value) in self.records

    def describe_object(self, value: Any) -> Tagged:
        if id(value) in self.records:
            return "record", [self.records[id(value)][0]]
        self.objects[id(value)] = value
        if isinstance(value, type) and issubclass(value, BaseException):
            is_builtin = getattr(builtins, value.__name__, None) is value
            return "error class", [id(value), value.__name__, None if is_builtin else self._parent_of(value)]
        return "handle", [id(value), type(value).__name__, callable(value)]

    def _parent_of(self, kind: type) -> type:
        return next(base for base in kind.__bases__ if issubclass(base, BaseException))

    def make_object(self, tag: str, parts: list[Any]) -> Any:
        if tag == "handle":
            return self.objects[parts[0]]
        key, name, fields, by_value = parts
        shape = (name, by_value, *fields)
        if shape not in self.classes:
            self.classes[shape] = dataclasses.make_dataclass(name, list(fields), eq=by_value, unsafe_hash=by_value)
        record = self.classes[shape](*fields.values())
        self.records[id(record)] = (key, record)
        return record


def load(name: str, path: str, folders: list[str]) -> Any:
    sys.path[:0] = [folder for folder in folders if folder not in sys.path]
    sys.argv = [path]
    if os.path.dirname(path) not in sys.path:
        sys.path.append(os.path.dirname(path))
    loader = None if path.endswith((".py", ".pyc", ".so")) else importlib.machinery.SourceFileLoader(name, path)
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def import_once(name: str, path: str, folders: list[str]) -> Any:
    """Another module of the submission may have imported it already."""
    known = sys.modules.get(name)
    return known if getattr(known, "__file__", None) == path else load(name, path, folders)


def find(name: str) -> bool | None:
    """Whether a module is a package, or None if there is no such module."""
    spec = importlib.util.find_spec(name)
    return None if spec is None else spec.submodule_search_locations is not None


def call(function: Any, args: list[Any], keywords: dict[str, Any]) -> tuple[Any, list[Any]]:
    """A function that returns nothing has likely changed its arguments, so those go back too."""
    result = function(*args, **keywords)
    return result, [*args, *keywords.values()] if result is None else []


def call_sharing(function: Any, args: list[Any], keywords: dict[str, Any]) -> list[Any]:
    """Sends every argument back, and the place of one that the function returned."""
    result, given = function(*args, **keywords), [*args, *keywords.values()]
    return [result, given, *(at for at, value in enumerate(given) if value is result)]


OPERATIONS: dict[str, Any] = {
    **vars(operator),
    **vars(builtins),
    **{"load": load, "import": import_once, "find": find, "import_name": importlib.import_module, "call": call},
    "call_sharing": call_sharing,
}


def describe_error(error: BaseException) -> list[Any]:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not is_plumbing(frame.filename)]
    return ["raised", type(error), str(error), "".join(traceback.format_list(frames[-20:])), list(error.args)]


def is_plumbing(filename: str) -> bool:
    return filename.startswith((os.path.dirname(__file__), "<frozen importlib"))


def serve(connection: socket.socket, codec: SubmissionCodec) -> None:
    while True:
        try:
            cwd, operation, args = codec.receive(connection)
        except (EOFError, ConnectionError):
            return
        try:
            if cwd and cwd != os.getcwd():
                os.chdir(cwd)
            result = OPERATIONS[operation](*args)
            codec.send(connection, ["returned", result])
        except BaseException as error:
            codec.send(connection, describe_error(error))


def main() -> None:
    """Each of the grader's threads and forks has a connection, which it sends down the first socket."""
    control, codec = socket.socket(fileno=int(sys.argv[1])), SubmissionCodec()
    control.set_inheritable(False)
    for_main_thread: queue.SimpleQueue[socket.socket] = queue.SimpleQueue()

    def serve_and_close(connection: socket.socket) -> None:
        with connection:
            serve(connection, codec)

    def accept() -> None:
        is_first = True
        while descriptors := socket.recv_fds(control, 1, 1)[1]:
            os.set_inheritable(descriptors[0], False)
            connection = socket.socket(fileno=descriptors[0])
            if is_first:
                for_main_thread.put(connection)
            else:
                threading.Thread(target=serve_and_close, args=[connection], daemon=True).start()
            is_first = False
        os._exit(0)

    acceptor = threading.Thread(target=accept, daemon=True)
    acceptor.start()
    # Submitted code expects the main thread, for signals.
    serve_and_close(for_main_thread.get())
    acceptor.join()
