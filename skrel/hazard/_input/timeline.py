"""Places times among the periods."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from skrel._core.checks import check_number
from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Floats, Ints
from skrel._panel import DAY, Clock, Schema, Table, make_table

#: A time this close to a boundary, relative to its distance from the origin, lies on it.
SNAP = 1e-8
#: Days by which some whole months, such as February, can fall short of their mean length.
MONTH_SLACK = 3


@saved_as("hazard.timeline")
@dataclass
class Timeline:
    """Periods of ``steps`` steps of ``clock``, from the stamp ``origin``."""

    clock: Clock
    origin: Floats
    steps: float = 1.0

    @classmethod
    def learn(cls, schema: Schema, earliest: Floats, period: Any, origin: Any) -> "Timeline":
        """``earliest`` is the first stamp of the table that ``schema`` has learned."""
        row_clock, start_stop = schema.life_clock, schema.reserved["stop_col"] is not None
        kind = row_clock.kind
        counted = kind == "number" or kind.startswith("period")
        is_number = isinstance(period, Real) and not isinstance(period, np.timedelta64)
        if counted or (is_number and not start_stop):
            clock = Clock(kind) if counted else row_clock
            steps = check_number(period, "period", 0, strict=True)
        else:
            try:
                clock, steps = Clock.from_step(kind, period), 1.0
            except ValueError:
                raise ValueError(
                    "With these dates or durations, period must be a positive pd.Timedelta or a "
                    f"frequency such as '6h', '30D' or 'MS'; got {period!r}."
                ) from None
        if origin is None or schema.time_col is None:
            return cls(clock, earliest.copy(), steps)
        return cls(clock, _read_time(origin, "origin", schema)[0], steps)

    def set_life_clock(self, schema: Schema) -> None:
        """Makes a dated schema count horizons as lives are counted, whatever the rows' spacing."""
        if self.clock.kind != "number":
            schema.clock = self.clock

    def whole_months(self, horizons: Floats) -> Floats:
        """Where steps are months, lets 30 days be one and 90 days three, not just short of that.

        Such horizons may have become steps elsewhere, so they are told by being whole days.
        """
        if self.clock.unit != "month" and not self.clock.kind.startswith("period"):
            return horizons
        per_day = self.clock.steps_in(DAY)
        if per_day > 1 / 28:
            return horizons
        is_days = np.abs(horizons - np.round(horizons / per_day) * per_day) < SNAP
        return np.where(is_days, np.floor(horizons + MONTH_SLACK * per_day), horizons)

    def position_of(self, time: Any, name: str, schema: Schema) -> float:
        """Periods from the origin to the time that a parameter gives."""
        return float(self.positions(_read_time(time, name, schema))[0])

    @property
    def step(self) -> Any:
        """One period, as a number or a pandas object."""
        return self.clock.step * (int(self.steps) if self.steps.is_integer() else self.steps)

    def positions(self, stamps: Floats) -> Floats:
        """Periods since the origin: whole on a boundary."""
        size = self.clock.size * self.steps
        with np.errstate(over="ignore", invalid="ignore"):
            if self.clock.unit == "tick":
                positions = (stamps[:, 0] - self.origin[0]) / size
            else:
                positions = self._calendar_steps(stamps) / self.steps
            misses = np.abs(positions - np.round(positions))
            near = np.flatnonzero((misses > 0) & (misses < 0.01))
            slack = SNAP * np.maximum(np.abs(positions[near]), 1)
            if self.clock.kind == "number":
                slack += (_storage_error(stamps[near, 0]) + _storage_error(self.origin[:1])) / size
        snapped = near[misses[near] <= slack]
        positions[snapped] = np.round(positions[snapped])
        return positions

    def openings(self, periods: Ints) -> Array:
        """When these periods open, counted from 0, as numbers or dates that a plot takes."""
        kind, elapsed = self.clock.kind, periods * self.clock.size * self.steps
        if "datetime" not in kind:
            times = elapsed if kind.startswith("period") else self.origin[0] + elapsed
            times = times / (DAY if kind == "timedelta" else 1)
            is_whole = (times == np.round(times)) & (np.abs(times) < 2**53)
            return times.astype(np.int64) if is_whole.all() else times
        start = _dates(self.origin[1:])
        if self.clock.unit == "month":
            return _months_later(start, elapsed.astype(np.intp))
        if self.clock.unit == "business day":
            return np.busday_offset(start.astype("M8[D]"), elapsed.astype(np.intp), "forward")
        return _dates(self.origin[1] + elapsed * (DAY if self.clock.unit == "day" else 1))

    def _calendar_steps(self, stamps: Floats) -> Floats:
        """The clock's count where it is whole; between, a share of the day or month."""
        steps = self.clock.steps_between(np.broadcast_to(self.origin, stamps.shape), stamps)
        start, dates = _dates(self.origin[1:]), _dates(stamps[:, 1])
        if self.clock.unit == "month":
            months = (dates.astype("M8[M]") - start.astype("M8[M]")).astype(np.intp)
            months -= dates < _months_later(start, months)
            opening = _months_later(start, months)
            between = months + (dates - opening) / (_months_later(start, months + 1) - opening)
        elif self.clock.unit == "business day":
            day, days = start.astype("M8[D]"), dates.astype("M8[D]")
            between = np.busday_count(day, days) + _worked(stamps[:, 1]) - _worked(self.origin[1:])
        else:
            between = (stamps[:, 1] - self.origin[1]) / DAY
        return np.where(steps == np.round(steps), steps, between / self.clock.size)


def earliest_stamp(stamps: Floats) -> Floats:
    return stamps[stamps[:, 0].argmin()].copy()


def _read_time(time: Any, name: str, schema: Schema) -> Floats:
    if isinstance(time, str):
        raise ValueError(f"{name} must be a time, not text; try pd.Timestamp({time!r}).")
    table, kind = Table(make_table({name: [time]}, [])), schema.life_clock.kind
    table.zone = schema.zone
    given = table.times(0)
    if given.kind != kind or not np.isfinite(given.stamps).all():
        raise ValueError(f"{name} must be a time of type {kind}, as in X; got {time!r}.")
    return given.stamps


def _storage_error(times: Floats) -> Floats:
    """How far rounding may have moved each time: further if it fits single precision."""
    single = (times.astype(np.float32) == times) & (times != np.round(times))
    return np.abs(times) * np.where(single, 2.0**-23, 2.0**-52)


def _dates(microseconds: Floats) -> Array:
    return microseconds.astype(np.int64).astype("M8[us]")


def _worked(microseconds: Floats) -> Floats:
    return np.is_busday(_dates(microseconds).astype("M8[D]")) * (microseconds / DAY % 1)


def _months_later(start: Array, months: Ints) -> Array:
    """The same day and hour of a later month, or its last day if that month is too short."""
    month, day = start.astype("M8[M]"), start.astype("M8[D]")
    later = month + months * np.timedelta64(1, "M")
    same_day = later.astype("M8[D]") + (day - month.astype("M8[D]"))
    last_day = (later + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    return np.minimum(same_day, last_day) + (start - day)
