"""Compares a fleet in service with the training one, sensor by sensor, before any unit fails."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats
from skrel.rul._histories import Histories

#: Units are compared at equal ages, in windows that end at these shares of a typical life. Later
#: ones would hold only the units that lasted.
WINDOWS = (0.05, 0.15, 0.3, 0.5)
ASPECTS = ("starting level", "early drift", "drift", "later drift", "noise")
#: A sensor has shifted if chance would do so this rarely, over all sensors and aspects, and by at
#: least this many of the training units' deviations.
LEVEL, LEAST_SHIFT = 0.01, 0.5
MAX_UNITS = 1000


@saved_as("rul.fleet_profile")
@dataclass
class FleetProfile:
    edges: Floats
    #: By training unit, aspect and sensor.
    traits: Floats

    @classmethod
    def of(cls, histories: Histories, width: int, typical_life: float) -> "FleetProfile":
        profile = cls(typical_life * np.array(WINDOWS), np.empty(0))
        some = np.arange(0, histories.n_units, 1 + histories.n_units // MAX_UNITS)
        profile.traits = profile._traits(histories.take(some)[0], width).astype(np.float32)
        return profile

    def compare(self, histories: Histories, names: list[Hashable]) -> pd.DataFrame:
        traits = self._traits(histories, len(names))
        rows: list[tuple[str | None, float, float, int, bool]] = []
        for sensor in range(len(names)):
            pairs = zip(self.traits[:, :, sensor].T, traits[:, :, sensor].T, strict=True)
            tests = {
                aspect: found
                for aspect, pair in zip(ASPECTS, pairs, strict=True)
                if (found := _test(*pair))
            }
            if not tests:
                rows.append((None, np.nan, np.nan, 0, False))
                continue
            aspect = min(tests, key=lambda a: (abs(tests[a][0]) < LEAST_SHIFT, tests[a][1]))
            shift, chance, n_units = tests[aspect]
            chance = min(chance * len(tests) * len(names), 1.0)
            rows.append(
                (aspect, shift, chance, n_units, chance < LEVEL and abs(shift) >= LEAST_SHIFT)
            )
        columns = ["aspect", "shift", "p_value", "n_units", "shifted"]
        frame = pd.DataFrame(rows, pd.Index(names, name="sensor", tupleize_cols=False), columns)
        return frame.sort_values(["shifted", "p_value"], ascending=[False, True], kind="stable")

    def _traits(self, histories: Histories, width: int) -> Floats:
        values, starts = histories.values[:, :width], histories.offsets[:-1]
        window = self.edges.searchsorted(histories.ages)

        def mean(values: Floats, counted: np.ndarray) -> Floats:
            counted = counted[:, None] & ~np.isnan(values)
            counts = np.add.reduceat(counted, starts)
            return np.add.reduceat(np.where(counted, values, 0), starts) / np.where(
                counts, counts, np.nan
            )

        levels = np.stack([mean(values, window == k) for k in range(len(WINDOWS))], axis=1)
        # A window counts once a unit has lived through it.
        levels[:, 1:][histories.ages[histories.last_rows, None] < self.edges[1:]] = np.nan
        levels[:, 1:] -= levels[:, :1]
        levels[histories.midlife & ~histories.midlife.all()] = np.nan
        jumps = np.abs(np.diff(values, axis=0, prepend=np.nan))
        noise = mean(jumps, (histories.gaps > 0) & (window < 2))
        noise[np.isnan(levels[:, 1])] = np.nan
        return np.concatenate([levels, noise[:, None]], axis=1)


def _test(before: Floats, now: Floats) -> tuple[float, float, int] | None:
    """The shift of the median in deviations, its p-value, and the number of units that show it."""
    before, now = before[~np.isnan(before)], now[~np.isnan(now)].astype(np.float32)
    if len(before) < 2 or not len(now):
        return None
    low, middle, high = np.quantile(before, [0.16, 0.5, 0.84])
    deviation = (high - low) / 2 or before.std() or 1e-9
    chance = float(np.nan_to_num(mannwhitneyu(before, now).pvalue, nan=1.0))
    return float((np.median(now) - middle) / deviation), chance, len(now)
