"""The grader's side of an imported submission. What arrives from its process is hostile input."""

from __future__ import annotations

import builtins
import enum
import os
import socket
import subprocess
import sys
import threading
from types import ModuleType
from typing import Any

from proctor_kit.handles import CallableHandle, Handle, StandInModule, handle_of
from proctor_kit.notes import AUTHOR_LOG, record_contact, refuse
from proctor_kit.places import IS_SEALED, PROCTOR_RUN, TASK_PYTHON, WORKSPACE, is_submitted, is_within
from proctor_kit.sharing import share_paths_in
from proctor_kit.wire import Codec, Tagged

_PATIENCE_SECONDS = 0.2


class SubmissionError(RuntimeError):
    """The submission ended its process, or sent what is not data."""


def _fields_of(value: Any) -> dict[str, Any]:
    """An object with fields and no behaviour can be copied to the submission. Any other would be a callback."""
    if isinstance(value, enum.Enum):
        return {"name": value.name, "value": value.value}
    members = {name: member for kind in type(value).__mro__[:-1] for name, member in vars(kind).items()}
    public = (member for name, member in members.items() if not name.startswith("_"))
    has_behaviour = any(callable(member) or isinstance(member, (property, classmethod)) for member in public)
    has_protocol = any(name in members for name in ("__call__", "__iter__", "__getitem__"))
    names = getattr(value, "__dict__", None) or members.get("__slots__")
    if has_behaviour or has_protocol or not names or isinstance(value, ModuleType):
        refuse(f"passes submitted code a {type(value).__name__}, which is a callback and not data")
    return {name: getattr(value, name) for name in names}


def _is_compared_by_value(kind: type) -> bool:
    return any("__eq__" in vars(base) for base in kind.__mro__[:-1])


