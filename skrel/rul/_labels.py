"""What ``y`` and the thresholds say of when each unit failed, or how long it has lasted."""

from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Array, Bools, Floats
from skrel._core.warning import warn
from skrel.rul._histories import Histories

#: A label may put failure at most this many times the longest history ahead.
MAX_LIFE_RATIO = 100
#: Labels and ages that differ by less than this share of a step are the same, but for rounding.
SLACK = 1e-6


@dataclass
class Lives:
    """In ticks."""

    #: By unit, the age at failure, or a lower bound where it has not ``failed``.
    age: Floats
    failed: Bools
    #: The level at which ``y`` was already capped, or infinity.
    plateau: float = np.inf
    #: By row, labels that are no countdown and must be learned as they are.
    given: Floats | None = None

    @classmethod
    def of(cls, histories: Histories, labels: Floats, units: Array, tick_size: float) -> "Lives":
        """``labels`` are by row, and a tick is ``tick_size`` in the unit of ``y``."""
        first, last_age = histories.offsets[:-1], histories.ages[histories.last_rows]
        if np.isnan(labels).all():
            return cls(last_age, np.zeros(len(units), dtype=bool))
        labels = _without_placeholder(labels, histories, units, tick_size)
        top = np.nanmax(labels)
        has_plateau = np.add.reduceat(labels == top, first).max() > 1
        ends = histories.ages + labels
        exact = np.where(has_plateau & (labels == top), np.nan, ends)
        earliest, latest = np.fmin.reduceat(exact, first), np.fmax.reduceat(ends, first)
        failed = ~np.isnan(earliest)
        wrong = np.flatnonzero(latest - earliest > 1 + SLACK + 1e-3 * latest)
        if wrong.size or not failed.any():
            unit = units[wrong[0] if wrong.size else np.argmax(~np.isnan(latest))]
            warn(
                f"y does not fall with time as a remaining life does"
                f"{'' if unit is None else f', first in unit {unit!r}'}: it should drop by "
                f"{tick_size:g} from one row to the next at the usual spacing. Check that y is in "
                "the row order of X and in the unit of its time. It is learned as it is, without "
                "simulated units."
            )
            age = np.clip(np.fmin.reduceat(ends, first), last_age, 3 * last_age)
            return cls(np.fmax(age, last_age), ~np.isnan(latest), given=labels)

        age = np.fmax(np.where(failed, earliest, latest), last_age)
        if last_age.any() and age.max() > MAX_LIFE_RATIO * (last_age.max() + 1):
            raise ValueError(
                f"y puts the failure of unit {units[age.argmax()]!r} at an age of "
                f"{age.max() * tick_size:.3g}, over {MAX_LIFE_RATIO} times the longest history. "
                "Use NaN, not a large number, for units that are still running."
            )
        return cls(age, failed, top if has_plateau else np.inf)

    def are_whole(self, histories: Histories, tick: float) -> bool:
        """Whether every row and every failure falls on a whole step."""
        steps = tick * np.concatenate([histories.ages, self.age[self.failed]])
        on_steps = np.abs(steps - np.round(steps)).max() < SLACK and steps.max() < 2**40
        return bool(on_steps and self.given is None and self.failed.any())


def _without_placeholder(
    labels: Floats, histories: Histories, units: Array, tick_size: float
) -> Floats:
    """Makes NaN of a constant top label that no unit counts down from, as it would from a cap."""
    top, first = np.nanmax(labels), histories.offsets[:-1]
    at_top, below = labels == top, labels < top
    counts = np.add.reduceat(at_top, first)
    if counts.max() < 2 or not below.any() or (np.add.reduceat(below, first) * counts).any():
        return labels
    if labels[below].max() >= top - 1:
        return labels
    warn(
        f"y stays at {top * tick_size:g} in {np.count_nonzero(counts)} unit(s), such as "
        f"{units[counts.argmax()]!r}, and no unit counts down from there, so they are taken to be "
        "still running. Use NaN, not a large number, to say so."
    )
    return np.where(at_top, np.nan, labels)
