"""Simulated units: each real one again, at another speed and with fresh noise.

A copy of a unit that is still running is carried on to failure along a failed unit's course.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from sklearn.linear_model import RidgeCV

from skrel._core.scaling import has_readings
from skrel._core.typing import Bools, Floats
from skrel.rul._fleet import TrainingFleet
from skrel.rul._indices._health import HealthIndices
from skrel.rul._indices._smoothing import choose_bandwidths, smooth

#: Each copy's indices shift by this much, in units of their noise. One that drifts little shifts
#: by more, or the refiner would recognise units by its level. Both from C-MAPSS cross-validation.
OFFSET, LARGE_OFFSET = 0.5, 3.0
#: Speeds vary as the fleet's lives do, but by no more than this in logs.
MAX_SPREAD = 0.35
#: A typical life is smoothed on at most this many cells.
MAX_CELLS = 500
#: A running unit goes on like one of the few, among at most this many, whose past is most alike.
MAX_DONORS, BEST_DONORS = 60, 3
#: Donors' courses are kept at these shares of their lives.
SHARES = np.linspace(0, 1, 201)


@dataclass
class Trajectory:
    """One unit's health indices and life left, by row."""

    ages: Floats
    values: Floats
    labels: Floats
    #: The real unit that it comes from.
    source: int
    midlife: bool

    def joined_late(self, rng: np.random.Generator) -> "Trajectory":
        """As it would be if first seen at a random one of its rows."""
        if self.midlife:
            return self
        start = int(rng.integers(len(self.ages)))
        ages = self.ages[start:] - self.ages[start]
        return Trajectory(ages, self.values[start:], self.labels[start:], self.source, True)


@dataclass
class Course:
    """A smooth curve at ``ages``, and the age at failure, which may lie beyond them."""

    ages: Floats
    curve: Floats
    life: float

    def at(self, ages: Floats) -> Floats:
        return np.column_stack([np.interp(ages, self.ages, index) for index in self.curve.T])


