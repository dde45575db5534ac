"""Times that the user gives outside a table: horizons, ages and cut-offs."""

from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from skrel._core.checks import check_vector
from skrel._core.typing import Floats
from skrel._panel._clock import Clock, parse_step
from skrel._panel._frames import Table, make_table

_SPAN_TYPES = (timedelta, np.timedelta64, pd.offsets.BaseOffset)


def read_spans(spans: Any, name: str, clock: Clock) -> Floats:
    """Numbers as they are, and lengths of time in steps."""
    cells = np.atleast_1d(_as_array(spans))
    if cells.dtype.kind == "M":
        raise ValueError(f"{name} must be lengths of time, not dates. Subtract the present date.")
    if cells.ndim != 1 or cells.dtype.kind in "fiub" or not any(map(_is_span, cells)):
        return check_vector(spans, name)
    require_calendar(clock, name)
    return check_vector([_steps(c, name, clock) if _is_span(c) else c for c in cells], name)


def read_moment(value: Any, kind: str, zone: str | None, name: str) -> Floats:
    """``kind`` and ``zone`` are those of the table's times. Text must put the year first."""
    if "datetime" in kind and isinstance(value, str | date | np.datetime64):
        try:
            value = pd.Timestamp(datetime.fromisoformat(value) if isinstance(value, str) else value)
        except ValueError:
            raise ValueError(f"{name} must read like '2024-12-31'; got {value!r}.") from None
        if value.tz is None and zone is not None:
            value = value.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    given = Table(make_table({name: [value]}, []))
    given.zone = zone
    moment = given.times(0)
    if moment.kind != kind or not np.isfinite(moment.stamps).all():
        raise ValueError(f"{name} must be a time of type {kind}, like the rows'; got {value!r}.")
    return moment.stamps[0]


def require_calendar(clock: Clock, name: str) -> None:
    if clock.kind == "number":
        raise ValueError(
            f"{name} holds lengths of time (timedeltas), but the model has no dated time column, "
            f"so it does not know how long a step is. Give {name} as numbers, in the unit of the "
            "time column or else in rows, or fit on dates."
        )


def _as_array(spans: Any) -> Any:
    # NumPy would give the numbers in a mixed list the unit of their neighbours.
    return np.array(spans, dtype=object) if isinstance(spans, list | tuple) else np.asarray(spans)


def _is_span(cell: Any) -> bool:
    return isinstance(cell, _SPAN_TYPES) or (isinstance(cell, str) and cell[-1:].isalpha())


def _steps(span: Any, name: str, clock: Clock) -> float:
    try:
        unit, size = parse_step(span)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be numbers or lengths of time, such as pd.Timedelta('30D') or "
            f"pd.DateOffset(months=3); got {span!r}."
        ) from None
    return clock.steps_in(size, unit)