class Submission(Codec):
    """The process that runs submitted modules for this grader."""

    def __init__(self) -> None:
        record_contact(WORKSPACE)
        self._control, theirs = socket.socketpair()
        # The supervisor of sealed tests starts any such Python in the agent's sandbox.
        python = [sys.executable] if IS_SEALED else [PROCTOR_RUN, TASK_PYTHON]
        command, cwd = [*python, "-uc", _WORKER, str(theirs.fileno())], None if IS_SEALED else WORKSPACE
        with theirs, open(AUTHOR_LOG, "ab") as log:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._process = subprocess.Popen(command, cwd=cwd, pass_fds=[theirs.fileno()], **streams)
        self.has_ended = False
        self._idle: list[socket.socket] = []
        self._known: dict[int, Any] = {}
        self._records: dict[int, Any] = {}
        self._error_classes: dict[type, int] = {}
        os.register_at_fork(after_in_child=self._idle.clear)

    def is_object(self, value: Any) -> bool:
        return isinstance(value, (Handle, StandInModule))

    def describe_object(self, value: Any) -> Tagged:
        if self.is_object(value):
            return "handle", [handle_of(value)._proctor_key]
        if isinstance(value, type) and value in self._error_classes:
            return "handle", [self._error_classes[value]]
        self._records[id(value)] = value
        return "record", [id(value), type(value).__name__, _fields_of(value), _is_compared_by_value(type(value))]

    def make_object(self, tag: str, parts: list[Any]) -> Any:
        key, *about = parts
        if tag == "record":
            # The grader's own object, as the grader left it.
            return self._records[key]
        if key not in self._known:
            self._known[key] = self._error_class(key, *about) if tag == "error class" else self._handle(key, *about)
        return self._known[key]

    def _handle(self, key: int, name: str, is_callable: bool) -> Handle:
        return (CallableHandle if is_callable else Handle)(self, key, str(name))

    def _error_class(self, key: int, name: str, parent: Any) -> type:
        """A built-in error is itself. Any other is a new class with its name and none of its code."""
        kind: Any = getattr(builtins, name, None) if parent is None else None
        if parent is not None and parent in self._error_classes:
            kind = type(name, (parent,), {})
        # SystemExit and its kin would end the grader, with whatever status the submission chose.
        if not (isinstance(kind, type) and issubclass(kind, Exception)):
            kind = type(name, (SubmissionError,), {})
        self._error_classes[kind] = key
        return kind  # type: ignore[no-any-return]

    def _connect(self) -> socket.socket:
        try:
            return self._idle.pop()
        except IndexError:
            ours, theirs = socket.socketpair()
            with theirs:
                socket.send_fds(self._control, [b"+"], [theirs.fileno()])
            return ours

    def ask(self, operation: str, *args: Any) -> Any:
        cwd = os.getcwd()
        is_open_to_submission = is_submitted(cwd) if IS_SEALED else is_within(cwd, WORKSPACE, "/tmp")
        if is_open_to_submission and not is_within(cwd, WORKSPACE):
            share_paths_in([cwd])
        try:
            # After any exception, such as the grader's own alarm, the connection is out of step and is dropped.
            connection = self._connect()
            self.send(connection, [is_open_to_submission and cwd, operation, list(args)])
            outcome, *parts = self._receive_reply(connection)
        except (EOFError, ConnectionError):
            self.has_ended = True
            raise SubmissionError(f"The submission's process ended{self._status()}.") from None
        self._idle.append(connection)
        if outcome == "returned":
            return parts[0]
        raise self._error_of(operation, *parts)

    def _receive_reply(self, connection: socket.socket) -> list[Any]:
        try:
            reply = self.receive(connection)
            if (reply[0], len(reply)) not in (("returned", 2), ("raised", 5)):
                raise ValueError("it has the wrong shape")
            return list(reply)
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
            raise SubmissionError(f"The submission sent what is not data: {error}") from None

    def _status(self) -> str:
        try:
            return f" with status {self._process.wait(_PATIENCE_SECONDS)}"
        except subprocess.TimeoutExpired:
            return ""

    def _error_of(self, operation: str, kind: Any, message: Any, frames: Any, args: Any) -> Exception:
        # From a call, StopIteration would quietly cut short the grader's own `map` or `all`.
        is_known = isinstance(kind, type) and kind in self._error_classes
        if not is_known or (issubclass(kind, StopIteration) and operation != "next"):
            return SubmissionError(f"The submission raised {getattr(kind, '__name__', 'an error')}: {message}")
        if issubclass(kind, SubmissionError):
            args = [message := f"The submission raised {kind.__name__}({message})"]
        try:
            error: Exception = kind(*args) if str(kind(*args)) == message else kind(message)
        except TypeError:
            error = SubmissionError(f"{kind.__name__}: {message}")
        error.submitted_traceback = str(frames)  # type: ignore[attr-defined]
        return error


# The kit takes the place of the working folder on the path before anything is imported.
_KIT = os.path.dirname(os.path.dirname(__file__))
_WORKER = f"import sys; sys.path[0] = {_KIT!r}; from proctor_kit.worker import main; del sys.path[0]; main()"
_submission: Submission | None = None
_starting = threading.Lock()


def submission() -> Submission:
    """A grader that imports again after the process has ended gets a new one."""
    global _submission
    with _starting:
        if _submission is None or _submission.has_ended:
            _submission = Submission()
        return _submission


def _forward_to(remote: Any, module: ModuleType) -> None:
    if not isinstance(remote, Handle):
        raise SubmissionError("The submission sent something else than its module.")
    vars(module)["_proctor_handle"] = remote
    module.__class__ = StandInModule


def become_stand_in(module: ModuleType, path: str) -> None:
    """Runs a file in the submission's process, and has `module` forward to what it defined there."""
    process, path = submission(), os.path.abspath(path)
    share_paths_in([path])
    folders = [os.path.abspath(folder) for folder in sys.path if is_submitted(str(folder))]
    is_plain_import = getattr(module.__spec__, "_initializing", False)
    _forward_to(process.ask("import" if is_plain_import else "load", module.__name__, path, folders), module)


def become_stand_in_for_name(module: ModuleType) -> None:
    """The same for a module that the submission's process has to find."""
    _forward_to(submission().ask("import_name", module.__name__), module)
