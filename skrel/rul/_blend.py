"""Runs the estimates of life on held-out units, weighs them, and calibrates the result."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.parallel import shard_units
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.rul._estimates import CrossFit, Estimate
from skrel.rul._features import HistorySummary
from skrel.rul._feeds import LostSensors
from skrel.rul._fleet import FEW_UNITS, TrainingFleet
from skrel.rul._histories import Histories
from skrel.rul._life_law import LEVELS, HeldOut, LifeLaw
from skrel.rul._weights import Weights

#: Rounds of giving running units the lives that the law itself expects of them.
N_ROUNDS = 3


@dataclass
class _Inputs:
    histories: Histories
    rows: Ints
    summary: Floats | None
    overdue: Floats | None
    memories: list[Floats]


@saved_as("rul.blend")
@dataclass
class Blend:
    summary: HistorySummary
    lost_sensors: LostSensors
    estimates: list[Estimate]
    weights: Weights
    longest_life: float
    #: For each fold, the estimates that never saw it.
    by_fold: list[list[Estimate]]
    law: LifeLaw
    #: By name, the weight and the held-out root mean squared error of every estimate tried.
    report: dict[str, list[float]]

    def without_fold(self, fold: int) -> "Blend":
        return replace(self, estimates=self.by_fold[fold])

    def initial_memory(self) -> Floats:
        """The age, the state of the shared features if any estimate needs them, and their own."""
        shared = np.zeros(1 + self._summary_size())
        return np.concatenate([shared, *(each.initial_memory() for each in self.estimates)])

    def predict(
        self, histories: Histories, memory: Floats, rows: Ints | slice, overdue: Floats | None
    ) -> tuple[Floats, Floats]:
        """The estimate at these rows, and the factor by which its parts' disagreement widens it."""
        inputs = self._inputs(histories, memory, rows, overdue)
        lives = np.zeros((len(self.estimates), len(inputs.rows)))
        everywhere = (self.weights.far > 0) | [bool(own.shape[1]) for own in inputs.memories]
        self._run(inputs, np.flatnonzero(everywhere), slice(None), lives)
        if not everywhere.all():  # the others count only near failure
            near = np.flatnonzero(self.weights.far @ lives < self.weights.zones[1])
            self._run(inputs, np.flatnonzero(~everywhere), near, lives)
        estimate, disagreement = self.weights.combine(lives)
        return estimate, self.law.widening(estimate, disagreement)

    def predict_each(self, histories: Histories, memory: Floats, rows: Ints) -> Floats:
        """Of shape (n_estimates, n_rows)."""
        lives = np.zeros((len(self.estimates), len(rows)))
        self._run(
            self._inputs(histories, memory, rows, None), np.arange(len(lives)), slice(None), lives
        )
        return lives

    def _inputs(
        self, histories: Histories, memory: Floats, rows: Ints | slice, overdue: Floats | None
    ) -> _Inputs:
        histories, start = histories.aged(memory[:, 0]), 1 + self._summary_size()
        summary = self.summary.summarise(histories, memory[:, 1:start]) if start > 1 else None
        memories = []
        for estimate in self.estimates:
            memories.append(memory[:, start : start + len(estimate.initial_memory())])
            start += memories[-1].shape[1]
        return _Inputs(histories, np.arange(len(histories.ages))[rows], summary, overdue, memories)

    def _run(self, inputs: _Inputs, which: Ints, among: Ints | slice, lives: Floats) -> None:
        """Fills in ``lives`` for some of the estimates, at some of the rows."""
        histories, rows, features = inputs.histories, inputs.rows[among], np.empty((0, 0))
        if not rows.size:
            return
        if inputs.summary is not None and any(self.estimates[k].needs_features for k in which):
            ages, summary = histories.ages[rows], inputs.summary[rows]
            if inputs.overdue is not None:
                self.lost_sensors.fill(summary, ages, inputs.overdue[rows])
            features = self.summary.features(
                summary, ages, histories.by_row(histories.midlife)[rows]
            )
        for k in which:
            found = self.estimates[k].predict(histories, rows, features, inputs.memories[k])
            lives[k, among] = np.minimum(np.maximum(found, 0), self.longest_life)

    def _summary_size(self) -> int:
        return self.summary.memory_size if any(e.needs_features for e in self.estimates) else 0


