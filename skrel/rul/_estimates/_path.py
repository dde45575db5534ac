"""The path of one reading toward its threshold.

On some scale of level or of time, the reading is a Wiener process whose drift differs from unit to
unit, seen with noise. That needs no failure to learn from.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import boxcox, exprel, inv_boxcox, ndtri

from skrel._core.persistence import saved_as
from skrel._core.scaling import last_marked
from skrel._core.typing import Floats, Ints
from skrel.rul._estimates._path_kernel import follow
from skrel.rul._histories import Histories

#: The shapes of path, each with the bounds of its one parameter and the value that is straight.
#: A power of the level is Paris's law for cracks; a power of time is the usual law of corrosion.
SHAPES = {
    "straight": (0.0, 0.0, 0.0),
    "power of level": (-4.0, 4.0, 1.0),
    "power of time": (0.25, 4.0, 1.0),
    "exponential": (0.0, 6.0, 0.0),
}
#: No unit is taken to wear more slowly than this share of the mean drift.
SLOWEST = 0.15
#: Beyond the levels seen, the shape is a guess: on the way to the threshold the log of the pace
#: wanders by this much, for a straight path and for a bent one. Set on crack and laser tests.
WANDER = {False: 0.2, True: 0.6}
#: The spread of drifts is drawn toward this share of their mean, as short paths often make it 0.
USUAL_SPREAD = 0.2
ROWS_PER_SIMULATED = 150
_NODES = ndtri((np.arange(9) + 0.5) / 9) / 0.93  # scaled to a variance of 1


@saved_as("rul.degradation_path")
@dataclass
class DegradationPath:
    """Its progress runs from about 0 in a new unit to 1 at the threshold."""

    start: float
    threshold: float
    #: The longest history in training, in ticks; the clock is 1 there.
    watched: float
    shape: str
    bend: float = 0.0
    start_mean: float = 0.0
    start_spread: float = 0.0
    drift_mean: float = 0.0
    drift_spread: float = 0.0
    diffusion: float = 0.0
    noise: float = 0.0
    #: The progress that the typical training unit came to.
    reached: float = np.inf

    def fitted(self, histories: Histories, readings: Floats) -> tuple["DegradationPath", float]:
        """The likeliest path of this shape, and its log-likelihood."""
        seen, span = ~np.isnan(readings), self.threshold - self.start
        progress, times = (readings[seen] - self.start) / span, histories.ages[seen] / self.watched
        scale, middle = max(float(progress.std()), 1e-9), np.median(readings[seen], keepdims=True)
        slope = float(times @ progress / (times @ times + 1e-12)) / scale

        def build(point: Floats) -> DegradationPath:
            path = replace(self, bend=float(point[0]), reached=np.inf)
            # The scale follows the bend, or the search would crawl along a ridge.
            size = scale * float(path._slope(middle)[0] * span)
            path.start_mean, path.drift_mean = (size * point[1:3]).tolist()
            spreads = (size * np.exp(point[3:])).tolist()
            path.start_spread, path.drift_spread, path.diffusion, path.noise = spreads
            return path

        def loss(point: Floats) -> float:
            prior = (point[4] - np.log(USUAL_SPREAD * abs(slope) + 1e-9)) ** 2
            return float(prior - build(point)._log_likelihood(histories, readings)) / len(times)

        low, high, straight = SHAPES[self.shape]
        bounds = [(low, high), (-1e3, 1e3), (-1e3, 1e3), *[(-9, 4)] * 4]
        start = [straight, 0, slope, -1.5, -0.5, -1.5, -2]
        found = minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"maxiter": 60})
        path = build(found.x)
        furthest = np.fmax.reduceat(path.progress(readings), histories.offsets[:-1])
        return replace(path, reached=float(np.nanmedian(furthest))), -found.fun * len(times)

    def forecast_error(self, histories: Histories, readings: Floats) -> float:
        """Of this shape at each unit's last reading, when fitted on the early rows only."""
        early = np.where(histories.ages <= 0.65 * self.watched, readings, np.nan)
        last = last_marked(~np.isnan(readings), 0)[histories.last_rows]
        last = last[np.isnan(early[last]) & ~np.isnan(readings[last])]
        if not last.size or np.isnan(early).all():
            return 1.0
        path = replace(self.fitted(histories, early)[0], reached=np.inf)
        states, _ = path._follow(
            histories, early, np.tile(path.initial_state(), (histories.n_units, 1))
        )
        errors = (states[last, 1] - path.progress(readings[last])) / path._slope(readings[last])
        return float(np.hypot(errors.mean(), errors.std() / np.sqrt(len(last)))) + 1e-300

    @property
    def wander(self) -> float:
        return WANDER[self.shape != "straight"] ** 2 if self.reached < 0.95 else 0.0

    def heads_for_threshold(self, n_units: int) -> bool:
        doubt = np.hypot(self.drift_spread, np.hypot(self.diffusion, self.noise)) / np.sqrt(n_units)
        return bool(self.drift_mean > max(doubt, 1e-3) and self.start_mean < 1)

    def initial_state(self) -> Floats:
        return np.array(
            [0, self.start_mean, self.drift_mean, self.start_spread**2, 0, self.drift_spread**2]
        )

    def time_left(
        self, histories: Histories, readings: Floats, rows: Ints, memory: Floats
    ) -> Floats:
        """The mean over what the unit's drift may be."""
        now, level, drift, _, covariance, variance = self._follow(histories, readings, memory)[0][
            rows
        ].T
        spread = np.sqrt(variance)[:, None]
        drifts = np.maximum(drift[:, None] + spread * _NODES, SLOWEST * self.drift_mean)
        levels = level[:, None] + covariance[:, None] / (spread + 1e-300) * _NODES
        ends = self._age_at(now[:, None] + np.maximum(1 - levels, 0) / drifts)
        return ends.mean(axis=1) - histories.ages[rows]

    def simulate(self, n_units: int, rng: np.random.Generator) -> tuple[Floats, Floats, float]:
        """A new unit's ages, readings and life, by what ``n_units`` real ones have shown."""
        spread = self.drift_spread * np.sqrt(1 + 2 / n_units)
        drift = max(self.drift_mean + spread * rng.standard_normal(), SLOWEST * self.drift_mean)
        usual_life = float(self._age_at(np.array((1 - self.start_mean) / self.drift_mean)))
        gap = max(np.ceil(usual_life / ROWS_PER_SIMULATED), 1)
        ages = gap * np.arange(2 + int(2 * usual_life / (gap * SLOWEST)), dtype=np.float64)
        clock = self._clock(ages)
        levels = self.start_mean + self.start_spread * rng.standard_normal() + drift * clock
        beyond = np.diff(np.clip(levels, min(self.reached, 1), 1.5), prepend=min(self.reached, 1))
        # Half of the wander is a bend of the unit's own, as a wrong shape errs all one way.
        paces = (
            np.sqrt(np.abs(beyond)) * rng.standard_normal(len(ages))
            + beyond * rng.standard_normal()
        )
        # Leaning toward a quicker pace keeps the mean life where it was.
        lean = self.wander * (beyond.cumsum() + beyond.cumsum() ** 2) / 2
        moves = np.diff(levels, prepend=levels[0]) * np.exp(
            np.sqrt(self.wander) * paces.cumsum() + lean
        )
        moves += (
            self.diffusion * np.sqrt(np.diff(clock, prepend=0)) * rng.standard_normal(len(ages))
        )
        levels = levels[0] + moves.cumsum()
        stop = max(int(np.argmax(levels >= 1)) if levels.max() >= 1 else len(ages) - 1, 1)
        life = float(np.interp(1, np.sort(levels[stop - 1 : stop + 1]), ages[stop - 1 : stop + 1]))
        noise = self.noise * abs(self.threshold - self.start) * rng.standard_normal(stop)
        return ages[:stop], self._reading(np.minimum(levels[:stop], 1)) + noise, life

    def progress(self, readings: Floats) -> Floats:
        if self.shape != "power of level":
            return (readings - self.start) / (self.threshold - self.start)
        ratios = np.clip(readings / self.start, 1e-3, 1e3)
        return boxcox(ratios, self.bend) / boxcox(self.threshold / self.start, self.bend)

    def _reading(self, progress: Floats) -> Floats:
        if self.shape != "power of level":
            return self.start + progress * (self.threshold - self.start)
        return self.start * inv_boxcox(
            progress * boxcox(self.threshold / self.start, self.bend), self.bend
        )

    def _slope(self, readings: Floats) -> Floats:
        """Of the progress in the reading."""
        if self.shape != "power of level":
            return np.full(len(readings), 1 / (self.threshold - self.start))
        ratios = np.clip(readings / self.start, 1e-3, 1e3)
        return ratios ** (self.bend - 1) / (
            self.start * boxcox(self.threshold / self.start, self.bend)
        )

    def _clock(self, ages: Floats) -> Floats:
        times = ages / self.watched
        if self.shape == "exponential":
            return times * exprel(np.minimum(self.bend * times, 60)) / exprel(self.bend)
        return np.minimum(times, 1e6) ** self.bend if self.shape == "power of time" else times

    def _age_at(self, clock: Floats) -> Floats:
        if self.shape == "exponential" and self.bend > 1e-9:
            return self.watched * np.log1p(clock * np.expm1(self.bend)) / self.bend
        return self.watched * (clock ** (1 / self.bend) if self.shape == "power of time" else clock)

    def _follow(
        self, histories: Histories, readings: Floats, memory: Floats
    ) -> tuple[Floats, float]:
        # The level of a unit first seen in mid-life could be anything.
        memory[histories.midlife & (histories.gaps[histories.offsets[:-1]] == 0), 3] = 1
        noise = (self.noise * (self.threshold - self.start) * self._slope(readings)) ** 2
        clock = self._clock(histories.ages)
        return follow(
            self.progress(readings),
            noise,
            clock,
            histories.offsets,
            self.diffusion**2,
            self.reached,
            self.wander,
            memory,
        )

    def _log_likelihood(self, histories: Histories, readings: Floats) -> float:
        memory = np.tile(self.initial_state(), (histories.n_units, 1))
        jacobian = np.log(np.abs(self._slope(readings[~np.isnan(readings)]))).sum()
        return self._follow(histories, readings, memory)[1] + float(jacobian)
