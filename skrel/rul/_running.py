"""How long the units that have not failed may last.

A unit may have been replaced because it looked worn, so its age alone says too little. Trees learn
from the failed units what share of its life a unit has used, from its readings and never its age:
that relation is the same in long and short lives, so it does not matter which units failed. A
unit's chance of each life is then the fleet's law of lives times the chance of looking as it did
at its last row. The law is fitted by the likelihood of all that, which stays right whenever
replacement depends only on age and on how worn a unit looks.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp
from scipy.stats import rankdata

from skrel._core.typing import Bools, Floats
from skrel.rul._estimates import grow_forest
from skrel.rul._features import BASELINE, FAST, MEDIUM, HistorySummary
from skrel.rul._fleet import N_FOLDS
from skrel.rul._histories import Histories
from skrel.rul._labels import Lives

#: Each running unit gets this many equally likely lives.
N_DRAWS = 16
#: Its remaining life is sought in this many cells, up to this many times the longest age seen.
N_CELLS, REACH = 48, 30
#: The fleet's law is fitted on at most this many running units, and the trees on these failed ones.
MAX_RUNNING, MAX_FAILED = 500, 200
#: With few failures, the spread of log life is drawn toward this, which is usual for wear-out.
USUAL_SPREAD = 0.3
#: A sensor is a clock if, at the same share of life, its drift has this rank correlation with age.
CLOCK_CORRELATION = 0.55
#: Looks come to count as the trees' held-out R² rises over this range. Below it wear hardly shows,
#: so no unit was replaced for it, and small flaws in the likelihood would outweigh it.
TRUST_RANGE = (0.4, 0.6)


def _lognormal(scores: Floats) -> tuple[Floats, Floats]:
    return -(scores**2 + np.log(2 * np.pi)) / 2, log_ndtr(-scores)


def _weibull(scores: Floats) -> tuple[Floats, Floats]:
    scores = np.minimum(1.28 * scores - 0.58, 30)  # with mean 0 and variance 1, like the other
    return np.log(1.28) + scores - np.exp(scores), -np.exp(scores)


def draw_failure_ages(
    histories: Histories,
    lives: Lives,
    weights: Floats,
    summary: HistorySummary,
    sensors: np.ndarray,
    least_left: float,
    rng: np.random.Generator,
) -> Floats:
    """Of shape (n_units, N_DRAWS), from how these ``sensors`` look."""
    draws, running = np.tile(lives.age[:, None], N_DRAWS), np.flatnonzero(~lives.failed)
    if not running.size:
        return draws
    typical = float(np.median(lives.age[lives.failed])) + 1
    smallest, largest = max(0.005 * typical, least_left), REACH * (lives.age.max() + 1)
    cells = np.append(least_left, least_left + np.geomspace(smallest, largest, N_CELLS))
    edges = lives.age[running, None] + cells
    looks = np.zeros((len(running), N_CELLS))
    if sensors.size:
        looks = _log_chance_of_looks(histories, lives, edges, summary, sensors, typical, rng)

    for midlife in np.unique(histories.midlife[running]):
        # Time since a unit was first seen has a law of its own, if there are failures to show it.
        alike = histories.midlife == midlife
        own = alike[running]
        if (alike & lives.failed).sum() < 2:
            alike[:] = True
        failed, others = alike & lives.failed, np.flatnonzero(alike[running])
        stride = 1 + len(others) // MAX_RUNNING
        others = others[::stride]
        log_masses = _fit_law(
            lives.age[failed],
            weights[failed],
            edges[others],
            looks[others],
            stride * weights[running[others]],
        )
        draws[running[own]] = _quantiles(edges[own], log_masses(edges[own]) + looks[own])
    return draws


def _log_chance_of_looks(
    histories: Histories,
    lives: Lives,
    edges: Floats,
    summary: HistorySummary,
    sensors: np.ndarray,
    typical: float,
    rng: np.random.Generator,
) -> Floats:
    """By running unit and cell of life, of how worn the trees take it to be at its last row."""

    def share_used(ages: Floats, ends: Floats, midlife: Bools) -> Floats:
        return np.clip(1 - (ends - ages) / np.where(midlife, typical, ends + 1e-9), 0, 1)

    def looks_of(part: Histories, rows: np.ndarray) -> Floats:
        views = summary.summarise(part)[rows][:, :, sensors]
        drifts = views[:, [MEDIUM, FAST]] - views[:, [BASELINE]]
        # How far a unit has drifted in all also holds for a fault that few failures have shown.
        distances = np.abs(drifts).mean(axis=2).repeat(1 + len(sensors) // 2, axis=1)
        return np.hstack([distances, views[:, FAST], *drifts.swapaxes(0, 1)], dtype=np.float32)

    failed = rng.permutation(np.flatnonzero(lives.failed))[:MAX_FAILED]
    part, _ = histories.take(failed)
    rows = np.flatnonzero(part.ages <= part.by_row(lives.age[failed]))
    rows = rng.permutation(rows)[:10_000]
    units = part.by_row(np.arange(len(failed)))[rows]
    used = share_used(part.ages[rows], lives.age[failed][units], part.midlife[units])
    drifts = looks_of(part, rows)[:, -len(sensors) :]
    sensors = sensors[~_are_clocks(drifts, used, part.ages[rows])]
    if not sensors.size:
        return np.zeros((len(edges), N_CELLS))
    features, folds = looks_of(part, rows), units % N_FOLDS
    running, _ = histories.take(np.flatnonzero(~lives.failed))
    latest = looks_of(running, running.last_rows)
    held_out, fold_ids = np.empty(len(rows)), np.unique(folds)
    for fold in fold_ids:
        others = np.flatnonzero((folds != fold) | (len(fold_ids) == 1))
        forest, _ = grow_forest(features, used, None, others, 8, 1200, rng)
        held_out[folds == fold] = forest.predict(features[folds == fold])
    scores = grow_forest(features, used, None, np.arange(len(rows)), 24, 2500, rng)[0].predict(
        latest
    )

    # The score's mean and spread at each share, from a kernel that narrows toward failure.
    grid = 1 - np.linspace(1, 0, 21) ** 1.5
    width = (0.02 + 0.08 * (1 - grid)) * max((500 / len(rows)) ** 0.5, 1)
    near = np.exp(-np.minimum(((used - grid[:, None]) / width[:, None]) ** 2 / 2, 50))
    near /= near.sum(axis=1, keepdims=True)
    at, centre = np.maximum.accumulate(near @ used), near @ held_out
    spread = np.sqrt(near @ (held_out - np.interp(used, at, centre)) ** 2)
    spread = np.hypot(spread, 0.01 + 0.1 / len(failed))
    ends = (edges[:, 1:] + edges[:, :-1]) / 2
    shares = share_used(running.ages[running.last_rows, None], ends, running.midlife[:, None])
    deviation = np.interp(shares, at, spread)
    misfit = (np.c_[scores] - np.interp(shares, at, centre)) / deviation
    later = used > 0.3  # any history tells its first rows from the rest
    explained = _explained(held_out[later], used[later])
    trust = np.interp(explained, TRUST_RANGE, [0, 1])
    return -trust * (np.log(deviation) + 4.5 * np.log1p(misfit**2 / 8))  # Student's t, 8 degrees


def _explained(scores: Floats, used: Floats) -> float:
    """The share of the variance that a rising line explains."""
    scores, used = scores - scores.sum() / max(len(used), 1), used - used.sum() / max(len(used), 1)
    return float(max(scores @ used, 0) ** 2 / ((scores @ scores) * (used @ used) + 1e-300))


def _are_clocks(drifts: Floats, used: Floats, ages: Floats) -> Bools:
    """Which drifts follow age more than the share of life used, as a counter of hours does.

    One would tell the trees the age. In a young fleet the oldest rows of failed units are all
    their last, so every survivor would look about to fail.
    """
    ranks = rankdata(np.column_stack([used, ages, drifts]), axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + 1e-12)
    (_, both, *with_used), (_, _, *with_age) = ranks[:, :2].T @ ranks / len(ranks)
    own = np.subtract(with_age, np.multiply(both, with_used))
    own /= np.sqrt((1 - both**2) * (1 - np.square(with_used)) + 1e-12)
    return (np.abs(with_age) > np.abs(with_used)) & (np.abs(own) > CLOCK_CORRELATION)


def _fit_law(
    ages: Floats, weights: Floats, edges: Floats, looks: Floats, running_weights: Floats
) -> Callable[[Floats], Floats]:
    """The likelier of a lognormal and a Weibull law, as the log mass between any edges."""
    logs, unit = np.log(ages + 0.5), weights.mean()

    def log_masses(family: Callable, params: Floats, edges: Floats) -> Floats:
        beyond = family((np.log(edges + 0.5) - params[0]) / np.exp(params[1]))[1]
        beyond[:, -1] = -np.inf  # the last cell holds all that lies beyond
        return beyond[:, :-1] + np.log(-np.expm1(np.minimum(np.diff(beyond), -1e-300)))

    def loss(params: Floats, family: Callable) -> float:
        failures = family((logs - params[0]) / np.exp(params[1]))[0] - params[1]
        survivors = logsumexp(log_masses(family, params, edges) + looks, axis=1)
        prior = (params[1] - np.log(USUAL_SPREAD)) ** 2 / 2
        return float(prior - (weights @ failures + running_weights @ survivors) / unit)

    start = [np.median(logs) + 0.2, np.log(max(logs.std(), USUAL_SPREAD))]
    bounds = [(logs.min() - 1, logs.max() + 10), (-4, 1.5)]
    fits = [
        (minimize(loss, start, family, "L-BFGS-B", bounds=bounds, tol=1e-6), family)
        for family in (_lognormal, _weibull)
    ]
    best, family = min(fits, key=lambda pair: pair[0].fun)
    return lambda edges: log_masses(family, best.x, edges)


def _quantiles(edges: Floats, log_chances: Floats) -> Floats:
    chances = np.exp(log_chances - log_chances.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    reached, levels = chances.cumsum(axis=1), (np.arange(N_DRAWS) + 0.5) / N_DRAWS
    cell, row = (reached[:, None] < levels[:, None]).sum(axis=2), np.c_[: len(edges)]
    unused = (reached[row, cell] - levels) / chances[row, cell]
    return edges[row, cell + 1] - unused * np.diff(edges)[row, cell]
