"""Plays a replacement rule over past histories.

A decision is taken at a unit's first row at or after each multiple of the interval. An order
takes effect a lead time later, and only if the unit has not failed by then.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.typing import Bools, Floats, Ints, TableLike
from skrel._life_methods import life_cap
from skrel._panel import Panel, follow_up, schema_of
from skrel.maintenance._costs import (
    FIXED_AGE,
    FORESIGHT,
    POLICY,
    RUN_TO_FAILURE,
    CostRate,
    Costs,
    Cycles,
    cheapest_age,
)
from skrel.maintenance._fleet import first_ages, flag_at

#: In intervals: times this close are equal, despite rounding.
ROUNDING = 1e-9
#: If a decision falls after a unit's last row, nobody knows what a rule would have done. The
#: failure still counts against it within this many gaps between rows, at this quantile of gaps.
MISSED_ROWS, LONG_GAP = 2, 0.99


@dataclass
class Histories:
    """The units' lives, and the rows at which an order would still have come in time."""

    panel: Panel
    interval: float
    lead_time: float
    #: By unit: the age at failure or at the end of watching, and which it is.
    end: Floats
    failed: Bools
    #: By unit, whether it failed while its readings went on, so that a rule had its chance.
    failed_in_view: Bools
    from_new: Bools
    #: By such a row, in order of unit and age: its place in the caller's table, unit and age.
    rows: Ints
    unit: Ints
    age: Floats
    #: The indices among those rows of the ones at which a decision is taken.
    decisions: Ints

    @classmethod
    def read(
        cls, estimator: Any, X: TableLike, y: Any, interval: float, lead_time: float
    ) -> "Histories":
        panel, slack = schema_of(estimator).read(X), ROUNDING * interval
        left, failed = follow_up(estimator, X, y)
        left, failed = left[panel.order], failed[panel.order]
        starts, unit = panel.offsets[:-1], np.repeat(np.arange(len(panel.units)), panel.lengths)
        end = first_ages(estimator, panel) + left[starts]
        # A repairable unit's record goes on after its first failure, or after a hole in it.
        restarts = np.cumsum(np.diff(left, prepend=np.inf) > slack)
        first_life = restarts == restarts[starts][unit]
        age, last_left = (
            end[unit] - left,
            np.minimum.reduceat(np.where(first_life, left, np.inf), starts),
        )
        failed = failed[starts] & (last_left < life_cap(estimator))
        gaps = np.diff(age)[(np.diff(unit) == 0) & first_life[1:]]
        silence = MISSED_ROWS * np.quantile(gaps, LONG_GAP, method="higher") if gaps.size else 0
        next_due = (np.floor((end - last_left) / interval + ROUNDING) + 1) * interval
        in_view = (last_left <= silence + slack) | (end <= next_due + lead_time + slack)

        in_time = first_life & (left > lead_time + np.where(failed[unit], slack, -slack))
        unit, age = unit[in_time], age[in_time]
        due = np.floor(age / interval + ROUNDING)
        due_before = np.where(np.diff(unit, prepend=-1) > 0, 0, np.roll(due, 1))
        return cls(
            panel,
            interval,
            lead_time,
            end,
            failed,
            failed & in_view,
            ~flag_at(estimator, "midlife_col", panel, panel.order[starts]),
            panel.order[in_time],
            unit,
            age,
            np.flatnonzero(due > due_before),
        )

    @property
    def usual_wait(self) -> float:
        """The time from one decision to the next, which sparse rows make longer than planned."""
        unit, age = self.unit[self.decisions], self.age[self.decisions]
        waits = np.diff(age)[np.diff(unit) == 0]
        usual = float(np.median(waits)) if waits.size else 0
        return usual if usual > self.interval * (1 + ROUNDING) else self.interval

    @property
    def last_chance(self) -> Floats:
        """By unit, the age at its last row in time for an order, or minus infinity."""
        latest = np.full(len(self.end), -np.inf)
        np.maximum.at(latest, self.unit, self.age)
        return latest

    @property
    def end_in_view(self) -> Floats:
        """By unit, the age up to which it is known what a rule would have done."""
        stopped = np.minimum(self.end, self.last_chance.clip(0) + self.lead_time)
        return np.where(self.failed & ~self.failed_in_view, stopped, self.end)

    def replay(self, replaces: Bools) -> Cycles:
        """Each unit's cycle under a rule, given whether it says to replace at the caller's rows."""
        orders = self.decisions[replaces[self.rows[self.decisions]]]
        replaced_at = np.full(len(self.end), np.inf)
        np.minimum.at(replaced_at, self.unit[orders], self.age[orders] + self.lead_time)
        replaced = np.isfinite(replaced_at)
        length = np.where(replaced, replaced_at, self.end_in_view)
        return Cycles(length, self.failed_in_view & ~replaced, replaced)

    def at_age(self, age: float | Floats) -> Cycles:
        """Each unit's cycle if it is replaced at an age, which needs no readings."""
        replaced = age < self.end + np.where(self.failed, -ROUNDING, ROUNDING) * self.interval
        return Cycles(np.where(replaced, age, self.end), self.failed & ~replaced, replaced)

    @property
    def last_planned_age(self) -> Floats:
        """By unit, the last multiple of the interval before its end."""
        return (np.ceil(self.end / self.interval - ROUNDING) - 1) * self.interval

    def with_foresight(self) -> Cycles:
        """Each unit is replaced as late as a rule or a fixed age could have done it."""
        latest = self.last_planned_age
        ordered_for = self.age[self.decisions] + self.lead_time
        np.maximum.at(latest, self.unit[self.decisions], ordered_for)
        return self.at_age(np.where(self.failed & (latest > 0), latest, np.inf))

    @property
    def counted(self) -> Bools:
        """The units that are priced. One first seen in mid-life would pass for a short life."""
        return self.from_new if (self.from_new & self.failed).any() else np.ones_like(self.failed)

    def best_age(self, costs: Costs) -> float:
        """The cost falls with age between failures, so the best age comes just before one."""
        candidates = self.last_planned_age[self.counted & self.failed]
        return cheapest_age(self.at_age(np.inf)[self.counted], candidates, costs)

    def ways(self, replaces: Bools, fixed_age: float, costs: Costs) -> dict[str, Cycles]:
        """The counted units' cycles under a rule and its rivals; nothing if none has failed."""
        if not self.failed.any():
            return {}
        ways = {
            POLICY: self.replay(replaces)[self.counted],
            RUN_TO_FAILURE: self.at_age(np.inf)[self.counted],
            FIXED_AGE: self.at_age(fixed_age)[self.counted],
            FORESIGHT: self.with_foresight()[self.counted],
        }
        # Where a failure costs little more than a replacement, foresight lets it happen.
        ways[FORESIGHT] = min(
            ways[FORESIGHT],
            ways[RUN_TO_FAILURE],
            key=lambda way: CostRate(way, costs).estimate().rate,
        )
        return ways