def fit_blend(fleet: TrainingFleet, fits: list[CrossFit], whole_step: float) -> Blend:
    """The first of ``fits`` is age alone. Lives are multiples of ``whole_step``, unless it is 0."""
    by_fold = [[fit.by_fold[fold] for fit in fits] for fold in range(fleet.n_folds)]
    lost = LostSensors.of(fleet)
    tried = Blend(fleet.summary, lost, [], None, fleet.longest_life, by_fold, None, {})  # type: ignore[arg-type]
    sample, histories = fleet.sample, fleet.histories
    running = np.flatnonzero(~fleet.failed) if fleet.uncut is None else np.empty(0, dtype=np.intp)
    lives = _predict_held_out(tried, fleet, np.append(sample.rows, histories.last_rows[running]))
    lives, at_last_rows = np.hsplit(lives, [len(sample.rows)])

    # Units seen from new are judged among themselves, if enough of them failed.
    new = ~histories.midlife
    enough = (new & fleet.failed).sum() >= min(FEW_UNITS, max((~new & fleet.failed).sum(), 1))
    judged = new[sample.units] if enough and new[sample.units].any() else slice(None)
    lives, row_weights, units = lives[:, judged], sample.weights[judged], sample.units[judged]
    target, sources = fleet.target[judged], fleet.sources[units]
    taught = fleet.target_weights[judged]
    weights = Weights.of(lives, target, taught, sources, fleet.failed[units], fleet, fits)
    estimate, disagreement = weights.combine(lives)

    def rmse(estimate: Floats) -> float:
        return float(np.sqrt(np.average((estimate - target) ** 2, weights=taught)))

    shares = np.average(weights.at(lives), axis=1, weights=taught)
    shares = (shares / shares.sum()).tolist()
    report = {
        fit.name: [share, rmse(own)] for fit, share, own in zip(fits, shares, lives, strict=True)
    }
    report["blend"] = [1.0, rmse(estimate)]
    rows = HeldOut(estimate, disagreement, np.empty(0), row_weights, sources)
    last, kept = (running, weights.combine(at_last_rows)[0]), np.flatnonzero(shares)
    return replace(
        tried,
        estimates=[fits[i].final for i in kept],
        weights=replace(weights, near=weights.near[kept], far=weights.far[kept]),
        by_fold=[[estimates[i] for i in kept] for estimates in by_fold],
        law=_calibrate(fleet, rows, sample.rows[judged], units, last, whole_step),
        report=report,
    )


def _predict_held_out(blend: Blend, fleet: TrainingFleet, rows: Ints) -> Floats:
    """Every estimate at these rows, from the models that never saw their units."""
    histories = fleet.histories
    place = np.full(len(histories.ages), -1)
    wanted, back = np.unique(rows, return_inverse=True)
    place[wanted] = np.arange(len(wanted))
    lives = np.empty((len(blend.by_fold[0]), len(wanted)))

    def predict_fold(fold: int) -> None:
        own, units = blend.without_fold(fold), np.flatnonzero(fleet.folds == fold)
        if not units.size:
            return
        for span in shard_units(np.cumsum([0, *histories.lengths[units]])):
            part, part_rows = histories.take(units[span])
            if (kept := np.flatnonzero(place[part_rows] >= 0)).size:
                memory = np.tile(own.initial_memory(), (part.n_units, 1))
                lives[:, place[part_rows[kept]]] = own.predict_each(part, memory, kept)

    fleet.options.run(predict_fold, range(fleet.n_folds))
    return lives[:, back]


def _calibrate(
    fleet: TrainingFleet,
    held_out: HeldOut,
    rows: Ints,
    units: Ints,
    last: tuple[Ints, Floats],
    whole_step: float,
) -> LifeLaw:
    """Each row of a running unit gets a draw from the unit's likely lives.

    Where those are unknowable, the unit instead lives until its last row, and then for a draw from
    the law there, starting from the fleet's steady rate. That conditions on the readings at every
    step, as a hazard model does.
    """
    rng, histories = fleet.options.rng, fleet.histories
    survives, chance = ~fleet.failed[units], rng.random(len(rows))
    dither = whole_step * (rng.random(len(rows)) - 0.5)  # rounding the law gives whole steps back
    draws = fleet.failure_ages[units, (chance * fleet.failure_ages.shape[1]).astype(np.intp)]
    if fleet.mostly_survives:  # a few draws a unit would miss the small chance of failing soon
        exposure = fleet.weights @ (fleet.watched_until + 0.5)
        draws = (
            fleet.watched_until[units]
            - np.log1p(-chance) * exposure / fleet.weights[fleet.failed].sum()
        )
    life = np.where(survives, draws - histories.ages[rows], fleet.labels[rows] + dither)

    def fit(life: Floats) -> LifeLaw:
        rows = replace(held_out, life=np.maximum(life, 0))
        return LifeLaw.of(
            rows,
            fleet.life_offset,
            fleet.horizon,
            fleet.n_failures,
            ranks_only=fleet.mostly_survives,
            keep_mean=fleet.simulated,
        )

    law, (running, estimates) = fit(life), last
    if not running.size or not fleet.counts_down or not fleet.mostly_survives:
        return law
    watched = histories.ages[histories.last_rows[units]] - histories.ages[rows]
    least = np.maximum(fleet.watched_until[units] - histories.ages[rows], watched + whole_step / 2)
    which = running.searchsorted(units[survives])
    for _ in range(N_ROUNDS):
        laws = law.laws(estimates, np.ones(len(estimates)))
        gone = LEVELS[np.maximum((laws <= whole_step / 2).sum(axis=1) - 1, 0)][which]
        position = np.interp(gone + (1 - gone) * chance[survives], LEVELS, np.arange(len(LEVELS)))
        below = np.minimum(position.astype(np.intp), len(LEVELS) - 2)
        left = laws[which, below] + (position - below) * np.diff(laws)[which, below]
        life[survives] = np.maximum(watched[survives] + left, least[survives])
        law = fit(life)
    return law
