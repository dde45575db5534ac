"""The format version of saved models.

A saved model names classes by module, private ones too, and their attributes. Moving or renaming
any of those changes the format: raise FORMAT_VERSION, add a migration, and add fixtures to
tests/saved while keeping the old ones.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

FORMAT_VERSION = 1
#: MIGRATIONS[n] turns the state of any saved object from format n into format n + 1, in place.
MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], None]] = {}

_KEY = "_skrel_format"
_OTHER_TYPES = ("numpy.dtype",)


class FormatStamp:
    """Saved first, so that it refuses a newer model before any unknown class in it is met."""

    def __init__(self) -> None:
        self.version = FORMAT_VERSION

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in skrel's format {state['version']}, but the installed "
                f"skrel reads formats up to {FORMAT_VERSION}. Upgrade skrel to load it."
            )
        self.version = state["version"]


class Versioned:
    """Stamps an object when it is saved, and migrates it when it is loaded."""

    def __getstate__(self) -> dict[str, Any]:
        return {_KEY: FormatStamp(), **_pack(self._export_state())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _unpack(state)
        for version in range(state.pop(_KEY).version, FORMAT_VERSION):
            MIGRATIONS[version](type(self), state)
        self._import_state(state)

    def _export_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def _import_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


@dataclass
class _Packed:
    """A value that skops cannot store, as one that it can."""

    kind: str
    content: Any


_UNPACKERS: dict[str, Callable[[Any], Any]] = {
    "pairs": lambda pairs: dict(_unpack(pairs)),
    "index": lambda levels: _unpack_index(_unpack(levels)),
    "period": lambda saved: pd.Period(ordinal=saved[0], freq=saved[1]),
    "tuple": lambda items: tuple(_unpack(items)),
    "span": lambda parts: timedelta(*parts),
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "timedelta": pd.Timedelta,
    "timestamp": pd.Timestamp,
    "offset": lambda saved: getattr(pd.offsets, saved[0])(saved[1], **saved[2]),
}


def _pack(value: Any) -> Any:
    if type(value) is list:
        return [_pack(item) for item in value]
    if type(value) is tuple:
        return _Packed("tuple", _pack(list(value)))
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return _Packed("index", _pack([[v.name, str(v.dtype), _cells(v)] for v in levels]))
    if isinstance(value, pd.Period):
        return _Packed("period", [value.ordinal, value.freqstr])
    if type(value) is dict:
        if any(type(key) not in (str, int) for key in value):
            return _Packed("pairs", [[_pack(key), _pack(item)] for key, item in value.items()])
        return {key: _pack(item) for key, item in value.items()}
    if isinstance(value, pd.Timedelta | pd.Timestamp):
        return _Packed(type(value).__name__.lower(), value.isoformat())
    if type(value) is timedelta:
        return _Packed("span", [value.days, value.seconds, value.microseconds])
    if type(value) in (date, datetime):
        return _Packed(type(value).__name__, value.isoformat())
    if isinstance(value, pd.offsets.BaseOffset):
        options = {key: option for key, option in value.kwds.items() if option or option == 0}
        return _Packed("offset", (type(value).__name__, value.n, options))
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


def _unpack(value: Any) -> Any:
    if type(value) is list:
        return [_unpack(item) for item in value]
    if type(value) is dict:
        return {key: _unpack(item) for key, item in value.items()}
    return _UNPACKERS[value.kind](value.content) if isinstance(value, _Packed) else value


def skops_trusted_types() -> list[str]:
    """The types that skrel's models are made of, for ``skops.io.load(file, trusted=...)``.

    Types that you brought, such as a refiner or an emission of your own, are not listed.
    """
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("skrel.")]
    names = {
        f"{value.__module__}.{value.__name__}"
        for module in modules
        for value in vars(module).values()
        if inspect.isclass(value) and value.__module__ == module.__name__
    }
    return sorted({*names, *_OTHER_TYPES})
