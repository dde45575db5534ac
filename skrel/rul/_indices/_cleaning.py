"""Readings in units of their noise, with spikes tamed and missing cells filled."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.scaling import ColumnScale
from skrel._core.typing import Bools, Floats, Ints
from skrel.rul._indices._cleaning_kernel import clean

#: A first reading is doubted if it is this many of new units' standard deviations from their mean.
DOUBTFUL = 5.0
#: A sensor tells of wear if it adds this share of what the best one adds to the indices' drift.
TELLING = 0.01
#: The variance that noise gives to the change in a sensor's level.
LEVEL_NOISE = 0.3


@saved_as("rul.cleaner")
@dataclass
class Cleaner:
    scale: ColumnScale
    noise: Floats
    #: Each sensor's level in a new unit, and how far from it a first reading is believed.
    typical: Floats
    reach: Floats
    #: How each sensor moves with the standardised factors of wear, and how closely.
    loadings: Floats
    precision: Floats

    @classmethod
    def of(cls, values: Floats, offsets: Ints, young: Bools, is_sensor: Bools) -> "Cleaner":
        """One that does not yet know how the sensors move together."""
        scale = ColumnScale.of(values)
        values = scale.clip(values)
        noise = np.array([_noise(column, offsets) for column in values.T])
        noise = np.where(noise > 0, noise, scale.spread)
        new = ColumnScale.of(values[young] / noise)
        reach = np.where(is_sensor, DOUBTFUL * np.maximum(new.spread, 1), np.inf)
        return cls(scale, noise, new.centre, reach, np.zeros((len(noise), 0)), np.ones(len(noise)))

    def knowing(self, drifts: Floats, directions: Floats) -> "Cleaner":
        """After seeing cleaned readings drift from units' starts, and the indices' directions."""
        n, p = len(drifts), len(self.noise)
        indices = drifts @ directions
        added = np.abs(directions * (drifts.T @ indices)).sum(axis=1).reshape(2, p).sum(axis=0)
        factors = np.linalg.svd(indices, full_matrices=False)[0] * np.sqrt(n)
        loadings = drifts[:, :p].T @ factors / n
        misfit = np.mean((drifts[:, :p] - factors @ loadings.T) ** 2, axis=0)
        reach = np.where(added >= TELLING * added.max(), self.reach, np.inf)
        return replace(self, reach=reach, loadings=loadings, precision=1 / (misfit + LEVEL_NOISE))

    def initial_memory(self) -> Floats:
        return np.append(self.typical, np.full(2 * len(self.noise), np.nan))

    def advance(self, values: Floats, offsets: Ints, unchecked: Bools, memory: Floats) -> Floats:
        """Cleaned readings, then jitters. No first reading of ``unchecked`` units is doubted."""
        state, p = np.ascontiguousarray(memory), len(self.noise)
        last = state[:, p : 2 * p]
        last[unchecked & np.isnan(last).all(axis=1)] = self.typical
        scaled = np.ascontiguousarray(self.scale.clip(values) / self.noise)
        cleaned = clean(scaled, offsets, self.reach, self.loadings, self.precision, state)
        memory[:] = state
        return cleaned


def _noise(column: Floats, offsets: Ints) -> float:
    """The standard deviation of the noise, from jumps between a unit's successive readings."""
    seen = np.flatnonzero(~np.isnan(column))
    same_unit = np.diff(np.searchsorted(offsets, seen, side="right")) == 0
    jumps = np.abs(np.diff(column[seen]))[same_unit]
    if not jumps.any():
        return 0.0
    # The quantile ignores heavy tails, but is 0 for a sensor that rarely changes.
    return float(max(np.quantile(jumps, 0.8) / 1.2816, jumps.mean(), 1e-6) / np.sqrt(2))
