"""Gaussian process regression on the history features that trees find useful.

Trees move in steps, which costs much where life is a smooth function of a few readings and
settings and units are few. The noise has a part that a unit's nearby rows share, so that a
hundred rows of one unit do not count as a hundred units.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._estimates._trees import grow_forest
from skrel.rul._fleet import TrainingFleet
from skrel.rul._histories import Histories

#: These were chosen by cross-validation on the measured sets, where their neighbours do as well.
N_POINTS, N_FEATURES = 500, 60
LENGTH_SCALE, LINEAR_VARIANCE = 1.2, 0.03
NOISE_LEVELS = (0.003, 0.03, 0.3)
#: The noise that a unit's rows share, and the part of a typical life over which that fades.
SHARED_NOISE, SHARED_SPAN = 0.5, 0.3
TARGET_POWER = 0.6


@saved_as("rul.gaussian_process")
@dataclass
class GaussianProcess(Estimate):
    columns: Ints
    #: Features are clipped to their training range, so that nothing is extrapolated.
    lowest: Floats
    highest: Floats
    centre: Floats
    scale: Floats
    points: Floats
    life_offset: float
    mean: float
    coefficients: Floats
    needs_features = True

    def predict(self, histories: Histories, rows: Ints, features: Floats, memory: Floats) -> Floats:
        # In blocks that stay in the cache.
        blocks = [features[start : start + 128] for start in range(0, len(features), 128)]
        return self.to_life(np.concatenate([self.kernel(b) @ self.coefficients for b in blocks]))

    def locate(self, features: Floats) -> Floats:
        clipped = np.minimum(np.maximum(features[:, self.columns], self.lowest), self.highest)
        return (clipped - self.centre) * self.scale

    def kernel(self, features: Floats) -> Floats:
        """Matérn 3/2 plus a linear term, between these rows and the points."""
        places = self.locate(features)
        products = places @ self.points.T
        distances = np.einsum("ij,ij->i", self.points, self.points) - 2 * products
        distances += np.einsum("ij,ij->i", places, places)[:, None] + 1e-9
        np.sqrt(distances, out=distances)
        return (1 + distances) * np.exp(-distances) + LINEAR_VARIANCE * LENGTH_SCALE**2 * products

    def to_life(self, output: Floats) -> Floats:
        return np.maximum(output + self.mean, 0) ** (1 / TARGET_POWER) - self.life_offset


def fit_gaussian_process(fleet: TrainingFleet) -> CrossFit | None:
    if not fleet.has_inputs or fleet.quick or fleet.mostly_survives:
        return None
    target = (fleet.target + fleet.life_offset) ** TARGET_POWER
    features = fleet.features[:, : fleet.summary.n_state_features]
    seeds = fleet.options.rng.spawn(fleet.n_folds + 1)

    def fit_without(fold: int) -> tuple[GaussianProcess, Floats, Floats, Floats]:
        # Chosen with the held-out units in view, the features would flatter this estimate.
        rows = fleet.sample_without(fold)
        use = grow_forest(features, target, None, rows, 8, 2 * N_POINTS, seeds[fold])[1]
        process, by_noise = _solve(fleet, target, rows, use, seeds[fold])
        own = np.flatnonzero((fleet.teaches & (fleet.folds == fold))[fleet.sample.units])
        own = own[:: 1 + len(own) // N_POINTS]
        errors = process.to_life(process.kernel(features[own]) @ by_noise) - fleet.target[own, None]
        return process, by_noise, use / (use.sum() or 1), fleet.sample.weights[own] @ errors**2

    processes, by_noise, uses, errors = zip(
        *fleet.options.run(fit_without, range(fleet.n_folds)), strict=True
    )
    total = np.sum(errors, axis=0) + 1e-300
    shares = (total / total.min()) ** -10.0
    final, final_by_noise = _solve(
        fleet, target, fleet.sample_without(None), np.sum(uses, axis=0), seeds[-1]
    )
    for process, coefficients in zip([*processes, final], [*by_noise, final_by_noise], strict=True):
        process.coefficients = coefficients @ shares / shares.sum()
    return CrossFit("gaussian process", final, list(processes), tuned=True)


def _solve(
    fleet: TrainingFleet, target: Floats, rows: Ints, use: Floats, rng: np.random.Generator
) -> tuple[GaussianProcess, Floats]:
    """The process, and its coefficients at each level of noise."""
    columns = np.sort(np.argsort(-use, kind="stable")[:N_FEATURES])
    rows = rows[np.argsort(rng.exponential(size=len(rows)) / fleet.sample.weights[rows])]
    known, rows = fleet.features[rows[:5000]][:, columns].astype(np.float64), rows[:N_POINTS]
    low, high = np.quantile(known, [0.005, 0.995], axis=0)
    known, margin = known.clip(low, high), 0.1 * (high - low)
    relevance = np.sqrt(use[columns] / (use[columns].sum() or 1)) / LENGTH_SCALE
    scale = np.divide(relevance, known.std(axis=0), out=0 * relevance, where=high > low)
    mean, empty = float(target[rows].mean()), np.empty(0)
    process = GaussianProcess(
        columns,
        low - margin,
        high + margin,
        known.mean(axis=0),
        scale,
        empty,
        fleet.life_offset,
        mean,
        empty,
    )
    process.points = process.locate(fleet.features[rows])
    units, ages = fleet.sources[fleet.sample.units[rows]], fleet.labels[fleet.sample.rows[rows]]
    apart = np.abs(ages[:, None] - ages) / (SHARED_SPAN * fleet.typical_life)
    noise = np.eye(len(rows)) + SHARED_NOISE * (units[:, None] == units) * np.exp(-apart)
    kernel = process.kernel(fleet.features[rows])
    solved = [cho_solve(cho_factor(kernel + n * noise), target[rows] - mean) for n in NOISE_LEVELS]
    return process, np.column_stack(solved)
