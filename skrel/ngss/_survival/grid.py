"""Cuts age into the intervals on which the hazard is constant."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.checks import check_floats, check_integer
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats
from skrel.ngss._survival.lifetimes import Lifetimes, rounding_widths

# The refined grid's constants were set on the simulated lives of bench_ngss_accuracy.py.
#: Failures fall into twice the root of their number of groups, but no more than this.
MAX_GROUPS = 40
#: A wide interval is cut into steps of this many standard deviations of log life, at most so many.
STEP_WIDTH, MAX_STEPS = 0.5, 4
#: Cuts lie this many steps before the first failure. A Weibull's cumulative hazard falls by about
#: half a step, so they reach back to where a unit was a thousand times less likely to have failed.
EARLY_STEPS = np.array([11.0, 8.0, 6.0, 4.0, 3.0, 2.0, 1.0, 0.4, 0.1])
#: The level may move at the last few of them, so that the hazard can set in abruptly.
EARLY_MOVES = 3
#: Where units outlive the data, the trend goes on for this many steps, up to this multiple of age.
LATE_STEPS, LATE_REACH = 12, 10.0


@saved_as("ngss.age_grid")
@dataclass
class AgeGrid:
    """Intervals of age, each open on the left. The last never ends."""

    breaks: Floats
    #: How many times the level is discounted on entering each interval.
    gaps: Floats
    #: The greatest age seen.
    last_age: float
    width_discount: bool = False
    refined: bool = False
    #: How many intervals past ``last_age`` only carry the trend on.
    n_beyond: int = 0

    @property
    def starts(self) -> Floats:
        return np.r_[0.0, self.breaks]

    @property
    def n_shown(self) -> int:
        return len(self.gaps) - self.n_beyond

    def extended(self, lives: Lifetimes) -> "AgeGrid":
        """With steps past the data under the last level, if any unit outlived the last failure."""
        ages, counts = lives.failure_ages()
        if not self.refined or self.width_discount or (lives.exit[~lives.failed] < ages[-1]).all():
            return self
        step = min(_log_step(ages, counts), np.log(LATE_REACH) / LATE_STEPS)
        breaks = np.r_[self.breaks, self.last_age * np.exp(step * np.arange(LATE_STEPS))]
        gaps = np.r_[self.gaps, np.zeros(LATE_STEPS)]
        return replace(self, breaks=breaks, gaps=gaps, n_beyond=LATE_STEPS)

    def gaps_for(self, lives: Lifetimes) -> Floats:
        if not self.width_discount or not self.breaks.size:
            return self.gaps
        # A given grid may reach past the last event, which leaves the last width open.
        widths, last = (
            np.diff(self.starts),
            lives.exit[lives.failed].max(initial=0) - self.breaks[-1],
        )
        gaps = np.r_[widths, last if last > 0 else widths[-1]]
        return gaps / gaps.mean()

    def log_trend(self, shapes: Floats) -> tuple[Floats, Floats]:
        """The log of a Weibull hazard's mean in each interval, and its derivative in the shape.

        ``shapes`` has one entry along its last axis, or none for a model without a trend.
        """
        if not shapes.shape[-1]:
            flat = np.zeros((*shapes.shape[:-1], len(self.gaps)))
            return flat, flat
        starts, end = self.starts, self.last_age
        edges = np.r_[self.breaks, end if end > starts[-1] else 2 * starts[-1] - starts[-2]]
        log_ends, widths = np.log(edges / end), np.diff(edges, prepend=0.0)
        log_ratios = np.r_[np.inf, np.log1p(widths[1:] / edges[:-1])]
        covered = -np.expm1(-shapes * log_ratios)
        slopes = log_ends + np.r_[0.0, log_ratios[1:]] * (1 - covered) / covered
        return shapes * log_ends + np.log(covered) - np.log(widths / end), slopes


def choose_grid(
    lives: Lifetimes, n_intervals: Any, breaks: Any, *, refined: bool, width_discount: Any
) -> AgeGrid:
    if not isinstance(width_discount, bool | np.bool_):
        raise ValueError(f"width_discount must be True or False; got {width_discount!r}.")
    ages, counts = lives.failure_ages()
    if not ages.size:
        raise ValueError(
            "y has no events: every subject is censored, so no hazard can be estimated. Check "
            "that the flag is 1 for a failure, or add subjects that failed."
        )
    if breaks is not None and n_intervals is not None:
        raise ValueError("Give either n_intervals or breaks, not both.")
    count = None if n_intervals is None else check_integer(n_intervals, "n_intervals", 1)
    last_age, refined = float(lives.exit.max()), refined and breaks is None
    if refined:
        cuts = _refined_breaks(ages, counts, last_age, count)
        # The earliest intervals share one level, and so do those after the last failure.
        first, last = np.searchsorted(cuts, ages[[0, -1]])
        places = np.arange(len(cuts) + 1)
        gaps = 1.0 * ((places > max(first - EARLY_MOVES, 0)) & (places <= last + 1))
    else:
        cuts = _published_breaks(ages, count) if breaks is None else _check_breaks(breaks)
        gaps = np.ones(len(cuts) + 1)
    return AgeGrid(cuts, gaps, last_age, bool(width_discount), refined)


def _check_breaks(breaks: Any) -> Floats:
    given = check_floats(breaks, "breaks")
    if given.ndim != 1 or (np.diff(given, prepend=0) <= 0).any():
        raise ValueError("breaks must be a list of rising times above 0; leave out the 0.")
    return given


def _published_breaks(ages: Floats, count: int | None) -> Floats:
    """The R package's grid: equally many distinct ages at failure in each interval."""
    count = min(count or len(ages), len(ages))
    each, extra = divmod(len(ages), count)
    return ages[np.cumsum(each + (np.arange(count - 1) >= count - extra)) - 1]


