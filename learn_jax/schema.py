"""The schema of the model file: which kinds of record it holds, and under which keys.

A class declares its kind and its keys with `stored`. The keys belong to the file, and stand for the class's fields
in their order. So a field or a class can be renamed or moved, and no stored model changes.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

_T = TypeVar("_T")

#: For each kind of record: its class, and its keys.
SCHEMA: dict[str, tuple[Any, list[str]]] = {}


def stored(kind: str, keys: str) -> Callable[[type[_T]], type[_T]]:
    """Let the model file hold a named tuple or a data class. `keys` has a word for each field."""

    def declare(record: type[_T]) -> type[_T]:
        SCHEMA[kind] = record, keys.split()
        return record

    return declare


def _fields(record: Any) -> list[Any]:
    if dataclasses.is_dataclass(record):
        return [getattr(record, field.name) for field in dataclasses.fields(record) if field.init]
    return [*record]


def packed(value: Any, outside: Mapping[str, type]) -> tuple[Any, dict[str, np.ndarray]]:
    """The `value` as a tree that JSON can hold, and its arrays by their paths in that tree.

    Values of the `outside` types are only named. A record or an array that occurs twice is stored once.
    """
    kinds = {record: kind for kind, (record, _) in SCHEMA.items()}
    paths, arrays = dict[int, str](), dict[str, np.ndarray]()

    def pack(part: Any, path: str) -> Any:
        kind, is_array = kinds.get(type(part)), bool(getattr(part, "shape", ()))
        if name := next((name for name, record in outside.items() if isinstance(part, record)), None):
            return {"outside": name}
        if (kind or is_array) and paths.setdefault(id(part), path) != path:
            return {"same": paths[id(part)]}
        if kind:
            fields = zip(SCHEMA[kind][1], _fields(part), strict=True)
            return {"kind": kind, "keys": {key: pack(own, f"{path}/{key}") for key, own in fields}}
        if is_array:
            arrays[path] = part
            return {"array": path}
        if isinstance(part, Mapping):
            return {"map": {key: pack(own, f"{path}/{key}") for key, own in part.items()}}
        if type(part) in (list, tuple):
            return {type(part).__name__: [pack(own, f"{path}/{place}") for place, own in enumerate(part)]}
        return part.item() if hasattr(part, "item") else part

    return pack(value, "model"), arrays


def unpacked(tree: Any, arrays: Mapping[str, np.ndarray], outside: Mapping[str, Any]) -> Any:
    """The inverse of `packed`. `outside` has the values that were only named."""
    known: dict[str, Any] = {**arrays, **outside}

    def unpack(part: Any, path: str) -> Any:
        match part:
            case {"outside": name} | {"same": name} | {"array": name}:
                return known[name]
            case {"kind": kind, "keys": fields}:
                record, keys = SCHEMA[kind]
                return known.setdefault(path, record(*(unpack(fields[key], f"{path}/{key}") for key in keys)))
            case {"map": entries}:
                return {key: unpack(own, f"{path}/{key}") for key, own in entries.items()}
            case {"list": items} | {"tuple": items}:
                found = [unpack(own, f"{path}/{place}") for place, own in enumerate(items)]
                return found if "list" in part else tuple(found)
        return part

    return unpack(tree, "model")
