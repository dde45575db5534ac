"""Survival times cut into intervals, which are the rows of the filter."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skrel._core.checks import check_floats, check_integer
from skrel._core.typing import Bools, Floats
from skrel.ngss._families import Layout
from skrel.ngss._likelihood import Likelihood


def read_outcomes(y: Any, n_rows: int) -> tuple[Floats, Bools]:
    """Times and event flags from two columns, or from scikit-survival's structured array."""
    if y is None:
        raise ValueError(
            "PiecewiseExponentialHazard requires y to be passed, but the target y is None."
        )
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields and len(fields) == 2:
        time_first = y.dtype[0].kind != "b" and (y.dtype[1].kind == "b" or "time" in fields[0])
        y = np.column_stack([y[name] for name in (fields if time_first else fields[::-1])])
    values = check_floats(y, "y")
    if values.shape != (n_rows, 2):
        raise ValueError(
            f"y must have a time and an event flag for each of the {n_rows} rows of X, as two "
            f"columns or a structured array; got shape {values.shape}."
        )
    time, event = np.ascontiguousarray(values.T)
    if (wrong := (event != 0) & (event != 1)).any():
        raise ValueError(
            f"The event flag in y must be 1 or 0, but row {wrong.argmax()} has "
            f"{event[wrong][0]:g}. Give the time first and the flag second."
        )
    if (wrong := time <= 0).any():
        raise ValueError(
            f"Times in y must be above 0, but row {wrong.argmax()} has {time[wrong][0]:g}. Drop "
            "it, or replace a 0 by half the resolution of the times."
        )
    return time, event == 1


def choose_breaks(time: Floats, event: Bools, n_intervals: Any, breaks: Any) -> Floats:
    """The inner ends of the intervals."""
    distinct = np.unique(time[event])
    if not distinct.size:
        raise ValueError(
            "y has no events: every subject is censored, so no hazard can be estimated. Check "
            "that the flag is 1 for a failure, or add subjects that failed."
        )
    if breaks is not None:
        if n_intervals is not None:
            raise ValueError("Give either n_intervals or breaks, not both.")
        given = check_floats(breaks, "breaks")
        if given.ndim != 1 or (np.diff(given, prepend=0) <= 0).any():
            raise ValueError("breaks must be a list of rising times above 0; leave out the 0.")
        return given
    count = len(distinct) if n_intervals is None else check_integer(n_intervals, "n_intervals", 1)
    count = min(count, len(distinct))
    each, extra = divmod(len(distinct), count)
    return distinct[np.cumsum(each + (np.arange(count - 1) >= count - extra)) - 1]


class HazardLikelihood(Likelihood):
    """Exposures are running sums, so the cost is subjects plus intervals, not their product."""

    def __init__(
        self,
        layout: Layout,
        X: Floats,
        outcomes: tuple[Floats, Bools],
        breaks: Floats,
        width_discount: bool,
        prior: tuple[float, float | None],
    ) -> None:
        time, event = outcomes
        self.X, self.information, self.n_observed = X, event.astype(np.float64), len(time)
        starts, size = np.r_[0.0, breaks], len(breaks) + 1
        self._interval = np.searchsorted(breaks, time)
        self._partial = time - starts[self._interval]
        self._widths = np.r_[np.diff(starts), 0.0]
        places, shape = (self._interval, np.arange(len(time))), (size, len(time))
        self._leaving = csr_array((np.ones(len(time)), places), shape)
        self._spending = csr_array((self._partial, places), shape)
        self.events, self._x_total = self._leaving @ self.information, self.information @ X
        gaps = np.ones(size)
        if width_discount and size > 1:
            # A given grid may reach past the last event, which leaves the last width open.
            last = time[event].max() - starts[-1]
            gaps = np.r_[self._widths[:-1], last if last > 0 else self._widths[-2]]
            gaps /= gaps.mean()
        offsets = np.array([0, size], dtype=np.intp)
        super().__init__(layout, gaps, offsets, np.ones(size, dtype=bool), self.events > 0, prior)

    def terms(self, shapes: Floats, linear: Floats) -> tuple[Any, Floats, Floats]:
        eta = self.X @ linear
        top = eta.max(axis=0)
        risk = np.exp(eta - top)
        staying = np.roll(np.cumsum((self._leaving @ risk)[::-1], axis=0)[::-1], -1, axis=0)
        with np.errstate(divide="ignore"):
            log_c = np.log((self._widths * staying.T).T + self._spending @ risk) + top
        return self._x_total @ linear, self.events, log_c

    def pull_back(self, theta: Floats, log_c: Floats, by_log_c: Floats, by_k: float) -> Floats:
        eta = self.X @ theta[1:]
        by_c = by_log_c * np.exp(np.minimum(eta.max() - log_c, 690))
        passed = np.r_[0.0, np.cumsum(by_c * self._widths)][self._interval]
        by_risk = passed + by_c[self._interval] * self._partial
        return self._x_total + (np.exp(eta - eta.max()) * by_risk) @ self.X
