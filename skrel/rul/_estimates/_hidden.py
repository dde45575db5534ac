"""A hidden model of stages, on the drift of the health indices. It also explains each row."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from sklearn.base import clone

from skrel._core.checks import draw_seed
from skrel._core.history import summarise
from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel._panel import Grid
from skrel.hsmm import HiddenStream, HybridSemiMarkovHMM, fit_quietly
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._fleet import TrainingFleet
from skrel.rul._histories import Histories
from skrel.rul._indices import HealthIndices

UNITS_PER_BRANCH = 5
#: It learns from at most this many units, and a gap counts as at most this many ticks.
MAX_UNITS, MAX_GAP = 400, 10_000

#: A stream's tables take longer to build than a row takes to filter, and cannot be saved.
_STREAMS: WeakKeyDictionary[HybridSemiMarkovHMM, HiddenStream] = WeakKeyDictionary()


@saved_as("rul.hidden_life")
@dataclass
class HiddenLife(Estimate):
    """Its steps are ticks: each row goes to the nearest, or to the next one that is free."""

    indices: HealthIndices
    hmm: HybridSemiMarkovHMM

    @classmethod
    def of(cls, fleet: TrainingFleet, among: Bools) -> "HiddenLife":
        """Fitted on the failed units of these, or on their likely lives if too few failed."""
        rng, indices = fleet.options.rng, fleet.options.indices
        enough = (among & fleet.failed).sum() >= min(UNITS_PER_BRANCH, among.sum())
        usable = among & fleet.failed if enough else among
        units = np.sort(rng.permutation(np.flatnonzero(usable))[:MAX_UNITS])
        part, _ = fleet.histories.take(units)
        memory = np.tile(_drift_memory(indices), (len(units), 1))
        grid, _ = _drift_on_grid(indices, part, memory)
        left = fleet.failure_ages[units].mean(axis=1) - part.ages[part.last_rows]
        unseen = np.clip(np.round(left), 0, 10 * grid.lengths.max()).astype(np.intp)
        values = np.insert(grid.values, grid.offsets[1:].repeat(unseen), np.nan, axis=0)
        lengths = grid.lengths + unseen
        columns = [units.repeat(lengths), values]

        hmm = clone(fleet.options.hmm).set_params(random_state=draw_seed(rng))
        if fleet.takes_midlife:
            columns.append(part.midlife.repeat(lengths))
            hmm.midlife_col = -1
        n_starters = int((~part.midlife).sum()) or len(units)
        hmm.n_branches = min(hmm.n_branches, max(n_starters // UNITS_PER_BRANCH, 1))
        # Likelihood is not accuracy here, and calibration corrects what truncation does.
        return cls(indices, fit_quietly(hmm, np.column_stack(columns)))

    def initial_memory(self) -> Floats:
        return np.concatenate([_drift_memory(self.indices), stream_of(self.hmm).initial_memory])

    def predict(self, histories: Histories, rows: Ints, features: Floats, memory: Floats) -> Floats:
        return self.filter(histories, memory)[0].mean[rows]

    def filter(self, histories: Histories, memory: Floats) -> tuple[Any, Floats]:
        """The hidden model's mean life and state probabilities by row, and the health indices."""
        cut = len(_drift_memory(self.indices))
        grid, health = _drift_on_grid(self.indices, histories, memory[:, :cut])
        return stream_of(self.hmm).filter(grid, histories.midlife, memory[:, cut:]), health


def stream_of(hmm: HybridSemiMarkovHMM) -> HiddenStream:
    if hmm not in _STREAMS:
        _STREAMS[hmm] = hmm.__skrel_stream__(np.empty(0))
    return _STREAMS[hmm]


def fit_hidden_model(fleet: TrainingFleet) -> CrossFit | None:
    """It adds nothing to the other estimates on any set tried, so it joins only if asked."""
    options = fleet.options
    if (
        options.indices is None
        or fleet.quick
        or not (options.refiner is None or "hmm" in options.explicit)
    ):
        return None
    source = fleet.uncut or fleet
    by_fold: list[Estimate] = [
        HiddenLife.of(source, source.folds != k) for k in range(fleet.n_folds)
    ]
    return CrossFit(
        "hidden model", options.hidden, by_fold, required=True, alone=options.refiner is None
    )


def _drift_memory(indices: HealthIndices) -> Floats:
    """The last step used, the baseline, and the indices' own memory."""
    return np.concatenate([[-1], np.zeros(2 * indices.count), indices.initial_memory()])


def _drift_on_grid(
    indices: HealthIndices, histories: Histories, memory: Floats
) -> tuple[Grid, Floats]:
    last_step, baseline, cleaning = np.hsplit(memory, [1, 1 + 2 * indices.count])
    health = indices.advance(histories, cleaning)
    early, offsets = histories.ages <= indices.baseline_age, histories.offsets
    start = summarise(
        health, offsets, histories.gaps, np.empty(0), indices.baseline_rows, early, baseline
    )[:, 0]
    start[histories.by_row(histories.midlife)] = 0
    nearest = np.floor(histories.ages + 0.5)
    before = np.roll(nearest, 1)
    before[offsets[:-1]], last_step[:, 0] = last_step[:, 0], nearest[histories.last_rows]
    steps = np.clip(nearest - before, 1, MAX_GAP).astype(np.intp).cumsum() - 1
    values = np.full((steps[-1] + 1, indices.count), np.nan)
    values[steps] = health - start
    grid_offsets = np.append(0, steps[histories.last_rows] + 1).astype(np.intp)
    return Grid(values, grid_offsets, np.arange(histories.n_units), steps), health
