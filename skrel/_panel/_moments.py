"""One time that the user names, such as a cut-off, as a stamp like those of a table."""

from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from skrel._core.typing import Floats
from skrel._panel._frames import Table, make_table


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
