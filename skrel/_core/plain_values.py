"""The values of Python, NumPy and pandas that models hold but skops cannot store or does not trust.

They come in as parameters, column labels, unit ids and times. Tags and contents are part of the
saved format. A value that is not known here is saved as it is.
"""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skrel._core.typing import Array

Plain = tuple[str, Any]

#: By exact type: the tag, how to make the content, and how to rebuild the value from it.
_SIMPLE: dict[type, tuple[str, Callable[[Any], Any], Callable[[Any], Any]]] = {
    tuple: ("tuple", list, tuple),
    set: ("set", list, set),
    frozenset: ("frozenset", list, frozenset),
    range: ("range", lambda r: [r.start, r.stop, r.step], lambda parts: range(*parts)),
    type({}.keys()): ("keys", list, lambda keys: dict.fromkeys(keys).keys()),
    OrderedDict: ("ordered", dict, OrderedDict),
    Bunch: ("bunch", dict, lambda items: Bunch(**items)),
    Decimal: ("decimal", str, Decimal),
    Fraction: ("fraction", str, Fraction),
    UUID: ("uuid", str, UUID),
    date: ("date", date.isoformat, date.fromisoformat),
    time: ("time", time.isoformat, time.fromisoformat),
    timedelta: ("span", lambda t: [t.days, t.seconds, t.microseconds], lambda p: timedelta(*p)),
    type(pd.NA): ("na", lambda _: None, lambda _: pd.NA),
    type(pd.NaT): ("nat", lambda _: None, lambda _: pd.NaT),
    pd.Timedelta: ("timedelta", pd.Timedelta.isoformat, pd.Timedelta),
    pd.Interval: ("interval", lambda i: [i.left, i.right, i.closed], lambda p: pd.Interval(*p)),
    pd.Period: (
        "period",
        lambda period: [period.ordinal, period.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    pd.Categorical: (
        "categorical",
        lambda c: [c.codes.copy(), c.categories, c.ordered],
        lambda parts: pd.Categorical.from_codes(*parts),
    ),
    pd.Series: (
        "series",
        lambda series: [_cells(series), str(series.dtype), series.index, series.name],
        lambda parts: _rebuild_series(*parts),
    ),
}


def as_plain(value: Any) -> Plain | None:
    """The tag and content of a value, which may hold further such values; None if it needs none."""
    kind = type(value)
    if kind in _SIMPLE:
        return _SIMPLE[kind][0], _SIMPLE[kind][1](value)
    if kind is np.ndarray:
        is_plain = value.dtype != object or set(map(type, value.flat)) <= {str, int, float}
        return None if is_plain else ("objects", [list(value.flat), list(value.shape)])
    if kind in (datetime, pd.Timestamp):
        return _plain_moment(value)
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level) for level in range(value.nlevels)]
        return "index", [[level.name, str(level.dtype), _cells(level)] for level in levels]
    if kind is pd.DataFrame:
        columns = [[_cells(column), str(column.dtype)] for _, column in value.items()]
        return "frame", [columns, value.index, value.columns]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "extension", [_cells(value), str(value.dtype)]
    if kind is getattr(pd.offsets, kind.__name__, None):
        # The calendar is made from the other options.
        options = {key: option for key, option in value.kwds.items() if key != "calendar"}
        options = {key: option for key, option in options.items() if option or option == 0}
        return "offset", [kind.__name__, value.n, options | {"normalize": value.normalize}]
    if kind.__name__ == "Series" and kind.__module__.startswith("polars."):
        return "polars", [value.name, value.to_list()]
    return None


def _plain_moment(moment: datetime) -> Plain | None:
    """An ISO time holds only an offset, and wall-clock steps need the zone's rules too."""
    tag, zone = type(moment).__name__.lower(), moment.tzinfo
    if zone is None or isinstance(zone, timezone):
        return tag, moment.isoformat()
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    return (f"zoned {tag}", [moment.isoformat(), name]) if name else None


def _cells(column: Any) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    return _object_array(column.tolist(), [len(column)])


def _object_array(items: list[Any], shape: list[int]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _with_type(column: Any, dtype: str) -> Any:
    with suppress(TypeError, ValueError):  # the name of a type may not say enough to rebuild it
        return column.astype(dtype)
    return column


def _rebuild_index(levels: list[Any]) -> pd.Index:
    restored = []
    for name, dtype, cells in levels:
        level = pd.Index(cells, getattr(cells, "dtype", None), name=name, tupleize_cols=False)
        restored.append(_with_type(level, dtype))
    return pd.MultiIndex.from_arrays(restored) if len(restored) > 1 else restored[0]


def _rebuild_series(cells: Any, dtype: str, index: Any = None, name: Any = None) -> pd.Series:
    return _with_type(pd.Series(cells, index, cells.dtype, name), dtype)


def _rebuild_frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    by_position = {place: _rebuild_series(*column) for place, column in enumerate(columns)}
    return pd.DataFrame(by_position, range(len(index))).set_axis(index).set_axis(labels, axis=1)


REBUILDERS: dict[str, Callable[[Any], Any]] = {
    **{tag: rebuild for tag, _, rebuild in _SIMPLE.values()},
    "pairs": dict,
    "objects": lambda parts: _object_array(*parts),
    "datetime": datetime.fromisoformat,
    "timestamp": pd.Timestamp,
    "zoned datetime": lambda parts: datetime.fromisoformat(parts[0]).astimezone(ZoneInfo(parts[1])),
    "zoned timestamp": lambda parts: pd.Timestamp(parts[0]).tz_convert(parts[1]),
    "index": _rebuild_index,
    "frame": lambda parts: _rebuild_frame(*parts),
    "extension": lambda parts: _rebuild_series(*parts).array,
    "offset": lambda parts: getattr(pd.offsets, parts[0])(parts[1], **parts[2]),
    "polars": lambda parts: import_module("polars").Series(*parts),
}