def _log_step(ages: Floats, counts: Floats) -> float:
    spread = np.sqrt(np.cov(np.log(ages), aweights=counts, ddof=0)) if len(ages) > 2 else 1.0
    return STEP_WIDTH * max(float(spread), 1e-3)


def _refined_breaks(ages: Floats, counts: Floats, last_age: float, count: int | None) -> Floats:
    """Groups of failures, with the stretches that hold few or none cut into steps of log age."""
    total = counts.sum()
    count = min(count or int(np.clip(2 * np.sqrt(total), 2, MAX_GROUPS)), 10 * len(ages))
    # The end groups are halved again and again, because the tails are where questions are asked.
    tails = 0.5 ** np.arange(1, 6) / count
    shares = np.r_[0.0, tails, np.arange(1, count + 1) / count, 1 - tails]
    closing = np.unique(np.searchsorted(np.cumsum(counts), shares * total * (1 - 1e-9)))
    step = _log_step(ages, counts)

    # Failures that always lay at the ends of their intervals would flatten the trend.
    apart = np.diff(np.log(ages))
    beyond = np.minimum(np.r_[apart, apart[-1] if apart.size else step], step) / 2
    knots = (ages * np.exp(np.where(counts > 1, 0.0, beyond)))[closing]
    edges = np.unique(np.r_[knots, last_age].clip(max=last_age))
    n_steps = np.rint(np.diff(np.log(edges)) / step).clip(1, MAX_STEPS).astype(np.intp)
    inner = [np.geomspace(edges[i], edges[i + 1], n + 1)[1:-1] for i, n in enumerate(n_steps)]
    cuts = np.concatenate([knots, ages[0] * np.exp(-step * EARLY_STEPS), *inner])

    # Nothing finer is known than the stretch that was rounded to a tied age.
    following = np.searchsorted(ages, cuts).clip(max=len(ages) - 1)
    earlier, rounded_from = np.r_[0.0, ages[:-1]], ages - rounding_widths(ages, counts)
    rounded_from = np.where(rounded_from - earlier < 1e-9 * ages, earlier, rounded_from)[following]
    cuts = np.unique(np.where((rounded_from < cuts) & (cuts < ages[following]), rounded_from, cuts))
    distinct = np.diff(cuts, append=last_age) > 1e-9 * cuts
    return cuts[distinct & (cuts > 0) & (cuts < last_age * (1 - 1e-9))]
