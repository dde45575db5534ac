"""The time until a reading first reaches its threshold, from the path that it has followed."""

from dataclasses import dataclass

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._estimates._path import SHAPES, DegradationPath
from skrel.rul._fleet import TrainingFleet
from skrel.rul._histories import Histories, offsets_of
from skrel.rul._thresholds import Thresholds

#: A bent path must gain this much in log-likelihood: a wrong bend extrapolates very badly.
LEAST_GAIN = 6.0
#: Paths are fitted on about this many rows, and this many units are simulated from them.
MAX_ROWS, N_SIMULATED = 4000, 500


@saved_as("rul.crossing")
@dataclass
class Crossing(Estimate):
    """The soonest crossing, among the readings that do head for their thresholds."""

    #: For each such column of the levels, its plausible paths and their weights.
    columns: list[int]
    paths: list[list[DegradationPath]]
    weights: list[Floats]

    @classmethod
    def of(
        cls, histories: Histories, thresholds: Thresholds, rng: np.random.Generator
    ) -> "Crossing | None":
        part, found = _thinned(histories, rng), cls([], [], [])
        for column, ends in enumerate(zip(thresholds.starts, thresholds.levels, strict=True)):
            if paths := _plausible_paths(part, part.levels[:, column].copy(), *map(float, ends)):
                found.columns.append(column)
                found.paths.append([path for path, _ in paths])
                found.weights.append(np.array([weight for _, weight in paths]))
        return found if found.paths else None

    def initial_memory(self) -> Floats:
        return np.concatenate([path.initial_state() for paths in self.paths for path in paths])

    def predict(self, histories: Histories, rows: Ints, features: Floats, memory: Floats) -> Floats:
        states, lives = iter(np.hsplit(memory, memory.shape[1] // 6)), []
        for column, paths, weights in zip(self.columns, self.paths, self.weights, strict=True):
            readings = histories.levels[:, column].copy()
            lives.append(
                weights @ [p.time_left(histories, readings, rows, next(states)) for p in paths]
            )
        return np.min(lives, axis=0)

    def simulate(self, real: Histories, rng: np.random.Generator) -> tuple[Histories, Floats]:
        """Units like the real ones, run to failure, and their ages then. Only levels are known."""
        ages, levels, lives = [], [], []
        for _ in range(N_SIMULATED):
            drawn = zip(self.paths, self.weights, strict=True)
            runs = [
                paths[rng.choice(len(paths), p=p)].simulate(real.n_units, rng) for paths, p in drawn
            ]
            own_ages, _, life = min(runs, key=lambda run: run[2])
            own = np.full((len(own_ages), real.levels.shape[1]), np.nan)
            for column, run in zip(self.columns, runs, strict=True):
                own[:, column] = np.interp(own_ages, *run[:2])
            ages.append(own_ages)
            levels.append(own)
            lives.append(life)
        offsets, all_ages = offsets_of([*map(len, ages)]), np.concatenate(ages)
        gaps = np.maximum(np.diff(all_ages, prepend=0), 0)
        values, midlife = (
            np.full((len(gaps), real.values.shape[1]), np.nan),
            np.zeros(N_SIMULATED, bool),
        )
        return Histories(values, np.vstack(levels), gaps, all_ages, offsets, midlife), np.array(
            lives
        )


def fit_crossing(fleet: TrainingFleet) -> CrossFit | None:
    """The paths never see a label, so one fit serves all folds."""
    crossing = fleet.options.crossing
    if crossing is None:
        return None
    return CrossFit(
        "path to threshold", crossing, [crossing] * fleet.n_folds, alone=fleet.simulated
    )


def _plausible_paths(
    histories: Histories, readings: Floats, start: float, threshold: float
) -> list[tuple[DegradationPath, float]]:
    """The straight path, or else the bent ones, weighted by how well each extrapolates."""
    if np.isnan(readings).all():
        return []
    watched = max(float(histories.ages.max()), 1.0)
    is_positive = min(np.nanmin(readings), start, threshold) > 1e-6 * abs(threshold - start)
    shapes = [shape for shape in SHAPES if is_positive or shape != "power of level"]
    (straight, to_beat), *bent = (
        DegradationPath(start, threshold, watched, s).fitted(histories, readings) for s in shapes
    )
    paths = [path for path, likelihood in bent if likelihood > to_beat + LEAST_GAIN] or [straight]
    paths = [path for path in paths if path.heads_for_threshold(histories.n_units)]
    if len(paths) < 2:
        return [(path, 1.0) for path in paths]
    errors = np.array([path.forecast_error(histories, readings) for path in paths])
    weights = (errors / errors.min()) ** -2
    weights *= weights > 0.05
    return [pair for pair in zip(paths, (weights / weights.sum()).tolist(), strict=True) if pair[1]]


def _thinned(histories: Histories, rng: np.random.Generator) -> Histories:
    """Skipping rows costs little, as the drift shows over long stretches."""
    units = rng.permutation(histories.n_units)
    enough = max(histories.lengths[units].cumsum().searchsorted(10 * MAX_ROWS), 30)
    part, _ = histories.take(np.sort(units[:enough]))
    places = np.arange(len(part.ages)) - part.by_row(part.offsets[:-1])
    kept = places % (1 + len(places) // MAX_ROWS) == 0
    columns = part.values[kept], part.levels[kept], part.gaps[kept], part.ages[kept]
    return Histories(*columns, offsets_of(np.add.reduceat(kept, part.offsets[:-1])), part.midlife)
