"""The law of true life given an estimate, learned from units that the estimate never saw.

One table of quantiles serves the mean, the quantiles and the survival function, so they agree.
Nothing assumes that life is proportional to the estimate: each knot has the lives seen near it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.rul._law_kernel import look_up

SCORES = np.linspace(-3.84, 3.84, 49)
LEVELS = np.concatenate([[0], ndtr(SCORES[1:-1]), [1]])
#: A knot draws on at least this many units, or half of them.
MIN_UNITS = 20
#: A unit's rows near a knot are worth about this many independent ones. This and the next two
#: were set so that 90% intervals cover their level on the measured sets and on simulated fleets.
DRAWS_PER_UNIT = 3
#: What one failure leaves unknown of the spread of life, as a share of life. It fades as more come.
DOUBT_OF_ONE_UNIT = 0.2
#: How many times its own sampling variance a correction of the estimate must explain to be kept.
EVIDENCE = 3.0
#: The width goes as the estimates' disagreement to a fitted power in this range.
POWER_RANGE = (0.1, 0.6)
#: Disagreement under this share of life is none.
LEAST_DISAGREEMENT = 0.01
#: The error of the law itself is kept for this many groups of knots, in this many directions.
N_GROUPS, N_DIRECTIONS = 5, 12


@dataclass
class HeldOut:
    """Rows with what the blend said of them, without having seen their units, and their life."""

    estimate: Floats
    disagreement: Floats
    life: Floats
    weights: Floats
    units: Ints


@saved_as("rul.life_law")
@dataclass
class LifeLaw:
    knots: Floats
    #: ``roots[i, k]`` is sqrt(life + life_offset) at LEVELS[k] when the estimate is ``knots[i]``.
    roots: Floats
    life_offset: float
    usual_disagreement: Floats
    power: float
    #: How the normal scores of the levels would move with other held-out units: by direction,
    #: group of knots and level.
    errors: Floats

    @classmethod
    def of(
        cls,
        rows: HeldOut,
        life_offset: float,
        horizon: float,
        n_failures: int,
        *,
        ranks_only: bool = False,
        keep_mean: bool = False,
    ) -> "LifeLaw":
        """Estimates are of life capped at ``horizon``; if ``ranks_only``, they only order risks.

        With ``keep_mean`` the estimate stays the mean, whatever these rows say.
        """
        order = np.argsort(rows.estimate, kind="stable")
        rows = HeldOut(*(column[order] for column in vars(rows).values()))
        knots, windows = _place_knots(rows, horizon, ranks_only)
        estimate, shifted = rows.estimate, rows.life + life_offset
        means = [
            _local_line(estimate[w], shifted[w], rows.weights[w], k)
            for k, w in zip(knots, windows, strict=True)
        ]
        means = isotonic_regression(means).x
        ratio = shifted / np.interp(estimate, knots, means)
        usual = np.array(
            [np.average(rows.disagreement[w], weights=rows.weights[w]) for w in windows]
        )
        law = cls(
            knots,
            np.empty(0),
            life_offset,
            usual + LEAST_DISAGREEMENT * (knots + life_offset),
            0.0,
            np.empty(0),
        )
        if not ranks_only:
            law.power = law._fit_power(rows, ratio, windows)
        widening = law.widening(estimate, rows.disagreement)

        # Running units' lives are drawn from the law itself, so they add no evidence of its tails.
        table, most = (
            [],
            np.inf if ranks_only else n_failures * (n_failures / len(np.unique(rows.units))) ** 0.3,
        )
        for mean, window in zip(means, windows, strict=True):
            roots = np.sqrt(mean * ratio[window])
            middle = np.median(roots)
            roots = stretch(roots, middle, 1 / widening[window])
            table.append(_quantiles(roots, rows.weights[window], rows.units[window], most))
        law.roots = np.array(table)
        if not ranks_only:
            law._doubt(rows, windows, horizon, n_failures, keep_mean)
        law.roots = np.maximum.accumulate(np.maximum(law.roots, 0), axis=1)
        law.errors = law._sampling_errors(rows, widening)
        return law

    def position(self, estimate: Floats) -> Floats:
        return np.interp(estimate, self.knots, np.arange(len(self.knots), dtype=np.float64))

    def widening(self, estimate: Floats, disagreement: Floats) -> Floats:
        if not self.power:
            return np.ones(len(estimate))
        return np.minimum(self._relative(estimate, disagreement) ** self.power, 3)

    def laws(self, estimate: Floats, widening: Floats) -> Floats:
        """Each row's quantiles at LEVELS."""
        return look_up(self.roots, self.life_offset, LEVELS, self.position(estimate), widening)

    def groups(self, estimate: Floats) -> Ints:
        return (self.position(estimate) * N_GROUPS / len(self.knots)).astype(np.intp)

    def plausible_levels(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        """What LEVELS may truly be, by group, given that other units might have been held out."""
        for draw in range(n_draws):
            if draw % 2 == 0:
                shift = np.tensordot(rng.standard_normal(len(self.errors)), self.errors, 1)
            levels = ndtr(np.maximum.accumulate(SCORES + (-1) ** draw * shift, axis=1))
            levels[:, 0], levels[:, -1] = 0, 1
            yield levels

    def _relative(self, estimate: Floats, disagreement: Floats) -> Floats:
        """Softened, so that estimates that happen to coincide do not make a row look certain."""
        usual = np.interp(estimate, self.knots, self.usual_disagreement)
        return (
            0.4 + 0.6 * (disagreement + LEAST_DISAGREEMENT * (estimate + self.life_offset)) / usual
        )

    def _fit_power(self, rows: HeldOut, ratio: Floats, windows: list[slice]) -> float:
        if not rows.disagreement.any():
            return 0.0
        errors = np.abs(np.sqrt(ratio) - 1)
        errors /= np.interp(rows.estimate, self.knots, [errors[w].mean() + 1e-12 for w in windows])
        logs = np.log(self._relative(rows.estimate, rows.disagreement))
        powers = np.linspace(*POWER_RANGE, 6)
        # The likelihood of Laplace errors whose scale goes as each power.
        losses = [
            np.log(np.mean(errors * np.exp(-p * logs)) + 1e-12) + p * logs.mean() for p in powers
        ]
        return float(powers[np.argmin(losses)])

    def _doubt(
        self, rows: HeldOut, windows: list[slice], horizon: float, n_failures: int, keep_mean: bool
    ) -> None:
        """Keeps the estimate as the mean unless the units show it off, and widens for few units."""

        def capped_means(roots: Floats) -> Floats:
            lives = np.clip(np.maximum(roots, 0) ** 2 - self.life_offset, 0, horizon)
            return np.trapezoid(lives, LEVELS, axis=1)

        capped = np.minimum(rows.life, horizon) - rows.estimate
        noise = []
        for window in windows:
            errors, weights = capped[window], rows.weights[window] / rows.weights[window].sum()
            by_unit = np.bincount(rows.units[window], weights * (errors - weights @ errors))
            noise.append(by_unit @ by_unit * (1 + 1 / n_failures))
        off = capped_means(self.roots) - self.knots
        evidence = uniform_filter1d(off**2 / (np.array(noise) + 1e-9 * self.life_offset**2), 3)
        kept = np.maximum(1 - EVIDENCE / (evidence + 1e-300), 0) * (not keep_mean)
        wanted = self.knots + kept * off

        middle = self.roots[:, [len(LEVELS) // 2]]
        spread = (self.roots[:, [30]] - self.roots[:, [18]]) / (SCORES[30] - SCORES[18])
        shift = np.c_[(1 - kept) * off] / (2 * middle + 1e-300)
        unknown = np.hypot(shift, DOUBT_OF_ONE_UNIT / 2 * middle / n_failures**0.75)
        self.roots += (np.hypot(spread, unknown) - spread) * SCORES
        if horizon < np.inf:  # near the cap, the mean hardly responds to a shift
            wanted = np.where(wanted < 0.9 * horizon, wanted, capped_means(self.roots))
        for _ in range(3):
            self.roots += np.c_[wanted - capped_means(self.roots)] / (2 * middle + 1e-300)

    def _sampling_errors(self, rows: HeldOut, widening: Floats) -> Floats:
        """From each unit's influence on the share of lives below each level."""
        stride = slice(None, None, 1 + len(rows.life) // 15_000)
        estimate, weights = rows.estimate[stride], rows.weights[stride]
        units = np.unique(rows.units[stride], return_inverse=True)[1]
        n_units, n_levels = units.max() + 1, len(LEVELS)
        rank = (self.laws(estimate, widening[stride].copy()) < rows.life[stride, None]).sum(axis=1)
        cells = (units * N_GROUPS + self.groups(estimate)) * (n_levels + 1) + rank
        counts = np.bincount(cells, weights, n_units * N_GROUPS * (n_levels + 1))
        below = counts.reshape(n_units, N_GROUPS, -1).cumsum(axis=2)
        total = below[:, :, -1:].sum(axis=0) + 1e-300
        shares = below[:, :, :-1].sum(axis=0) / total
        density = np.exp(-(ndtri(np.clip(shares, 1e-9, 1 - 1e-9)) ** 2) / 2) / np.sqrt(2 * np.pi)
        influence = (below[:, :, :-1] - shares * below[:, :, -1:]) / (total * density)
        for group in range(N_GROUPS):  # a level that few units pass has the error of the nearest
            sides = below[:, group, :-1] > 0, below[:, group, :-1] < below[:, group, -1:]
            n_passing = np.minimum(*(side.sum(axis=0) for side in sides))
            known = np.flatnonzero(n_passing >= min(5, n_passing.max()))
            influence[:, group] = influence[:, group, np.arange(n_levels).clip(known[0], known[-1])]
        flat = influence.reshape(n_units, -1) * np.sqrt((n_units + 1) / max(n_units - 1, 1))
        variances, directions = np.linalg.eigh(flat.T @ flat)
        errors = (directions * np.sqrt(np.maximum(variances, 0)))[:, -N_DIRECTIONS:]
        return np.ascontiguousarray(errors.T).reshape(-1, N_GROUPS, n_levels)


def _place_knots(rows: HeldOut, horizon: float, ranks_only: bool) -> tuple[Floats, list[slice]]:
    """Knots crowd toward failure, where the law changes fastest. Each has a window of rows."""
    estimate, n_units = rows.estimate, len(np.unique(rows.units))
    shares = np.linspace(0, 1, int(np.clip(n_units // 3, 8, 22))) ** (1.2 if ranks_only else 1.6)
    masses = rows.weights / rows.weights.sum()
    if (soon := rows.weights * (rows.life < horizon)).any():
        masses = 0.3 * masses + 0.7 * soon / soon.sum()
    knots = np.unique(
        np.interp(shares, (masses.cumsum() - masses) / (1 - masses[-1] + 1e-12), estimate)
    )
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-9 * knots[-1]]
    if len(knots) == 1:
        knots = np.append(knots, knots * (1 + 1e-6) + 1e-9)
    edges, windows = np.concatenate([knots[:1], knots, knots[-1:]]), []
    for low, high in zip(edges[:-2], edges[2:], strict=True):
        start, stop = estimate.searchsorted(low), estimate.searchsorted(high, "right")
        while len(np.unique(rows.units[start:stop])) < min(MIN_UNITS, (n_units + 1) // 2):
            more = max((stop - start) // 4, 1)
            start, stop = max(start - more, 0), stop + more
        windows.append(slice(start, stop))
    return knots, windows


def _local_line(estimate: Floats, life: Floats, weights: Floats, knot: float) -> float:
    """The mean life at a knot. Its slope is kept between flat and twice proportional."""
    x, y = np.average(estimate, weights=weights), np.average(life, weights=weights)
    variance = weights @ (estimate - x) ** 2
    slope = weights @ ((estimate - x) * (life - y)) / variance if variance > 0 else 0.0
    return float(np.clip(y + max(slope, 0) * (knot - x), y / 2, 2 * y))


def _quantiles(values: Floats, weights: Floats, units: Ints, most_units: float) -> Floats:
    """Conformal quantiles for a new unit, with a sample size that counts units, not rows.

    A new draw falls below the k-th of n with probability k / (n + 1). Levels beyond what n
    draws can show continue the spread so far, as a normal law would.
    """
    sizes, order = np.bincount(units, weights), np.argsort(values)
    n = DRAWS_PER_UNIT * max(min(sizes.sum() ** 2 / (sizes @ sizes), most_units), 2)
    reached = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    inside = np.clip(LEVELS, 1 / (n + 1), n / (n + 1))
    quantiles = np.interp((inside * (n + 1) - 0.5) / n, reached, values[order])
    median = quantiles[len(LEVELS) // 2]
    reach = np.divide(SCORES, ndtri(inside), out=np.ones_like(inside), where=inside != LEVELS)
    return stretch(quantiles, median, np.maximum(reach, 1))


def stretch(roots: Floats, middle: float | Floats, factor: Floats) -> Floats:
    """Widens about the middle. The lower side is compressed as it nears 0, as errors there are."""
    below = middle * roots / np.maximum(roots + factor * (middle - roots), 1e-300)
    return np.where(roots < middle, below, middle + factor * (roots - middle))
