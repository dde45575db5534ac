"""The causal path from health indices to one estimate of life, in steps.

Every stage keeps a fixed-size memory per unit, so batch and stream are the same code.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.parallel import threads
from skrel._core.typing import Floats, Ints
from skrel._panel import Grid
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.hsmm._stream import HiddenStream
from skrel.preprocessing import BaselineRemover, HistoryFeatures


class Describer:
    """Turns a grid of health indices into the hidden model's view and the refiner's features."""

    def __init__(
        self,
        remover: BaselineRemover,
        history: HistoryFeatures,
        hmm: HybridSemiMarkovHMM,
        pivot: float,
    ) -> None:
        self._remover, self._history, self._pivot = remover, history, pivot
        self._hidden = HiddenStream(hmm._inference(), np.empty(0))
        self._stages = hmm._topology.places()["stage"].astype(np.float64)
        blanks = [remover._blank_memory(), history._blank_memory(), self._hidden.blank]
        self._cuts = np.cumsum([len(blank) for blank in blanks[:-1]])
        self.blank = np.concatenate(blanks)

    def advance(self, health: Grid, memory: Floats) -> tuple[Floats, Floats, Floats]:
        """At ``health.rows``: the hidden model's life, the features, and state probabilities."""
        baseline, history, hidden = np.hsplit(memory, self._cuts)
        drift = self._remover._advance(health.values, health.offsets, baseline)
        life = self._hidden.filter(Grid(drift, health.offsets, health.units, health.rows), hidden)
        steps = np.ones(len(drift))
        summary = self._history._advance(health.values, health.offsets, steps, history)[health.rows]
        extras = [np.log(summary[:, 0] + self._pivot), np.log(life.mean + self._pivot)]
        features = np.column_stack([summary, *extras, life.proba @ self._stages])
        # Until its first reading, a unit is taken to be at the fleet's starting level.
        features[np.isnan(features)] = 0
        return life.mean, features, life.proba

    def afresh(self, health: Grid) -> tuple[Floats, Floats, Floats]:
        return self.advance(health, np.tile(self.blank, (len(health.units), 1)))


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
