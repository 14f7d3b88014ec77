"""What the grader holds in place of the submission's objects and modules."""

from __future__ import annotations

import operator
import os
import sys
from types import ModuleType
from typing import Any, NoReturn, Protocol

from proctor_kit.notes import refuse
from proctor_kit.places import IS_SEALED
from proctor_kit.sharing import share_paths_in

# No other special name is forwarded: numpy, for one, would take a memory address from __array_interface__.
_SPECIAL_NAMES = frozenset(
    ["__name__", "__qualname__", "__version__", "__all__", "__array__", "__enter__", "__exit__", "__code__"]
)


class Remote(Protocol):
    def ask(self, operation: str, *args: Any) -> Any: ...


class Handle:
    """An object of the submission. It equals itself alone and has no order, whatever its own class says."""

    __slots__ = ("__weakref__", "_proctor_key", "_proctor_name", "_proctor_remote")
    _proctor_remote: Remote
    _proctor_key: int
    _proctor_name: str

    def __init__(self, remote: Remote, key: int, name: str) -> None:
        for slot, value in (("_proctor_remote", remote), ("_proctor_key", key), ("_proctor_name", name)):
            object.__setattr__(self, slot, value)

    def _ask(self, operation: str, *args: Any) -> Any:
        return self._proctor_remote.ask(operation, self, *args)

    def __getattr__(self, name: str) -> Any:
        if name == "__dict__":
            return self._ask("vars")
        if name.startswith("__") and name not in _SPECIAL_NAMES:
            raise AttributeError(f"The submission's {self._proctor_name} does not forward {name}")
        return self._ask("getattr", name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._ask("setattr", name, value)

    def __enter__(self) -> Any:
        return self._ask("getattr", "__enter__")()

    def __exit__(self, *_: Any) -> None:
        # Its answer is ignored: it could swallow the grader's failed assertion.
        self._ask("getattr", "__exit__")(None, None, None)

    def __instancecheck__(self, instance: Any) -> bool:
        return isinstance(instance, Handle) and bool(instance._ask("isinstance", self))

    def __mro_entries__(self, bases: Any) -> NoReturn:
        refuse("derives a class from one of the submission's")

    def __reduce__(self) -> NoReturn:
        refuse("pickles or copies an object of the submission")


def _forward(operation: str) -> Any:
    return lambda self, *args: self._ask(operation, *args)


def _forward_between_handles(operation: str) -> Any:
    # With the grader's own value as the other operand, `result - expected` would be a comparison in disguise.
    return lambda self, other: self._ask(operation, other) if isinstance(other, Handle) else NotImplemented


_UNARY = "delattr dir repr str format bool len iter next reversed getitem setitem delitem int float index neg abs"
for _name in _UNARY.split():
    setattr(Handle, f"__{_name}__", _forward(_name))
for _name in ["add", "sub", "mul", "matmul", "truediv", "floordiv", "mod"]:
    setattr(Handle, f"__{_name}__", _forward_between_handles(_name))


# Sealed tests were not written with stand-ins in mind, so there an object compares as it would have, wherever that
# needs no trust in its own answer.
_AS_DATA = (dict, set, frozenset, list, tuple, str, bytes, int, float)


def _compare(operation: str) -> Any:
    def compare(self: Handle, other: Any) -> Any:
        if isinstance(other, Handle):
            return self._ask(operation, other)
        kind = next((kind for kind in _AS_DATA if isinstance(other, kind)), None)
        if not kind:
            return NotImplemented
        try:
            # Without a length it may be an iterator, which this would use up.
            _ = kind in (str, bytes, int, float) or len(self)
            data = self._ask(kind.__name__)
        except (TypeError, ValueError):
            return NotImplemented
        # The object gives its data before it sees the expected value, and then has only a veto.
        holds = type(data) is kind and getattr(operator, "eq" if operation == "ne" else operation)(data, other)
        holds = holds and self._ask("eq" if operation == "ne" else operation, other) is True
        return holds != (operation == "ne")

    return compare


if IS_SEALED:
    for _name in ["eq", "ne", "lt", "le", "gt", "ge"]:
        setattr(Handle, f"__{_name}__", _compare(_name))
    setattr(Handle, "__hash__", _forward("hash"))  # noqa: B010


def _copy_back(original: Any, changed: Any) -> None:
    if type(original) is not type(changed):
        return
    if isinstance(original, (list, bytearray)):
        original[:] = changed
    elif isinstance(original, (dict, set)):
        original.clear()
        original.update(changed)
    elif "numpy" in sys.modules and isinstance(original, sys.modules["numpy"].ndarray) and original.flags.writeable:
        original[...] = changed


class CallableHandle(Handle):
    __slots__ = ()

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        given = [*args, *keywords.values()]
        paths = (os.fspath(value) for value in given if isinstance(value, (str, os.PathLike)))
        share_paths_in(path for path in paths if isinstance(path, str) and path.startswith("/"))
        result, changed, *same = self._ask("call_sharing" if IS_SEALED else "call", list(args), keywords)
        # A function that could both answer and edit the question could fit one to the other. Sealed tests allow that
        # all the same, because they do so when they are not sealed.
        if result is None or IS_SEALED:
            for original, copy in zip(given, changed):
                if original is not copy:
                    _copy_back(original, copy)
        returned = next((at for at in same if type(at) is int and 0 <= at < len(given)), None)
        return given[returned] if IS_SEALED and returned is not None else result


def handle_of(value: Any) -> Handle:
    found: Handle = value if isinstance(value, Handle) else vars(value)["_proctor_handle"]
    return found


class StandInModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "__all__" and not hasattr(handle_of(self), name):
            return [public for public in dir(self) if not public.startswith("_")]
        return getattr(handle_of(self), name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("__") or type(value) is ModuleType:
            super().__setattr__(name, value)
        else:
            setattr(handle_of(self), name, value)

    def __dir__(self) -> list[str]:
        return dir(handle_of(self))
