"""A table's time step, and the count of steps between two times."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skrel._core.checks import check_number
from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Floats, Ints
from skrel._panel import _calendar as calendar
from skrel._panel._calendar import DAY, INSTANT, MEAN_LENGTH, WALL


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
    #: Whether the user chose the step.
    given: bool = False
    #: Whether times off the grid follow a plant's calendar, in which shifts keep to the wall clock
    #: and weekends take no business time, and may snap. Format 1 knew none of that.
    follows_plant: bool = True

    @classmethod
    def of_length(cls, kind: str, microseconds: float) -> "Clock":
        if microseconds % DAY == 0 and kind != "timedelta":
            return cls(kind, "day", microseconds / DAY)
        return cls(kind, "tick", microseconds)

    @classmethod
    def from_step(cls, kind: str, step: Any) -> "Clock":
        """The clock for a ``time_step`` that the user gave."""
        if kind == "number" or kind.startswith("period"):
            return cls(kind, "tick", check_number(step, "time_step", 0, strict=True), given=True)
        try:
            unit, size = parse_step(step)
        except (TypeError, ValueError):
            unit, size = "", 0.0
        if not size > 0 or (kind == "timedelta" and unit != "tick"):
            raise ValueError(
                "For dates and durations, time_step must be a positive pd.Timedelta or a frequency "
                f"such as '15min', 'D', 'B' or 'MS'; got {step!r}."
            )
        clock = cls.of_length(kind, size) if unit == "tick" else cls(kind, unit, size)
        return replace(clock, given=True)

    @property
    def snaps(self) -> bool:
        """Whether a grid takes rows at any time. A day of overtime must not stop a plant's."""
        return self.follows_plant and (self.given or self.unit == "business day")

    @property
    def frequency(self) -> Any:
        """The step as a user would write it for ``time_step``."""
        if self.unit != "tick":
            return f"{self.size:g}" + {"day": "D", "business day": "B", "month": "MS"}[self.unit]
        return (
            pd.tseries.frequencies.to_offset(self.step).freqstr
            if "time" in self.kind
            else self.step
        )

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
        """Steps from each stamp to its partner: a whole number if on the grid."""
        elapsed = later[:, INSTANT] - earlier[:, INSTANT]
        if self.unit == "tick":
            return self._ticks(elapsed, earlier, later)
        steps = calendar.COUNTERS[self.unit](earlier, later) / self.size
        off_grid = np.isnan(steps)
        if not off_grid.any():
            return steps
        if self.unit == "business day" and self.follows_plant:
            return np.where(off_grid, calendar.working_days(earlier, later) / self.size, steps)
        rough = elapsed / (MEAN_LENGTH[self.unit] * self.size)
        return np.where(off_grid, np.nextafter(rough, np.inf), steps)

    def nearest_steps(self, origins: Floats, stamps: Floats) -> Floats:
        """The whole step nearest to each stamp. In business days, a weekend goes with Friday."""
        if self.unit == "business day":
            origins, stamps = (
                times - DAY * calendar.days_past_friday(times)[:, None]
                for times in (origins, stamps)
            )
        return np.floor(self.steps_between(origins, stamps) + 0.5)

    def _ticks(self, elapsed: Floats, earlier: Floats, later: Floats) -> Floats:
        steps = elapsed / self.size
        whole = np.round(steps)
        if (steps == whole).all():
            return steps
        # Fractional times are often stored rounded, or in single precision.
        slack: Any = 1e-9 if self.size.is_integer() else 5e-3
        if self.kind == "number":
            slack = slack + 2 * np.spacing(np.abs(later[:, INSTANT])) / self.size
        steps = np.where((np.abs(steps - whole) <= slack) & (whole != 0), whole, steps)
        if self.kind == "zoned datetime" and self.follows_plant:
            shifts = (later[:, WALL] - earlier[:, WALL]) / self.size
            return np.where((steps != whole) & (shifts % 1 == 0) & (shifts > 0), shifts, steps)
        return steps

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
        return length * MEAN_LENGTH[unit] / (size * MEAN_LENGTH[own])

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
            return (ticks + 1) * (
                self.step if self.kind != "number" or self.size < 2**31 else self.size
            )
        if self.kind.startswith("period"):
            return pd.PeriodIndex.from_ordinals(ticks * self.step, freq=self.kind[7:-1])
        zone = "UTC" if self.kind == "zoned datetime" else None
        periods = int(ticks.max()) + 1
        grid = pd.date_range("2001-01-01", periods=periods, freq=self.step, tz=zone, unit="us")
        return grid[ticks]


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
