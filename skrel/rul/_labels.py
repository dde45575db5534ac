"""What ``y`` says: each row's remaining life, and when each unit failed or will."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.typing import Bools, Floats
from skrel._panel import Grid, Panel, life_at_rows

#: A label may put failure at most this many times the longest history ahead.
MAX_LIFE_RATIO = 100


@dataclass
class Lives:
    """All in steps."""

    #: By unit, the age at failure, or a lower bound where it is not ``known``.
    age: Floats
    known: Bools
    #: ``max_rul``, or the level at which ``y`` was already capped.
    cap: float
    #: By step of the grid, labels that are no countdown and must be learned as they are.
    given: Floats | None
    #: By unit, whether it was first seen in mid-life, so that its age counts from then.
    midlife: Bools

    @property
    def whole(self) -> Bools:
        """The units that show what a life is like: known ones, and seen from new if any were."""
        return self.known & ~self.midlife if (self.known & ~self.midlife).any() else self.known

    @classmethod
    def of(cls, panel: Panel, grid: Grid, y: Any, cap: float, midlife: Bools) -> "Lives":
        step, first = panel.clock.life_per_step, grid.offsets[:-1]
        labels = np.full(len(grid.values), np.nan)
        labels[grid.rows] = life_at_rows(panel, y) / step
        if np.isnan(labels).all():
            raise ValueError(
                "y is NaN on every row, so no unit has failed and there is no life to learn from."
            )
        _drop_placeholder(labels, grid, step)
        top = np.nanmax(labels)
        plateau = np.add.reduceat(labels == top, first).max() > 1
        ends = grid.ages + labels
        exact = np.where(plateau & (labels == top), np.nan, ends)
        earliest, latest = np.fmin.reduceat(exact, first), np.fmax.reduceat(ends, first)
        known = ~np.isnan(earliest)
        wrong = np.flatnonzero(latest - earliest > 1 + 1e-3 * latest)
        if wrong.size or not known.any():
            unit = grid.units[wrong[0] if wrong.size else np.argmax(~np.isnan(latest))]
            warnings.warn(
                f"y does not fall with time as a remaining life does"
                f"{'' if unit is None else f', first in unit {unit!r}'}: it should drop by "
                f"{step:g} at each step. Check that y is in the row order of X and in the unit of "
                "its time. It is learned as it is, without simulated units.",
                UserWarning,
                stacklevel=3,
            )
            last_age = grid.lengths - 1.0
            age = np.clip(np.fmin.reduceat(ends, first), last_age, 3 * last_age)
            return cls(np.fmax(age, last_age), ~np.isnan(latest), cap / step, labels, midlife)

        age = np.fmax(np.where(known, earliest, latest), grid.lengths - 1)
        if age.max() > MAX_LIFE_RATIO * grid.lengths.max():
            raise ValueError(
                f"y puts the failure of unit {grid.units[age.argmax()]!r} at an age of "
                f"{age.max():.3g} steps, over {MAX_LIFE_RATIO} times the longest history. Use NaN, "
                "not a large number, for units that are still running."
            )
        return cls(age, known, min(cap / step, top if plateau else np.inf), None, midlife)


def _drop_placeholder(labels: Floats, grid: Grid, step: float) -> None:
    """Makes NaN of a constant top label that no unit counts down from, as it would from a cap."""
    top, first = np.nanmax(labels), grid.offsets[:-1]
    at_top, below = labels == top, labels < top
    counts = np.add.reduceat(at_top, first)
    if counts.max() < 2 or not below.any() or (np.add.reduceat(below, first) * counts).any():
        return
    if labels[below].max() < top - 1:
        warnings.warn(
            f"y stays at {top * step:g} in {np.count_nonzero(counts)} unit(s), such as "
            f"{grid.units[counts.argmax()]!r}, and no unit counts down from there, so they are "
            "taken to be still running. Use NaN, not a large number, to say so.",
            UserWarning,
            stacklevel=4,
        )
        labels[at_top] = np.nan