class Simulator:
    def __init__(self, fleet: TrainingFleet, indices: HealthIndices) -> None:
        self._fleet, histories = fleet, fleet.histories
        self._offsets = np.where(indices.drifts_little, LARGE_OFFSET, OFFSET)
        health = indices.advance(
            histories, np.tile(indices.initial_memory(), (histories.n_units, 1))
        )
        self._real = np.split(health, histories.offsets[1:-1])
        self._ages = np.split(histories.ages, histories.offsets[1:-1])
        self._labels = np.split(fleet.labels, histories.offsets[1:-1])
        last_ages = histories.ages[histories.last_rows]
        self._cell = max(fleet.typical_life / MAX_CELLS, last_ages.max() / (20 * MAX_CELLS), 1.0)
        binned = [
            self._bin(unit) for unit in range(0, histories.n_units, 1 + histories.n_units // 40)
        ]
        self._bandwidths = choose_bandwidths(*map(list, zip(*binned, strict=True)))
        self._spread = _unexplained_spread(fleet)
        whole = fleet.failed & ~histories.midlife & (last_ages >= 0.85 * fleet.failure_ages[:, 0])
        donors = [
            self._course(unit)
            for unit in np.flatnonzero(whole)[:MAX_DONORS]
            if not fleet.failed.all()
        ]
        self._donors = np.array([donor.at(donor.life * SHARES) for donor in donors])

    def family(self, unit: int, n_copies: int, rng: np.random.Generator) -> list[Trajectory]:
        """The unit itself, and then its copies."""
        ages, real = self._ages[unit], self._real[unit]
        itself = Trajectory(
            ages, real, self._labels[unit], unit, bool(self._fleet.histories.midlife[unit])
        )
        seen = has_readings(real)
        if not n_copies or seen.sum() < 2 or ages[-1] <= self._cell / 2:
            return [itself]
        course = self._course(unit)
        # A smoother follows part of the noise; its leverage is about 0.44 / bandwidth.
        noise = (real - course.at(ages))[seen] / np.sqrt(1 - 0.44 / np.maximum(self._bandwidths, 1))
        fates = [course] if self._fleet.failed[unit] else self._fates(unit, course, n_copies, rng)
        # Stratified, so that each unit's copies are as often faster as slower.
        speeds = ndtri((rng.permutation(n_copies) + rng.uniform(0.05, 0.95, n_copies)) / n_copies)
        family = [itself]
        for index, stretch in enumerate(np.exp(self._spread * speeds)):
            copy = _replay(itself, seen, fates[index % len(fates)], stretch)
            copy.values += self._offsets * rng.standard_normal(real.shape[1])
            copy.values += noise[rng.integers(len(noise), size=len(copy.ages))]
            family.append(copy)
        return family

    def _bin(self, unit: int) -> tuple[Floats, Bools]:
        values, cells = self._real[unit], np.round(self._ages[unit] / self._cell).astype(np.intp)
        seen, size = has_readings(values), cells[-1] + 1
        counts = np.bincount(cells[seen], minlength=size)
        totals = np.column_stack(
            [np.bincount(cells[seen], index, size) for index in values[seen].T]
        )
        return totals / np.maximum(counts, 1)[:, None], counts > 0

    def _course(self, unit: int) -> Course:
        """It passes its last row by up to one gap, since failure comes between rows."""
        (means, seen), ages = self._bin(unit), self._ages[unit]
        curve, life = (
            smooth(means, seen, self._bandwidths),
            float(self._fleet.failure_ages[unit].mean()),
        )
        at = np.linspace(0, ages[-1], len(curve))
        if seen.sum() == len(ages) > 1 and self._bandwidths.max() < 1:
            at = np.interp(
                np.arange(len(curve)), np.flatnonzero(seen), ages
            )  # no jitter from cells
        beyond = min(life - at[-1], self._cell)
        if beyond > 1e-6 and len(curve) > 1 and self._fleet.failed[unit]:
            last = curve[-1] + (curve[-1] - curve[-2]) * beyond / (at[-1] - at[-2])
            at, curve = np.append(at, at[-1] + beyond), np.vstack([curve, last])
        return Course(at, curve, life)

    def _fates(
        self, unit: int, course: Course, n_copies: int, rng: np.random.Generator
    ) -> list[Course]:
        """Likely lives, each reached along a donor that was much alike at that share of its own."""
        lives = rng.permutation(self._fleet.failure_ages[unit])[: min(n_copies, 8)]
        if (
            not self._donors.size
            or self._fleet.histories.midlife[unit]
            or self._fleet.mostly_survives
        ):
            return [replace(course, life=life) for life in lives]
        now, fates = course.ages[-1], []
        past = np.linspace(0, now, 12)
        own = course.at(past)
        for life in np.maximum(lives, now + 1e-3):
            places = np.round(past / life * (len(SHARES) - 1)).astype(np.intp)
            misfit = (self._donors[:, places] - own).var(axis=1).sum(axis=1)
            donor = self._donors[rng.choice(np.argsort(misfit)[:BEST_DONORS])]
            first = min(places[-1] + 1, len(SHARES) - 1)
            ages = life * SHARES[first:]
            # It ends where the donor did, since failure comes at a level, not after a set drift.
            future = donor[first:] + np.outer(
                (life - ages) / (life - now), own[-1] - donor[places[-1]]
            )
            fates.append(
                Course(np.append(course.ages, ages), np.vstack([course.curve, future]), life)
            )
        return fates


def _replay(unit: Trajectory, seen: Bools, course: Course, stretch: float) -> Trajectory:
    """The course at another speed, read at the unit's own spacing, with the same parts unseen."""
    gaps, end = np.diff(unit.ages), course.ages[-1]
    ages = np.append(
        0, np.resize(gaps, int(min(stretch * end / gaps.mean(), 1e5)) + len(gaps)).cumsum()
    )
    if abs(course.life - unit.ages[-1]) < 1e-6:  # it failed at its last row, and so does the copy
        stretch = ages[max(np.abs(ages - stretch * end).argmin(), 1)] / end
    ages = ages[: ages.searchsorted(stretch * end + 1e-6)]
    values = course.at(ages / stretch)
    if not seen.all():
        values[np.interp(ages / stretch, unit.ages, seen, right=1) < 0.5] = np.nan
    return Trajectory(
        ages, values, np.maximum(stretch * course.life - ages, 0), unit.source, unit.midlife
    )


def _unexplained_spread(fleet: TrainingFleet) -> float:
    """Of log life, given the facts. A copy keeps its facts, so a wider one would blur them."""
    histories = fleet.histories
    units = np.flatnonzero(histories.midlife == histories.midlife.all())
    logs = np.log1p(fleet.failure_ages[units])
    variance = logs.mean(axis=1).var()
    facts = np.nan_to_num(histories.values[histories.offsets[units], fleet.summary.n_sensors :])
    if facts.size and len(units) > 4:
        ridge = RidgeCV(np.logspace(-2, 2, 5)).fit(facts.clip(-5, 5), logs.mean(axis=1))
        variance = min(variance, -ridge.best_score_)  # its leave-one-out error
    return float(np.clip(np.sqrt(variance + logs.var(axis=1).mean()), 0.01, MAX_SPREAD))
