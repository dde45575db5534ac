"""The causal path from health indices to one estimate of life, in steps.

Every stage keeps a fixed-size memory per unit, so batch and stream are the same code.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.parallel import threads
from skrel._core.persistence import saved_as
from skrel._core.scaling import has_readings
from skrel._core.typing import Bools, Floats, Ints
from skrel._panel import Grid
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.preprocessing import BaselineRemover, HistoryFeatures


@dataclass
class Description:
    """At the grid's rows."""

    hidden_life: Floats
    features: Floats
    proba: Floats
    midlife: Bools


@saved_as("rul.summaries")
@dataclass
class Summaries:
    """The fitted transformers of the health indices, and their scales of time in steps."""

    remover: BaselineRemover
    history: HistoryFeatures
    #: Readings later than this after the first show wear, however few have come.
    baseline_steps: float
    pivot: float

    @property
    def blank(self) -> Floats:
        return np.append(0.0, self.remover._blank_memory())

    def drift(self, health: Grid, midlife: Bools, memory: Floats) -> tuple[Floats, Floats]:
        """The indices less their baseline, and those early enough to be part of it.

        A mid-life unit's own start is unknown, so its baseline is the fleet's, which is 0.
        """

        def running(counts: Bools) -> Floats:
            total = np.cumsum(counts.astype(np.float64))
            before = (total - counts)[health.offsets[:-1]]
            return total + np.repeat(memory[:, 0] - before, health.lengths)

        watched = running(running(has_readings(health.values)) > 0)
        memory[:, 0] = watched[health.offsets[1:] - 1]
        early = np.where(watched[:, None] <= self.baseline_steps, health.values, np.nan)
        self.remover._fix_baseline(memory[:, 1:], midlife)
        return health.values - self.remover._baseline(early, health.offsets, memory[:, 1:]), early


class Describer:
    """Turns a grid of health indices into the hidden model's view and the refiner's features."""

    def __init__(self, summaries: Summaries, hmm: HybridSemiMarkovHMM) -> None:
        self._summaries, self._history = summaries, summaries.history
        self._hidden = hmm.__skrel_stream__(np.empty(0))
        self._stages = hmm._topology.places()["stage"].astype(np.float64)
        blanks = [
            np.full(1, np.nan),
            summaries.blank,
            self._history._blank_memory(),
            self._hidden.blank,
        ]
        self._cuts = np.cumsum([len(blank) for blank in blanks[:-1]])
        self.blank = np.concatenate(blanks)

    def advance(self, health: Grid, midlife: Bools, memory: Floats) -> Description:
        """``midlife`` counts at a unit's first row only, and is remembered from then on."""
        flag, baseline, history, hidden = np.hsplit(memory, self._cuts)
        first = np.isnan(flag[:, 0])
        flag[first, 0] = midlife[first]
        self._history._fix_baseline(history, first & midlife)
        drift, early = self._summaries.drift(health, first & midlife, baseline)
        life = self._hidden.filter(replace(health, values=drift), flag[:, 0] == 1, hidden)
        steps, flags = np.ones(len(drift)), np.repeat(flag[:, 0], health.lengths)[health.rows]
        summary = self._history._advance(health.values, early, health.offsets, steps, history)
        summary, pivot = summary[health.rows], self._summaries.pivot
        logs = [np.log(summary[:, 0] + pivot), np.log(life.mean + pivot)]
        features = np.column_stack([summary, flags, *logs, life.proba @ self._stages])
        # Until its first reading, a unit is taken to be at the fleet's starting level.
        features[np.isnan(features)] = 0
        return Description(life.mean, features, life.proba, flags == 1)

    def afresh(self, health: Grid, midlife: Bools) -> Description:
        return self.advance(health, midlife, np.tile(self.blank, (len(health.units), 1)))


@saved_as("rul.refinement")
@dataclass
class Refinement:
    """Regressors from standardised features to the square root of life, averaged."""

    centre: Floats
    spread: Floats
    pivot: float
    target_centre: float
    target_spread: float
    regressors: list[Any]

    @classmethod
    def of(cls, features: Floats, life: Floats, pivot: float) -> "Refinement":
        target, spread = np.sqrt(life + pivot), features.std(axis=0)
        spread[spread < 1e-9] = 1
        return cls(features.mean(axis=0), spread, pivot, target.mean(), target.std() or 1.0, [])

    def inputs(self, features: Floats) -> Floats:
        return (features - self.centre) / self.spread

    def target(self, life: Floats) -> Floats:
        return (np.sqrt(life + self.pivot) - self.target_centre) / self.target_spread

    def predict(self, features: Floats, members: Ints | None = None) -> Floats:
        regressors = self.regressors if members is None else [self.regressors[i] for i in members]
        inputs = self.inputs(features)
        with threads(1):
            target = np.mean([np.ravel(each.predict(inputs)) for each in regressors], axis=0)
        if not np.isfinite(target).all():
            raise ValueError(
                f"The refiner, {type(regressors[0]).__name__}, predicted NaN or infinity."
            )
        root = np.maximum(target * self.target_spread + self.target_centre, 0)
        return np.maximum(root**2 - self.pivot, 0)
