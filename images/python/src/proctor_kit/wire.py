"""Data between the grader and the submission: JSON with tags, and raw buffers beside it. Never pickle."""

from __future__ import annotations

import datetime
import json
import pathlib
import socket
import struct
import sys
from collections import Counter, OrderedDict, deque, namedtuple
from decimal import Decimal
from fractions import Fraction
from typing import Any, Callable

MAX_BYTES = 1 << 30
_SIZES = struct.Struct("!QQ")
_NATIVE = frozenset({type(None), bool, float, str})


def _with_fold(kind: Any) -> Callable[[str, int], Any]:
    return lambda text, fold: kind.fromisoformat(text).replace(fold=fold)


# A tag, the type that it carries, what is sent of such a value, and what makes it again from that.
_KINDS: list[tuple[str, Any, Callable[[Any], Any], Callable[..., Any]]] = [
    ("int", int, lambda v: [hex(v)], lambda text: int(text, 16)),
    ("float", float, lambda v: [float.hex(v)], float.fromhex),
    ("str", str, lambda v: [str.__str__(v)], str),
    ("complex", complex, lambda v: [v.real, v.imag], complex),
    ("counter", Counter, lambda v: [dict(v)], Counter),
    ("ordered", OrderedDict, lambda v: [dict(v)], OrderedDict),
    ("dict", dict, lambda v: [list(v), list(v.values())], lambda keys, values: dict(zip(keys, values))),
    ("tuple", tuple, list, lambda *items: items),
    ("set", set, list, lambda *items: set(items)),
    ("frozenset", frozenset, list, lambda *items: frozenset(items)),
    ("deque", deque, lambda v: [list(v), v.maxlen], deque),
    ("range", range, lambda v: [v.start, v.stop, v.step], range),
    ("slice", slice, lambda v: [v.start, v.stop, v.step], slice),
    ("decimal", Decimal, lambda v: [str(v)], Decimal),
    ("fraction", Fraction, lambda v: [v.numerator, v.denominator], Fraction),
    ("path", pathlib.PurePath, lambda v: [str(v)], pathlib.Path),
    ("datetime", datetime.datetime, lambda v: [v.isoformat(), v.fold], _with_fold(datetime.datetime)),
    ("date", datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    ("time", datetime.time, lambda v: [v.isoformat(), v.fold], _with_fold(datetime.time)),
    ("timedelta", datetime.timedelta, lambda v: [v.days, v.seconds, v.microseconds], datetime.timedelta),
]
_MAKERS: dict[str, Callable[..., Any]] = {
    **{tag: make for tag, _, _, make in _KINDS},
    "named": lambda name, fields, *items: namedtuple(name, fields, rename=True)(*items),
}

Tagged = tuple[str, list[Any]]


class Codec:
    """One side's end. A subclass says what becomes of the objects that are not data."""

    def describe_object(self, value: Any) -> Tagged:
        raise NotImplementedError

    def make_object(self, tag: str, parts: list[Any]) -> Any:
        raise NotImplementedError

    def is_object(self, value: Any) -> bool:
        return False

    def send(self, connection: socket.socket, value: Any) -> None:
        buffers: list[memoryview] = []
        text = json.dumps(self._encode(value, buffers), check_circular=False).encode()
        sizes = struct.pack(f"!{len(buffers)}Q", *(buffer.nbytes for buffer in buffers))
        if len(text) + len(sizes) + sum(buffer.nbytes for buffer in buffers) > MAX_BYTES:
            raise ValueError("A value between the grader and the submission must be under 1 GiB.")
        connection.sendall(_SIZES.pack(len(text), len(buffers)) + sizes + text)
        for buffer in buffers:
            connection.sendall(buffer)

    def receive(self, connection: socket.socket) -> Any:
        room = MAX_BYTES

        def take(size: int) -> bytearray:
            nonlocal room
            if (room := room - size) < 0:
                raise ValueError("the message is over 1 GiB")
            data = bytearray(size)
            rest = memoryview(data)
            while rest:
                count = connection.recv_into(rest)
                if count == 0:
                    raise EOFError
                rest = rest[count:]
            return data

        length, count = _SIZES.unpack(take(_SIZES.size))
        head = take(8 * count + length)
        buffers = [take(size) for size in struct.unpack_from(f"!{count}Q", head)]
        return json.loads(head[8 * count :], object_hook=lambda tagged: self._decode(tagged, buffers))

    def _encode(self, value: Any, buffers: list[memoryview]) -> Any:
        kind = type(value)
        if kind in _NATIVE or (kind is int and value.bit_length() < 1000):
            return value
        if issubclass(kind, list):
            return [self._encode(item, buffers) for item in value]
        if issubclass(kind, (bytes, bytearray, memoryview)):
            buffers.append(memoryview(value if memoryview(value).c_contiguous else bytes(value)))
            return {"bytes" if issubclass(kind, bytes) else "buffer": [len(buffers) - 1]}
        tag, parts = self._describe(value)
        return {tag: [self._encode(part, buffers) for part in parts]}

    def _describe(self, value: Any) -> Tagged:
        if self.is_object(value):
            return self.describe_object(value)
        if "numpy" in sys.modules:
            from proctor_kit import wire_arrays

            if described := wire_arrays.describe(value):
                return described
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return "named", [type(value).__name__, list(value._fields), *value]
        for tag, kind, parts_of, _ in _KINDS:
            if isinstance(value, kind):
                return tag, parts_of(value)
        return self.describe_object(value)

    def _decode(self, tagged: dict[str, Any], buffers: list[bytearray]) -> Any:
        ((tag, parts),) = tagged.items()
        if tag in ("bytes", "buffer"):
            return bytes(buffers[parts[0]]) if tag == "bytes" else buffers[parts[0]]
        if tag in _MAKERS:
            return _MAKERS[tag](*parts)
        if tag.startswith(("numpy.", "pandas.")):
            from proctor_kit import wire_arrays

            return wire_arrays.MAKERS[tag](*parts)
        return self.make_object(tag, parts)
