"""Simulated units: each real one again, at another speed and with fresh noise.

They also complete the histories of units that are still running.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import ndtr, ndtri

from skrel._core.scaling import has_readings
from skrel._core.typing import Bools, Floats
from skrel._panel import Grid
from skrel.durations import LogNormal
from skrel.rul._labels import Lives

#: Each copy's indices shift by this much, in units of their noise.
OFFSET = 0.5
#: A faint index shifts by more, or the refiner would recognise units by its level.
FAINT_OFFSET = 3.0
MAX_DONORS = 60
N_CANDIDATE_LIVES = 24
#: A running unit is completed in this many ways, from its best-matching candidates.
N_COMPLETIONS = 12


@dataclass
class Trajectory:
    """One unit's health indices by step, to its failure; NaN where it was not seen."""

    values: Floats
    #: The age at failure, in steps.
    life: float
    #: The index of the real unit that it comes from.
    source: int
    midlife: bool = False

    def joined_late(self, rng: np.random.Generator) -> "Trajectory":
        """As it would be if first seen at a random one of its readings."""
        seen = np.flatnonzero(has_readings(self.values))
        if self.midlife or not seen.size:
            return self
        start = int(rng.choice(seen))
        return Trajectory(self.values[start:], self.life - start, self.source, midlife=True)


class Simulator:
    def __init__(self, health: Grid, faint: Bools, lives: Lives, least_spread: float) -> None:
        self._offsets = np.where(faint, FAINT_OFFSET, OFFSET)
        self._real = np.split(health.values, health.offsets[1:-1])
        self._lives = lives
        self._seen = [has_readings(values) for values in self._real]
        bandwidths = _choose_bandwidths(self._real, self._seen)
        self._curves = [
            _smooth(v, s, bandwidths) for v, s in zip(self._real, self._seen, strict=True)
        ]
        # A smoother follows part of the noise; its leverage is about 0.44 / bandwidth.
        self._inflation = 1 / np.sqrt(1 - 0.44 / np.maximum(bandwidths, 1))

        lengths = np.round(lives.age).astype(np.intp)
        running = ~lives.known & ~lives.midlife
        law = LogNormal.from_counts(
            np.bincount(lengths[lives.whole]), np.bincount(lengths[running] + 1)
        )
        self._meanlog, self._spread = law.meanlog, float(np.clip(law.sdlog, least_spread, 1.0))
        watched = health.lengths >= 0.95 * lives.age
        self._donors = np.flatnonzero(lives.whole & watched & (health.lengths > 1))

    def observed(self, unit: int) -> Trajectory:
        life, values = float(self._lives.age[unit]), self._real[unit]
        return Trajectory(_pad(values, life), life, unit)

    def family(self, unit: int, n_copies: int, rng: np.random.Generator) -> list[Trajectory]:
        """The unit itself, completed if it is still running, and then its copies."""
        real, seen, curve = self._real[unit], self._seen[unit], self._curves[unit]
        noise = (
            (real - curve)[seen] * self._inflation if seen.any() else np.zeros((1, real.shape[1]))
        )
        if self._lives.known[unit]:
            itself = self.observed(unit)
            fates = [Trajectory(np.where(seen[:, None], curve, np.nan), itself.life, unit)]
        else:
            fates = self._completions(unit, rng)
            itself = _with_noise(fates[0], noise, rng)
            itself.values[: len(real)] = real
        # Stratified, so that each unit's copies are as often faster as slower.
        speeds = ndtri(
            (rng.permutation(n_copies) + rng.uniform(0.05, 0.95, n_copies)) / max(n_copies, 1)
        )
        copies = []
        for index, speed in enumerate(speeds):
            copy = _stretch(fates[index % len(fates)], np.exp(min(self._spread, 0.35) * speed))
            copy.values += self._offsets * rng.standard_normal(real.shape[1])
            copies.append(_with_noise(copy, noise, rng))
        return [
            replace(each, midlife=bool(self._lives.midlife[unit])) for each in (itself, *copies)
        ]

    def _completions(self, unit: int, rng: np.random.Generator) -> list[Trajectory]:
        """Draws lives from the fleet's law beyond the unit's age, stretches failed units to
        them, and continues the unit with those whose past looks most like its own.

        A mid-life unit is instead compared with every stretch of their lives.
        """
        curve, seen, age = self._curves[unit], self._seen[unit], self._lives.age[unit]
        beyond = ndtr((self._meanlog - np.log1p(age + 0.5)) / self._spread)
        levels = (np.arange(N_CANDIDATE_LIVES) + rng.uniform(0.2, 0.8)) / N_CANDIDATE_LIVES
        scores = -ndtri(max(beyond, 1e-300) * levels)
        lives = np.exp(self._meanlog + self._spread * scores) - 1
        lives = np.ceil(np.clip(lives, age + 1, 10 * self._lives.age.max() + 1))
        past = np.where(seen[:, None], curve, np.nan)
        if not self._donors.size:
            return [Trajectory(_pad(past, life), life, unit) for life in rng.permutation(lives)]

        donors = rng.permutation(self._donors)[:MAX_DONORS]
        # For each donor and candidate: the donor's age now, and its steps to each of the unit's.
        last, ends, midlife = (
            len(curve) - 1,
            self._lives.age[donors, None],
            self._lives.midlife[unit],
        )
        pace = np.ones((len(donors), len(lives))) if midlife else ends / lives
        now = ends * levels if midlife else pace * last
        ages = np.linspace(0, last, 12)
        misfit = np.empty(pace.shape)
        for row, donor in enumerate(donors):
            gaps = _at(curve, ages) - _at(
                self._curves[donor], now[row, :, None] + np.outer(pace[row], ages - last)
            )
            # Without its own baseline, a unit's level is the best sign of its age.
            misfit[row] = ((gaps**2).mean(axis=1) if midlife else gaps.var(axis=1)).sum(axis=1)
        tie_break = 1e-9 * rng.random(misfit.shape)  # a new unit has no past to compare
        best = np.argsort(misfit + tie_break, axis=None)[:N_COMPLETIONS]
        fates = []
        for row, column in zip(*np.unravel_index(rng.permutation(best), misfit.shape), strict=True):
            donor, start, speed = donors[row], now[row, column], pace[row, column]
            n_steps = max(round((ends[row, 0] - start) / speed), int(age) + 1 - last)
            onward = _at(self._curves[donor], start + speed * np.arange(n_steps + 1))
            future = onward[1:] - onward[0] + curve[-1]
            future[~rng.choice(self._seen[donor], n_steps)] = np.nan
            fates.append(Trajectory(np.vstack([past, future]), float(last + n_steps), unit))
        return fates


