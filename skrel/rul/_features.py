"""Causal features of the raw readings and their history, which several estimates share."""

from dataclasses import dataclass

import numpy as np

from skrel._core.history import summarise
from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel.rul._histories import Histories

#: The spans of the three weighted means and the baseline's, as shares of a typical life. They are
#: those of the rival trees in benchmarks/measured.py.
SPAN_SHARES = (0.025, 0.1, 0.4)
BASELINE_SHARE = 0.05
#: Scores beyond about this are compressed as a logarithm would, which tames vibration and counters.
LINEAR_RANGE = 6.0

#: The second axis of a summary.
BASELINE, LATEST, FAST, MEDIUM, SLOW, SPREAD = range(6)


@saved_as("rul.history_summary")
@dataclass
class HistorySummary:
    n_sensors: int
    moving_facts: Ints
    spans: Floats
    baseline_age: float
    #: Each column in a new unit. It stands in before the first reading, and for the baseline of
    #: a unit first seen in mid-life.
    new_level: Floats

    @classmethod
    def of(cls, histories: Histories, moving_facts: Bools, typical: float) -> "HistorySummary":
        n_sensors, baseline_age = (
            histories.values.shape[1] - len(moving_facts),
            BASELINE_SHARE * typical,
        )
        young = histories.ages <= baseline_age
        if not histories.midlife.all():
            young &= ~histories.by_row(histories.midlife)
        values = _compress(histories.values[young])
        level = np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
        spans = np.maximum(np.multiply([0, *SPAN_SHARES], typical), [1, 1.5, 2.5, 4])
        return cls(n_sensors, n_sensors + np.flatnonzero(moving_facts), spans, baseline_age, level)

    @property
    def memory_size(self) -> int:
        return 14 * len(self.new_level)

    def summarise(self, histories: Histories, memory: Floats | None = None) -> Floats:
        """Of shape (n_rows, 6, n_columns). A new unit's memory is 0."""
        if memory is None:
            memory = np.zeros((histories.n_units, self.memory_size))
        cut = 10 * len(self.new_level)
        values, early = _compress(histories.values), histories.ages <= self.baseline_age
        summary = summarise(
            values, histories.offsets, histories.gaps, self.spans, 2**31, early, memory[:, :cut]
        )
        if histories.midlife.any():
            summary[histories.by_row(histories.midlife), BASELINE] = self.new_level
        # Raw vibration shows wear by its spread about the medium mean, not by its level.
        squares = summarise(
            values**2, histories.offsets, histories.gaps, self.spans[2:3], 0, None, memory[:, cut:]
        )
        spread = np.sqrt(np.fmax(squares[:, 1:] - summary[:, [MEDIUM]] ** 2, 1e-8))
        if np.isnan(summary[:, LATEST]).any():
            summary = np.where(np.isnan(summary), self.new_level, summary)
        return np.concatenate([summary, spread], axis=1)

    @property
    def n_state_features(self) -> int:
        """The first features say how a unit is now; the rest, where it started and has been.

        A baseline tells one unit from another, so with few units it is learned by heart. But
        where units differ from new, only the drift from it shows wear.
        """
        return 2 + len(self.new_level) + len(self.moving_facts) + 4 * self.n_sensors

    def features(self, summary: Floats, ages: Floats, midlife: Bools) -> Floats:
        """Age, whether that is only the time watched, the facts, and ten views of each sensor.

        The last of those is its drift from the baseline by the fast mean.
        """
        baseline, latest, fast, medium, slow, spread = summary[:, :, : self.n_sensors].swapaxes(
            0, 1
        )
        facts = summary[:, LATEST, self.n_sensors :], summary[:, SLOW, self.moving_facts]
        state = (
            ages[:, None],
            midlife[:, None],
            *facts,
            latest,
            fast,
            fast - medium,
            medium - slow,
            spread,
        )
        past = baseline, medium, slow, medium - baseline, fast - baseline
        return np.concatenate([*state, *past], axis=1, dtype=np.float32)


def _compress(values: Floats) -> Floats:
    return np.arcsinh(values / LINEAR_RANGE)
