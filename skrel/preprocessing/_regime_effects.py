"""One operating regime: the settings that belong to it, and what they do to the sensors."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from skrel._core.by_unit import is_fixed_by_unit
from skrel._core.persistence import saved_as
from skrel._core.scaling import ColumnScale
from skrel._core.typing import Bools, Floats, Ints

#: Settings must explain this share of a sensor's variance to be regressed out.
MIN_EXPLAINED = 0.03
#: A setting that is fixed for each unit needs this many units for each power beyond the first.
UNITS_PER_POWER = 25
#: A curve meets a regime if it is within this many of the sensor's deviations there.
MAX_MISFIT = 0.5


@saved_as("preprocessing.regime")
@dataclass
class Regime:
    settings: ColumnScale
    #: The settings that count as seen.
    low: Floats
    high: Floats
    #: Each term of a polynomial lists the settings that it multiplies.
    terms: list[list[int]]
    #: Its coefficients by sensor, or None if the settings explain nothing more.
    effects: Floats | None
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, settings: Floats, values: Floats, units: Ints, overall: ColumnScale) -> "Regime":
        own, sensors = ColumnScale.of(settings), ColumnScale.of(values)
        margin = np.ptp(settings, axis=0) / 2 + 0.02 * overall.spread
        fixed = np.array([is_fixed_by_unit(column, units) for column in settings.T], dtype=bool)
        most = 1 + len(np.unique(units)) // UNITS_PER_POWER
        terms = [t for t in _terms(np.flatnonzero(own.varies).tolist()) if fixed[t].sum() <= most]
        design = _polynomial(own, settings, terms)
        effects = _regress(design, sensors.clip(values) - sensors.centre, 1 + own.varies.sum())
        if effects is not None:
            sensors = ColumnScale.of(values - design @ effects)
        low, high = settings.min(axis=0) - margin, settings.max(axis=0) + margin
        return cls(own, low, high, terms, effects, sensors.centre, sensors.spread)

    @classmethod
    def between(
        cls,
        regimes: list["Regime"],
        groups: list[Bools],
        settings: Floats,
        values: Floats,
        overall: ColumnScale,
    ) -> "Regime | None":
        """One for settings that lie between regimes, if those are levels of a continuous load.

        They are if a line or a parabola, with fewer terms than there are regimes, meets them all.
        """
        centres = np.array([regime.settings.centre for regime in regimes])
        levels = np.array(
            [
                np.nanmean(np.vstack([values[g], r.centre]), axis=0)
                for r, g in zip(regimes, groups, strict=True)
            ]
        )
        spread = np.mean([regime.spread for regime in regimes], axis=0)
        varying = np.flatnonzero(np.ptp(centres, axis=0) > 0.5 * overall.spread).tolist()
        for degree in (1, 2):
            terms = [term for term in _terms(varying) if len(term) <= degree]
            if len(terms) >= len(regimes):
                break
            design = _polynomial(overall, centres, terms)
            effects = np.linalg.lstsq(design, levels, rcond=None)[0]
            if (np.abs(design @ effects - levels) <= MAX_MISFIT * spread).all():
                low, high = settings.min(axis=0), settings.max(axis=0)
                return cls(overall, low, high, terms, effects, np.zeros(len(spread)), spread)
        return None

    def scale(self, settings: Floats, values: Floats) -> Floats:
        if self.effects is not None:
            values = values - _polynomial(self.settings, settings, self.terms) @ self.effects
            values[np.ix_(np.isnan(settings).any(axis=1), self.effects.any(axis=0))] = np.nan
        with np.errstate(over="ignore"):
            return np.clip((values - self.centre) / self.spread, -1e300, 1e300)

    def excludes(self, settings: Floats) -> Bools:
        return ((settings < self.low) | (settings > self.high)).any(axis=1)


def _terms(varying: list[int]) -> list[list[int]]:
    mixed = 3 if len(varying) <= 4 else 2 if len(varying) <= 10 else 1
    terms = [list(t) for d in range(mixed + 1) for t in combinations_with_replacement(varying, d)]
    return terms + [[setting] * power for setting in varying for power in range(mixed + 1, 6)]


def _polynomial(scale: ColumnScale, settings: Floats, terms: list[list[int]]) -> Floats:
    scores = scale.standardize(settings)
    return np.column_stack([scores[:, term].prod(axis=1) for term in terms])


def _regress(design: Floats, values: Floats, n_linear: int) -> Floats | None:
    """Least squares by sensor on the linear terms, which come first, or on all, or on none."""
    gram, effects = design.T @ design, np.zeros((design.shape[1], values.shape[1]))
    for sensor, column in enumerate(values.T):
        missing = np.isnan(column)
        n_seen, column = len(column) - missing.sum(), np.where(missing, 0, column)
        moments, own_gram = column @ design, gram - design[missing].T @ design[missing]
        total = column @ column
        to_beat = (1 - MIN_EXPLAINED) * total
        for n in (n_linear, len(gram)):
            if n > 1 and n_seen >= 5 * n:
                fitted = np.linalg.lstsq(own_gram[:n, :n], moments[:n], rcond=1e-11)[0]
                # Each term must explain more than chance would.
                left = (total - fitted @ moments[:n]) / (1 - 3 * n / n_seen)
                if left < to_beat:
                    effects[:n, sensor], to_beat = fitted, left
    return effects if effects.any() else None
