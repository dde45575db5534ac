"""Learns the time step of a table, and counts the steps between two times."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skrel._core.checks import check_number
from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Bools, Floats, Ints

DAY = 86_400e6  # microseconds
_INSTANT, _WALL = 0, 1
#: In microseconds: five business days to the week, and the Gregorian calendar's mean month.
_MEAN_LENGTH = {"tick": 1.0, "day": DAY, "business day": DAY * 1.4, "month": DAY * 30.436875}


@dataclass
class Times:
    """A time column. Each stamp is a pair: the instant, and what the wall clock showed."""

    stamps: Floats
    kind: str
    zone: str | None = None

    @classmethod
    def of(cls, instants: Array, kind: str, wall: Array | None = None) -> "Times":
        pairs = np.column_stack([instants, instants if wall is None else wall])
        return cls(pairs.astype(np.float64, copy=False), kind)


@saved_as("panel.clock")
@dataclass
class Clock:
    """A step of ``size`` in some ``unit``: "tick", "day", "business day" or "month".

    A tick is 1 for numbers, one period for periods, and a microsecond otherwise.
    """

    kind: str = "number"
    unit: str = "tick"
    size: float = 1.0

    @classmethod
    def learn(cls, kind: str, earlier: Floats, later: Floats) -> "Clock":
        """The step that best explains these pairs of successive stamps."""
        if len(earlier) == 0:
            return cls(kind, "day") if "datetime" in kind else cls(kind)
        if "datetime" in kind:
            # Calendar arithmetic is slow, and the first pair rules out months in most tables.
            if not np.isnan(_months(earlier[:1], later[:1])[0]):
                months = _months(earlier, later)
                if not np.isnan(months).any():
                    return cls(kind, "month", _common_step(months))
            days = _days(earlier, later)
            whole = days[days == np.round(days)]
            if 2 * len(whole) > len(days):
                size = _common_step(whole)
                business = _business_days(earlier, later)
                if size == 1 and _skips_weekends(days, business):
                    return cls(kind, "business day")
                return cls(kind, "day", size)
        return cls(kind, "tick", _common_step(later[:, _INSTANT] - earlier[:, _INSTANT]))

    @classmethod
    def from_step(cls, kind: str, step: Any) -> "Clock":
        """The clock for a ``time_step`` that the user gave."""
        if kind == "number" or kind.startswith("period"):
            return cls(kind, "tick", check_number(step, "time_step", 0, strict=True))
        try:
            unit, size = parse_step(step)
        except (TypeError, ValueError):
            unit, size = "", 0.0
        if not size > 0 or (kind == "timedelta" and unit != "tick"):
            raise ValueError(
                "For dates and durations, time_step must be a positive pd.Timedelta or a frequency "
                f"such as '15min', 'D', 'B' or 'MS'; got {step!r}."
            )
        if unit == "tick" and size % DAY == 0 and kind != "timedelta":
            return cls(kind, "day", size / DAY)
        return cls(kind, unit, size)

    @property
    def step(self) -> Any:
        """The step as a number or a pandas object."""
        if self.unit == "month":
            return pd.DateOffset(months=int(self.size))
        if self.unit == "business day":
            return pd.offsets.BusinessDay(int(self.size))
        if self.unit == "day":
            return pd.Timedelta(days=self.size)
        if "datetime" in self.kind or self.kind == "timedelta":
            return pd.Timedelta(microseconds=self.size)
        return int(self.size) if self.size.is_integer() else self.size

    @property
    def life_per_step(self) -> float:
        """Life is in the unit of a numeric time, and in steps otherwise."""
        return self.size if self.kind == "number" else 1.0

    def steps_between(self, earlier: Floats, later: Floats) -> Floats:
        """Steps from each stamp to its partner: a whole number if and only if on the grid."""
        elapsed = later[:, _INSTANT] - earlier[:, _INSTANT]
        if self.unit == "tick":
            steps = elapsed / self.size
            # Fractional times are often stored rounded, or in single precision.
            slack: Any = 1e-9 if self.size.is_integer() else 5e-3
            if self.kind == "number":
                slack = slack + 2 * np.spacing(np.abs(later[:, _INSTANT])) / self.size
            whole = np.round(steps)
            return np.where((np.abs(steps - whole) <= slack) & (whole != 0), whole, steps)
        steps = _COUNTERS[self.unit](earlier, later) / self.size
        rough = elapsed / (_MEAN_LENGTH[self.unit] * self.size)
        return np.where(np.isnan(steps), np.nextafter(rough, np.inf), steps)

    def steps_in(self, length: Any, unit: str = "tick") -> Any:
        """Steps in a length of microseconds, or of another unit, that starts at no given date.

        Between units, a week has five business days and a month has its mean length.
        """
        own, size = self.unit, self.size
        if self.kind.startswith("period"):
            own, each = parse_step(pd.Period("2000-01-03", self.kind[7:-1]).freq)
            size *= each
        if own == unit:
            return length / size
        return length * _MEAN_LENGTH[unit] / (size * _MEAN_LENGTH[own])

    def steps_after(self, stamps: Floats, microseconds: Floats) -> Floats:
        """Steps in lengths of time that start at these stamps, by the calendar; NaN stays NaN."""
        steps = self.steps_in(microseconds)
        if self.unit in ("business day", "month"):
            rows = np.flatnonzero(microseconds > 0)
            steps[rows] = self.steps_between(stamps[rows], stamps[rows] + microseconds[rows, None])
        return steps

    def times_at(self, ticks: Ints) -> Any:
        """Times on this grid, from an arbitrary origin, for simulated tables."""
        if self.kind in ("number", "timedelta"):
            return (ticks + 1) * self.step
        if self.kind.startswith("period"):
            return pd.PeriodIndex.from_ordinals(ticks * self.step, freq=self.kind[7:-1])
        zone = "UTC" if self.kind == "zoned datetime" else None
        periods = int(ticks.max()) + 1
        grid = pd.date_range("2001-01-01", periods=periods, freq=self.step, tz=zone, unit="us")
        return grid[ticks]


def _common_step(gaps: Floats) -> float:
    """The smallest gap that is common, so that one stray time cannot halve the step."""
    ordered = np.sort(gaps)
    starts = np.flatnonzero(np.r_[True, ordered[1:] > ordered[:-1] * 1.005])
    counts = np.diff(np.r_[starts, len(ordered)])
    first = int(np.argmax(counts >= 0.2 * counts.max()))
    group = ordered[starts[first] : starts[first] + counts[first]]
    if (gaps != np.round(gaps)).any():
        steps = np.round(gaps / group.mean())
        near = np.abs(gaps / group.mean() - steps) < 0.01
        return float(f"{gaps[near].sum() / steps[near].sum():.12g}")
    if counts.max() < 0.5 * len(gaps) and ordered[-1] < 2**53:
        # Irregular visits on a finer grid, such as every 5 to 20 cycles.
        divisor = float(np.gcd.reduce(gaps.astype(np.int64)))
        if np.median(gaps) <= 50 * divisor:
            return divisor
    return float(group[len(group) // 2])


def parse_step(step: Any) -> tuple[str, float]:
    """A length of time as a unit and a count of it. Ticks are microseconds."""
    if isinstance(step, np.timedelta64):
        if np.isnat(step) or np.datetime_data(step.dtype)[0] == "generic":
            raise ValueError("no length")
        if np.datetime_data(step.dtype)[0] in "YM":
            return "month", float(step / np.timedelta64(1, "M"))
        return "tick", float(step / np.timedelta64(1, "us"))
    if isinstance(step, Real):
        raise TypeError("a bare number has no unit")
    if isinstance(step, str) and " " in step:  # such as "3 days"
        step = pd.Timedelta(str(step))
    offset = pd.tseries.frequencies.to_offset(step)
    name = type(offset).__name__
    if name == "DateOffset" and set(offset.kwds) <= {"months", "years"}:
        months = offset.kwds.get("months", 0) + 12 * offset.kwds.get("years", 0)
        return "month", float(offset.n * months)
    if name == "DateOffset":
        return "tick", offset.n * pd.Timedelta(**offset.kwds) / pd.Timedelta(microseconds=1)
    if name == "BusinessDay":
        return "business day", float(offset.n)
    for word, months in (("Month", 1), ("Quarter", 3), ("Year", 12)):
        if name.removeprefix("Business").removeprefix("B").startswith(word):
            return "month", float(offset.n * months)
    return "tick", offset.n * 7 * DAY if name == "Week" else offset.nanos / 1e3


def _days(earlier: Floats, later: Floats) -> Floats:
    """Days by the wall clock where that is whole, else in 24 hours."""
    days = (later - earlier) / DAY
    wall = days[:, _WALL]
    return np.where((wall == np.round(wall)) & (wall != 0), wall, days[:, _INSTANT])


def _dates(stamps: Floats) -> Array:
    return np.floor(stamps[:, _WALL] / DAY).astype(np.int64).astype("M8[D]")


def _business_days(earlier: Floats, later: Floats) -> Floats:
    start, stop, days = _dates(earlier), _dates(later), _days(earlier, later)
    valid = np.is_busday(start) & np.is_busday(stop) & (days == np.round(days))
    return np.where(valid, np.busday_count(start, stop), np.nan)


def _skips_weekends(days: Floats, business: Floats) -> bool:
    """No row on a weekend, and at least one weekend passed."""
    whole = days == np.round(days)
    return bool(not np.isnan(business[whole]).any() and (business[whole] < days[whole]).any())


def _months(earlier: Floats, later: Floats) -> Floats:
    (start, day_a, anchors_a), (stop, day_b, anchors_b) = map(_place_in_month, (earlier, later))
    clipped = (anchors_a[0] & (day_b > day_a)) | (anchors_b[0] & (day_a > day_b))
    same_place = (day_a == day_b) | clipped | (anchors_a & anchors_b).any(axis=0)
    days = _days(earlier, later)
    valid = same_place & (days == np.round(days)) & (stop != start)
    return np.where(valid, (stop - start).astype(np.float64), np.nan)


def _place_in_month(stamps: Floats) -> tuple[Array, Array, Bools]:
    """The month, the day in it, and whether that is its last, last working or first working day."""
    dates = _dates(stamps)
    months = dates.astype("M8[M]")
    first = months.astype("M8[D]")
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    anchors = [last, np.busday_offset(last, 0, "backward"), np.busday_offset(first, 0, "forward")]
    return months, dates - first, dates == np.array(anchors)


_COUNTERS = {"day": _days, "business day": _business_days, "month": _months}
