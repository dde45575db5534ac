"""Turns private objects, and values that skops cannot store, into tagged plain data and back."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, TypeVar

import numpy as np
import pandas as pd

Kind = TypeVar("Kind", bound=type)

CLASS_OF_TAG: dict[str, type] = {}
TAG_OF_CLASS: dict[type, str] = {}
_TAG = "__skrel__"


def saved_as(tag: str) -> Callable[[Kind], Kind]:
    """Gives a private class the name by which saved models know it. A tag never changes."""

    def register(kind: Kind) -> Kind:
        if CLASS_OF_TAG.setdefault(tag, kind).__qualname__ != kind.__qualname__:
            raise ValueError(f"The tag {tag!r} already belongs to {CLASS_OF_TAG[tag].__name__}.")
        TAG_OF_CLASS[kind] = tag
        return kind

    return register


def tagged(tag: str, content: Any) -> dict[str, Any]:
    return {_TAG: tag, "content": content}


def pack(value: Any) -> Any:
    kind = type(value)
    if kind is list:
        return [pack(item) for item in value]
    if kind is tuple:
        return tagged("tuple", pack(list(value)))
    if kind is dict:
        if _TAG in value or any(type(key) not in (str, int) for key in value):
            return tagged("pairs", [[pack(key), pack(item)] for key, item in value.items()])
        return {key: pack(item) for key, item in value.items()}
    if kind in TAG_OF_CLASS:
        return tagged(TAG_OF_CLASS[kind], pack(dict(vars(value))))
    return _pack_foreign(value)


def unpack(value: Any) -> Any:
    if type(value) is list:
        return [unpack(item) for item in value]
    if type(value) is not dict:
        return value
    if _TAG not in value:
        return {key: unpack(item) for key, item in value.items()}
    tag, content = value[_TAG], unpack(value["content"])
    if tag in _UNPACKERS:
        return _UNPACKERS[tag](content)
    restored: Any = object.__new__(CLASS_OF_TAG[tag])
    vars(restored).update(content)
    return restored


def _pack_foreign(value: Any) -> Any:
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return tagged("index", pack([[v.name, str(v.dtype), _cells(v)] for v in levels]))
    if isinstance(value, pd.Period):
        return tagged("period", [value.ordinal, value.freqstr])
    if isinstance(value, pd.Timedelta | pd.Timestamp):
        return tagged(type(value).__name__.lower(), value.isoformat())
    if type(value) is timedelta:
        return tagged("span", [value.days, value.seconds, value.microseconds])
    if type(value) in (date, datetime):
        return tagged(type(value).__name__, value.isoformat())
    if isinstance(value, pd.offsets.BaseOffset):
        options = {key: option for key, option in value.kwds.items() if option or option == 0}
        return tagged("offset", [type(value).__name__, value.n, options])
    return value


def _cells(level: pd.Index) -> Any:
    is_plain = isinstance(level.dtype, np.dtype) and level.dtype != object
    return level.to_numpy() if is_plain else level.tolist()


def _unpack_index(levels: list[Any]) -> pd.Index:
    restored = []
    for name, dtype, cells in levels:
        level = pd.Index(cells, name=name, tupleize_cols=False)
        with suppress(TypeError, ValueError):  # the name of a type may not say enough to rebuild it
            level = level.astype(dtype)
        restored.append(level)
    return pd.MultiIndex.from_arrays(restored) if len(restored) > 1 else restored[0]


_UNPACKERS: dict[str, Callable[[Any], Any]] = {
    "pairs": dict,
    "index": _unpack_index,
    "period": lambda saved: pd.Period(ordinal=saved[0], freq=saved[1]),
    "tuple": tuple,
    "span": lambda parts: timedelta(*parts),
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "timedelta": pd.Timedelta,
    "timestamp": pd.Timestamp,
    "offset": lambda saved: getattr(pd.offsets, saved[0])(saved[1], **saved[2]),
}
