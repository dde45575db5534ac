"""Reads and checks what is known of each subject's life."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_floats, check_sample_weight
from skrel._core.typing import Bools, Floats

#: Sorting this many rows takes about a millisecond.
MAX_MERGED_ROWS = 1000


@dataclass
class Lifetimes:
    """Each subject was watched from age ``entry`` to age ``exit``, and counts ``weight`` times."""

    entry: Floats
    exit: Floats
    failed: Bools
    weight: Floats

    def take(self, rows: Bools) -> "Lifetimes":
        return Lifetimes(self.entry[rows], self.exit[rows], self.failed[rows], self.weight[rows])

    def failure_ages(self) -> tuple[Floats, Floats]:
        """The distinct ages at failure, and how many failed at each."""
        ages, which = np.unique(self.exit[self.failed], return_inverse=True)
        return ages, np.bincount(which, self.weight[self.failed], len(ages)).astype(np.float64)

    def with_ties_spread(self) -> "Lifetimes":
        """Takes tied failures to have come over the stretch that was rounded up to their age.

        They are moved to their mean age under the constant hazard that explains them, which gives
        Kaplan-Meier's drop. Counting them as alive to the end would understate that hazard.
        """
        ages, counts = self.failure_ages()
        if not (counts > 1).any():
            return self

        def count_before(ends: Floats) -> Any:
            places = np.searchsorted(ages, ends, side="right")
            return np.cumsum(np.bincount(places, self.weight, len(ages) + 1))[:-1]

        at_risk = np.maximum(count_before(self.entry) - count_before(self.exit), counts)
        lost = np.maximum(counts / (at_risk + 1), 1e-4)
        early = (1 / lost + 1 / np.log1p(-lost)) * (1 - 1 / np.maximum(counts, 1))
        moved, own = self.exit.copy(), self.exit[self.failed]
        at, watched = np.searchsorted(ages, own), own - self.entry[self.failed]
        moved[self.failed] -= early[at] * np.minimum(rounding_widths(ages, counts)[at], watched)
        return replace(self, exit=moved)


def rounding_widths(ages: Floats, counts: Floats) -> Floats:
    """How far before each tied age its failures may have come; 0 where there is no tie.

    That is back to the age before, unless the age after is nearer. Past the last, the steps are
    taken to have doubled, as those of an inspection plan may.
    """
    steps = np.diff(ages, prepend=0.0)
    return np.where(counts > 1, np.minimum(steps, np.r_[steps[1:], 2 * steps[-2:][0]]), 0.0)


def merge_equal_rows(X: Floats, lives: Lifetimes) -> tuple[Floats, Lifetimes]:
    """Drops rows without weight and, in a small table, sorts the rest and merges equal ones.

    A few rows may leave the likelihood without a maximum. Where the search then ends should not
    depend on their order, or on whether they were weighted or repeated.
    """
    if not (counted := lives.weight > 0).all():
        X, lives = X[counted], lives.take(counted)
    if len(X) > MAX_MERGED_ROWS:
        return X, lives
    cells = np.c_[lives.entry, lives.exit, lives.failed, X]
    rows, copies = np.unique(cells, axis=0, return_inverse=True)
    entry, exit, failed = np.ascontiguousarray(rows[:, :3].T)
    weight = np.bincount(copies.ravel(), lives.weight).astype(np.float64)
    return np.ascontiguousarray(rows[:, 3:]), Lifetimes(entry, exit, failed == 1, weight)


def read_lifetimes(y: Any, n_rows: int, sample_weight: ArrayLike | None = None) -> Lifetimes:
    """From (time, event) or (entry, exit, event), as columns or as a structured array."""
    if y is None:
        raise ValueError(
            "PiecewiseExponentialHazard requires y to be passed, but the target y is None."
        )
    values = check_floats(_as_columns(y), "y")
    if values.shape not in ((n_rows, 2), (n_rows, 3)):
        raise ValueError(
            f"y must have a time and an event flag for each of the {n_rows} rows of X, as two "
            "columns, as three columns of entry, exit and event, or as a structured array; got "
            f"shape {values.shape}."
        )
    *entries, time, event = np.ascontiguousarray(values.T)
    entry = entries[0] if entries else np.zeros(n_rows)
    if (wrong := (event != 0) & (event != 1)).any():
        raise ValueError(
            f"The event flag in y must be 1 or 0, but row {wrong.argmax()} has "
            f"{event[wrong][0]:g}. Give the time first and the flag last."
        )
    if (wrong := time <= 0).any():
        raise ValueError(
            f"Times in y must be above 0, but row {wrong.argmax()} has {time[wrong][0]:g}. Drop "
            "it, or replace a 0 by half the resolution of the times."
        )
    if (wrong := (entry < 0) | (entry >= time)).any():
        raise ValueError(
            f"Each entry in y must be 0 or more and come before its exit, but row {wrong.argmax()} "
            f"enters at {entry[wrong][0]:g} and exits at {time[wrong][0]:g}. Give both as ages, "
            "and drop subjects that were never watched."
        )
    weight = check_sample_weight(sample_weight, n_rows)
    return Lifetimes(entry, time, event == 1, np.ones(n_rows) if weight is None else weight)


def _as_columns(y: Any) -> Any:
    """The fields of a structured array, with the event last. scikit-survival has it first."""
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if not fields or len(fields) not in (2, 3):
        return y
    timed = "time" in fields[0] or (len(fields) == 3 and np.isin(y[fields[-1]], (0, 1)).all())
    event_last = y.dtype[0].kind != "b" and (y.dtype[-1].kind == "b" or timed)
    return np.column_stack([y[f] for f in (fields if event_last else (*fields[1:], fields[0]))])


def read_ages(age: ArrayLike | None, n_rows: int) -> Floats:
    """An age for each row; None is new."""
    ages = check_floats(0.0 if age is None else age, "age")
    if ages.shape not in ((), (n_rows,)):
        raise ValueError(
            f"age must be one number, or one for each of the {n_rows} rows of X; got shape "
            f"{ages.shape}."
        )
    if (ages < 0).any():
        raise ValueError(f"age must be 0 or more; got {ages.min():g}.")
    return np.broadcast_to(ages, n_rows).copy()