def _pad(values: Floats, life: float) -> Floats:
    unseen = max(round(life) + 1 - len(values), 0)
    return np.vstack([values, np.full((unseen, values.shape[1]), np.nan)])


def _at(curve: Floats, ages: Floats) -> Floats:
    steps = np.arange(len(curve))
    return np.stack([np.interp(ages, steps, column) for column in curve.T], axis=-1)


def _stretch(smooth: Trajectory, factor: float) -> Trajectory:
    """The same course at another speed, with the same stretches unseen."""
    whole = round(smooth.life)
    new_whole = max(round(whole * factor), min(whole, 1))
    ages = np.linspace(0, whole, new_whole + 1)
    padded = _pad(smooth.values, smooth.life)
    seen = has_readings(padded)
    values = np.full((len(ages), padded.shape[1]), np.nan)
    shown = seen[np.round(ages).astype(np.intp)]
    if shown.any():
        values[shown] = _at(
            padded[seen], np.interp(ages[shown], np.flatnonzero(seen), np.arange(seen.sum()))
        )
    return Trajectory(values, smooth.life + new_whole - whole, smooth.source)


def _with_noise(smooth: Trajectory, noise: Floats, rng: np.random.Generator) -> Trajectory:
    drawn = noise[rng.integers(len(noise), size=len(smooth.values))]
    return Trajectory(smooth.values + drawn, smooth.life, smooth.source)


def _smooth(values: Floats, seen: Bools, bandwidths: Floats) -> Floats:
    """The Whittaker smoother: least squares with a penalty on second differences."""
    known = np.where(seen[:, None], values, 0.0)
    if seen.sum() < 4:
        return np.tile(known.sum(axis=0) / max(seen.sum(), 1), (len(values), 1))
    penalty = np.tile([[6.0], [-4.0], [1.0]], len(values))
    penalty[0, [0, -1]], penalty[0, [1, -2]], penalty[1, [0, -2]] = 1, 5, -2
    curves = np.empty_like(known)
    for bandwidth in np.unique(bandwidths):
        bands = penalty * bandwidth**4
        bands[0] += seen / seen.mean()
        columns = bandwidths == bandwidth
        curves[:, columns] = solveh_banded(bands, known[:, columns] / seen.mean(), lower=True)
    return curves


def _choose_bandwidths(histories: list[Floats], seen: list[Bools]) -> Floats:
    """For each index, the bandwidth that best predicts every fifth reading from the others."""
    n_indices = histories[0].shape[1]
    widest = np.clip(np.median([len(history) for history in histories]) / 2, 2, 500)
    candidates = np.geomspace(0.7, widest, 12)
    errors = np.zeros((len(candidates), n_indices))
    for values, known in list(zip(histories, seen, strict=True))[:: 1 + len(histories) // 40]:
        held = known & (np.cumsum(known) % 5 == 3)
        for row, bandwidth in enumerate(candidates):
            curve = _smooth(values, known & ~held, np.full(n_indices, bandwidth))
            errors[row] += ((curve - values)[held] ** 2).sum(axis=0)
    return candidates[errors.argmin(axis=0)]
