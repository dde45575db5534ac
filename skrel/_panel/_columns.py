"""Converts one column, held as a pandas Series, to numbers or to times."""

from collections.abc import Hashable
from datetime import datetime, timezone, tzinfo
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skrel._core.typing import Floats
from skrel._panel import _advice as advice
from skrel._panel._clock import Times

WIDE_NUMBERS = (nw.Decimal, nw.Int128, nw.UInt128)


def from_narwhals(column: Any) -> pd.Series:
    if column.dtype.is_float() or column.dtype in (*WIDE_NUMBERS, nw.Boolean):
        return pd.Series(column.cast(nw.Float64).to_numpy())
    if column.dtype == nw.Datetime and column.dtype.time_zone:
        universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(universal).dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def inferred(data: Any) -> Any:
    """Objects in their natural type, unless an integer is too large for any."""
    try:
        return data.infer_objects()
    except OverflowError:
        return data


def plain_label(label: Any) -> Any:
    """The Python value of a label, so that 3, 3.0 and np.int64(3) are one unit."""
    if type(label) in (str, int):
        return label
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def to_numbers(column: pd.Series, name: Hashable, label_roles: str = "") -> Floats:
    """``label_roles`` tells the user where a column of text may go."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    remedy = "Convert it to numbers, drop it, or name it as unit_col or time_col if it is one."
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(f"Column {name!r} has type {column.dtype}, not real numbers. {remedy}")
    cells = np.where(column.isna(), np.nan, column.to_numpy(dtype=object))
    if any(isinstance(cell, str | bytes) for cell in cells):
        raise ValueError(advice.for_text(name, column, label_roles))
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Column {name!r} is not numeric: {error}. {remedy}") from None


def to_times(column: pd.Series, name: Hashable, zone: str | None = None) -> Times:
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype | pd.StringDtype):
        column = column.astype(object)
    if column.dtype == object:
        content = pd.api.types.infer_dtype(column)
        if content in ("string", "mixed") and column.map(type).eq(str).any():
            raise ValueError(advice.for_text_times(name, column))
        column = inferred(column)
        if column.dtype == object and content in ("date", "datetime"):
            # Several UTC offsets in one column leave it as objects.
            aware = getattr(column.dropna().iloc[0], "tzinfo", None) is not None
            column = pd.to_datetime(column, utc=aware)

    if isinstance(column.dtype, pd.PeriodDtype):
        ordinals = np.where(column.isna(), np.nan, column.array.asi8)
        return Times.of(ordinals, f"period[{column.array.freqstr}]")
    if column.dtype.kind == "m":
        return Times.of(microseconds(column), "timedelta")
    if column.dtype.kind != "M":
        return Times.of(to_numbers(column, name), "number")
    if column.dt.tz is None:
        return Times.of(microseconds(column), "datetime")
    local = column if zone is None else column.dt.tz_convert(zone)
    instants, wall = column.dt.tz_convert(None), local.dt.tz_localize(None)
    times = Times.of(microseconds(instants), "zoned datetime", microseconds(wall))
    times.zone = zone or _zone_name(column.dt.tz)
    return times


def one_time(cell: Any, zone: str | None) -> Times | None:
    """What ``to_times`` makes of a column of one number or datetime; None for anything else."""
    if isinstance(cell, int | float | np.number) and not isinstance(cell, np.timedelta64):
        is_exact = not isinstance(cell, np.complexfloating) and -(2**53) < cell < 2**53
        return Times(np.array([[cell, cell]], dtype=np.float64), "number") if is_exact else None
    if type(cell) not in (pd.Timestamp, datetime) or (cell.tzinfo is not None and zone is None):
        return None
    stamp = cell if type(cell) is pd.Timestamp else pd.Timestamp(cell)
    instant = stamp.asm8.astype("M8[us]").view(np.int64)
    if stamp.tzinfo is None:
        return Times(np.array([[instant, instant]], dtype=np.float64), "datetime")
    wall = instant + round(1e6 * stamp.tz_convert(zone).utcoffset().total_seconds())
    return Times(np.array([[instant, wall]], dtype=np.float64), "zoned datetime", zone)


def _zone_name(zone: tzinfo) -> str | None:
    """A name that pandas takes back, since a saved model holds plain objects only."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return str(timezone(offset))
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def microseconds(column: pd.Series) -> Floats:
    values = column.to_numpy().astype(f"{column.dtype.kind}8[us]")
    return np.where(np.isnat(values), np.nan, values.view(np.int64))
