"""The time until a reading first reaches its threshold, from the path that it has followed.

On some scale of level or of time, the reading is a Wiener process whose drift differs from unit to
unit, seen with noise. That needs no failure to learn from.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import boxcox, exprel, inv_boxcox, ndtri

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._estimates._path_kernel import follow
from skrel.rul._fleet import Fleet
from skrel.rul._histories import Histories, offsets_of
from skrel.rul._thresholds import Thresholds

#: The shapes of path, each with the bounds of its one parameter and the value that is straight.
#: A power of the level is Paris's law for cracks; a power of time is the usual law of corrosion.
SHAPES = {
    "straight": (0.0, 0.0, 0.0),
    "power of level": (-4.0, 4.0, 1.0),
    "power of time": (0.25, 4.0, 1.0),
    "exponential": (0.0, 6.0, 0.0),
}
#: A bent path must gain this much in log-likelihood: a wrong bend extrapolates very badly.
LEAST_GAIN = 6.0
#: No unit is taken to wear more slowly than this share of the mean drift.
SLOWEST = 0.15
#: Beyond what was watched, the pace may be off by this much in logs. The shape is a guess there,
#: and without this, intervals on crack and laser tests cut short cover too little.
DOUBT = 0.15
MAX_ROWS = 6000
N_SIMULATED, ROWS_PER_SIMULATED = 400, 150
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

    @classmethod
    def of(
        cls, histories: Histories, readings: Floats, start: float, threshold: float
    ) -> "DegradationPath":
        seen, watched = ~np.isnan(readings), max(float(histories.ages.max()), 1.0)
        progress = (readings[seen] - start) / (threshold - start)
        times = histories.ages[seen] / watched
        scale = max(float(progress.std()), 1e-9)
        slope = float(times @ progress / (times @ times + 1e-12)) / scale
        best, least = None, np.inf
        for shape, (low, high, straight) in SHAPES.items():
            if shape == "power of level" and min(readings[seen].min(), threshold) <= 0:
                continue
            blank = cls(start, threshold, watched, shape)

            def build(point: Floats, path: DegradationPath = blank) -> DegradationPath:
                path = replace(path, bend=float(point[0]))
                # The scale follows the bend, or the search would crawl along a ridge.
                size = scale * float(
                    path._slope(np.array([np.median(readings[seen])]))[0] * (threshold - start)
                )
                spreads = size * np.exp(point[3:])
                names = "start_spread", "drift_spread", "diffusion", "noise"
                means = {"start_mean": size * point[1], "drift_mean": size * point[2]}
                return replace(path, **means, **dict(zip(names, spreads.tolist(), strict=True)))

            found = minimize(
                lambda point, build=build: (
                    -build(point)._log_likelihood(histories, readings) / seen.sum()
                ),
                [straight, 0, slope, -1.5, -0.5, -1.5, -2],
                method="L-BFGS-B",
                bounds=[(low, high), (-1e3, 1e3), (-1e3, 1e3), *[(-9, 4)] * 4],
                options={"maxiter": 60},
            )
            loss = found.fun * seen.sum() + LEAST_GAIN * (shape != "straight")
            if best is None or loss < least:
                best, least = build(found.x), loss
        assert best is not None
        return best

    def initial_state(self) -> Floats:
        return np.array(
            [0, self.start_mean, self.drift_mean, self.start_spread**2, 0, self.drift_spread**2]
        )

    def time_left(
        self, histories: Histories, readings: Floats, rows: Ints | slice, memory: Floats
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

    def simulate(
        self, n_units: int, reached: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats, float]:
        """A new unit's ages and readings until it fails, and its age then.

        ``n_units`` taught the path, and they came as far as the progress ``reached``.
        """
        spread = self.drift_spread * np.sqrt(1 + 2 / n_units)
        drift = max(self.drift_mean + spread * rng.standard_normal(), SLOWEST * self.drift_mean)
        doubt = np.exp(DOUBT * rng.standard_normal())
        usual_life = float(self._age_at(np.array((1 - self.start_mean) / self.drift_mean)))
        gap = max(np.ceil(usual_life / ROWS_PER_SIMULATED), 1)
        ages = gap * np.arange(2 + int(1.5 * usual_life / (gap * SLOWEST**2)) // 4)
        moves = np.diff(self._clock(ages), prepend=0)
        moves = drift * moves + self.diffusion * np.sqrt(moves) * rng.standard_normal(len(ages))
        levels = self.start_mean + self.start_spread * rng.standard_normal() + moves.cumsum()
        levels = np.where(levels > reached, reached + doubt * (levels - reached), levels)
        stop = max(int(np.argmax(levels >= 1)) if levels.max() >= 1 else len(ages) - 1, 1)
        life = float(np.interp(1, levels[stop - 1 : stop + 1], ages[stop - 1 : stop + 1]))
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
            self.progress(readings), noise, clock, histories.offsets, self.diffusion**2, memory
        )

    def _log_likelihood(self, histories: Histories, readings: Floats) -> float:
        memory = np.tile(self.initial_state(), (histories.n_units, 1))
        jacobian = np.log(np.abs(self._slope(readings[~np.isnan(readings)]))).sum()
        return self._follow(histories, readings, memory)[1] + float(jacobian)


@saved_as("rul.degradation_paths")
@dataclass
class DegradationPaths(Estimate):
    """The soonest crossing, among the readings that do head for their thresholds."""

    columns: list[int]
    paths: list[DegradationPath]

    @classmethod
    def of(
        cls, histories: Histories, thresholds: Thresholds, rng: np.random.Generator
    ) -> "DegradationPaths | None":
        units = rng.permutation(histories.n_units)
        enough = max(histories.lengths[units].cumsum().searchsorted(10 * MAX_ROWS), 30)
        part, _ = histories.take(np.sort(units[:enough]))
        # Thinning each unit's rows costs little, as the drift shows over long stretches.
        thinned = (np.arange(len(part.ages)) - part.by_row(part.offsets[:-1])) % (
            1 + len(part.ages) // MAX_ROWS
        ) == 0
        offsets = offsets_of(np.add.reduceat(thinned, part.offsets[:-1]))
        part = Histories(
            part.values[thinned],
            part.levels[thinned],
            part.gaps[thinned],
            part.ages[thinned],
            offsets,
            part.midlife,
        )
        found = cls([], [])
        for column, ends in enumerate(zip(thresholds.starts, thresholds.levels, strict=True)):
            readings = np.ascontiguousarray(part.levels[:, column])
            if np.isnan(readings).all():
                continue
            path = DegradationPath.of(part, readings, *map(float, ends))
            doubt = np.hypot(path.drift_spread, np.hypot(path.diffusion, path.noise))
            if path.drift_mean > max(doubt / np.sqrt(part.n_units), 1e-3) and path.start_mean < 1:
                found.columns.append(column)
                found.paths.append(path)
        return found if found.paths else None

    def initial_memory(self) -> Floats:
        return np.concatenate([path.initial_state() for path in self.paths])

    def predict(
        self, histories: Histories, rows: Ints | slice, features: Floats, memory: Floats
    ) -> Floats:
        lives = [
            path.time_left(
                histories, histories.levels[:, column].copy(), rows, memory[:, 6 * k : 6 * k + 6]
            )
            for k, (column, path) in enumerate(zip(self.columns, self.paths, strict=True))
        ]
        return np.min(lives, axis=0)

    def simulate(self, real: Histories, rng: np.random.Generator) -> tuple[Histories, Floats]:
        """Units like the real ones, run to failure, and their ages then. Only levels are known."""
        reached = [
            float(
                np.nanmedian(
                    np.fmax.reduceat(path.progress(real.levels[:, column]), real.offsets[:-1])
                )
            )
            for column, path in zip(self.columns, self.paths, strict=True)
        ]
        ages, levels, lives = [], [], []
        for _ in range(N_SIMULATED):
            runs = [
                p.simulate(real.n_units, r, rng) for p, r in zip(self.paths, reached, strict=True)
            ]
            own_ages, _, life = min(runs, key=lambda run: run[2])
            own = np.full((len(own_ages), real.levels.shape[1]), np.nan)
            for column, run in zip(self.columns, runs, strict=True):
                own[:, column] = np.interp(own_ages, *run[:2])
            ages.append(own_ages), levels.append(own), lives.append(life)
        offsets, all_ages = offsets_of([*map(len, ages)]), np.concatenate(ages)
        gaps = np.maximum(np.diff(all_ages, prepend=0), 0)
        values = np.full((len(gaps), real.values.shape[1]), np.nan)
        midlife = np.zeros(N_SIMULATED, dtype=bool)
        return Histories(values, np.vstack(levels), gaps, all_ages, offsets, midlife), np.array(
            lives
        )


def fit_path(fleet: Fleet) -> CrossFit | None:
    """The path never sees a label, so one fit serves all folds."""
    paths = fleet.options.path
    return None if paths is None else CrossFit("path to threshold", paths, [paths] * fleet.n_folds)
