"""Weighs the estimates of life by their errors on held-out units, and calibrates the result."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from skrel._core.parallel import shard_units
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.rul._estimates import CrossFit, Estimate
from skrel.rul._features import HistorySummary
from skrel.rul._feeds import LostSensors
from skrel.rul._fleet import FEW_UNITS, Fleet
from skrel.rul._histories import Histories
from skrel.rul._life_law import LEVELS, HeldOut, LifeLaw

#: With few units, weights go as the mean squared error to this negative power, since free weights
#: overfit. At this many failures, least squares on resampled units has an equal say. Both were
#: chosen on the measured sets, where the neighbouring values do about as well.
ERROR_POWER, EQUAL_SAY = 2.5, 60
#: A tuned estimate's squared error is raised by this over the squared number of failures.
FLATTERY = 16
N_RESAMPLES = 30
#: An estimate with less weight is left out: it would cost time and change little.
LEAST_WEIGHT = 0.06
#: The blend gives way to age alone as the chance that age is the better rises over this range.
DOUBT_RANGE = (0.2, 0.4)
#: Rounds of giving running units the lives that the law itself expects of them.
N_ROUNDS = 2


@saved_as("rul.blend")
@dataclass
class Blend:
    summary: HistorySummary
    lost_sensors: LostSensors
    estimates: list[Estimate]
    weights: Floats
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
        lives = self.predict_each(histories, memory, rows, overdue)
        estimate, disagreement = _combine(lives, self.weights)
        return estimate, self.law.widening(estimate, disagreement)

    def predict_each(
        self, histories: Histories, memory: Floats, rows: Ints | slice, overdue: Floats | None
    ) -> Floats:
        histories, start = histories.aged(memory[:, 0]), 1 + self._summary_size()
        features = np.empty((0, 0))
        if start > 1:
            ages, summary = (
                histories.ages[rows],
                self.summary.summarise(histories, memory[:, 1:start])[rows],
            )
            if overdue is not None:
                self.lost_sensors.fill(summary, ages, overdue[rows])
            features = self.summary.features(
                summary, ages, histories.by_row(histories.midlife)[rows]
            )
        lives = []
        for estimate in self.estimates:
            stop = start + len(estimate.initial_memory())
            lives.append(estimate.predict(histories, rows, features, memory[:, start:stop]))
            start = stop
        return np.minimum(np.maximum(np.array(lives), 0), self.longest_life)

    def _summary_size(self) -> int:
        return self.summary.memory_size if any(e.needs_features for e in self.estimates) else 0


def fit_blend(fleet: Fleet, fits: list[CrossFit], whole_step: float) -> Blend:
    """The first of ``fits`` is age alone. Lives are multiples of ``whole_step``, unless it is 0."""
    by_fold = [[fit.by_fold[fold] for fit in fits] for fold in range(fleet.n_folds)]
    lost = LostSensors.of(fleet)
    tried = Blend(fleet.summary, lost, [], np.empty(0), fleet.longest_life, by_fold, None, {})  # type: ignore[arg-type]
    sample, histories = fleet.sample, fleet.histories
    running = np.flatnonzero(~fleet.failed) if fleet.uncut is None else np.empty(0, dtype=np.intp)
    lives = _predict_held_out(tried, fleet, np.append(sample.rows, histories.last_rows[running]))
    lives, at_last_rows = np.hsplit(lives, [len(sample.rows)])

    # Units seen from new are judged among themselves, if enough of them failed.
    new = ~histories.midlife
    enough = (new & fleet.failed).sum() >= min(FEW_UNITS, max((~new & fleet.failed).sum(), 1))
    judged = new[sample.units] if enough and new[sample.units].any() else slice(None)
    lives, row_weights, units = lives[:, judged], sample.weights[judged], sample.units[judged]
    errors = lives - fleet.target[judged]
    taught = row_weights * fleet.teaches[units]
    weights = _weigh(errors, taught, fleet.sources[units], fleet, fits)

    def rmse(errors: Floats) -> float:
        return float(np.sqrt(np.average(errors**2, weights=taught)))

    report = {f.name: [float(w), rmse(e)] for f, w, e in zip(fits, weights, errors, strict=True)}
    report["blend"] = [1.0, rmse(weights @ errors)]
    rows = HeldOut(*_combine(lives, weights), np.empty(0), row_weights, fleet.sources[units])
    last = running, _combine(at_last_rows, weights)[0]
    kept = np.flatnonzero(weights)
    return replace(
        tried,
        estimates=[fits[i].final for i in kept],
        weights=weights[kept],
        by_fold=[[estimates[i] for i in kept] for estimates in by_fold],
        law=_calibrate(fleet, rows, sample.rows[judged], units, last, whole_step),
        report=report,
    )


def _combine(lives: Floats, weights: Floats) -> tuple[Floats, Floats]:
    if len(weights) == 1:
        return lives[0], np.zeros(lives.shape[1])
    estimate = weights @ lives
    return estimate, np.sqrt(weights @ (lives - estimate) ** 2) * (np.count_nonzero(weights) > 1)


def _predict_held_out(blend: Blend, fleet: Fleet, rows: Ints) -> Floats:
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
                lives[:, place[part_rows[kept]]] = own.predict_each(part, memory, kept, None)

    fleet.options.run(predict_fold, range(fleet.n_folds))
    return lives[:, back]


def _weigh(
    errors: Floats, row_weights: Floats, units: Ints, fleet: Fleet, fits: list[CrossFit]
) -> Floats:
    units = np.unique(units, return_inverse=True)[1]
    errors = errors * np.sqrt([[1 + fit.tuned * FLATTERY / fleet.n_failures**2] for fit in fits])
    products = [[np.bincount(units, a * b * row_weights) for a in errors] for b in errors]
    moments = np.array(products).T + 1e-12 * fleet.pivot**2 * np.eye(len(fits))
    resamples = fleet.options.rng.exponential(size=(N_RESAMPLES, len(moments)))
    resampled = np.tensordot(resamples, moments, 1)
    squared = moments.sum(axis=0).diagonal()
    by_error = (squared / squared.min()) ** -ERROR_POWER
    say = fleet.n_failures / (fleet.n_failures + EQUAL_SAY)
    weights = (1 - say) * by_error / by_error.sum() + say * np.mean(
        [*map(_least_squares, resampled)], axis=0
    )

    age_is_better = np.mean(resampled[:, 0, 0] <= weights @ resampled @ weights)
    doubt = np.interp(age_is_better, DOUBT_RANGE, [0, 1]) if fleet.n_failures > 2 else 0.0
    weights *= 1 - doubt
    weights[0] += doubt
    required = np.array([fit.required for fit in fits])
    if not fleet.options.refiner:  # the hidden model alone
        return required / required.sum() if required.any() else np.eye(len(fits))[0]
    weights = np.where(required, np.maximum(weights, LEAST_WEIGHT), weights)
    weights[weights < min(LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def _least_squares(moments: Floats) -> Floats:
    """The non-negative weights of sum 1 that minimise ``w @ moments @ w``."""
    values, vectors = np.linalg.eigh(moments / moments.trace())
    root = (vectors * np.sqrt(np.maximum(values, 1e-12))).T
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.eye(len(root) + 1)[-1], maxiter=1000)[
        0
    ]
    return weights / weights.sum()


def _calibrate(
    fleet: Fleet,
    held_out: HeldOut,
    rows: Ints,
    units: Ints,
    last: tuple[Ints, Floats],
    whole_step: float,
) -> LifeLaw:
    """A running unit's rows live until its last one, and then for a draw from the law there.

    That chain conditions on the readings at every step, so it stays right when units are replaced
    because they look worn, which a product-limit estimate from each row would not.
    """
    rng, histories = fleet.options.rng, fleet.histories
    survives, chance = ~fleet.failed[units], rng.random(len(rows))
    dither = whole_step * (rng.random(len(rows)) - 0.5)  # rounding the law gives whole steps back
    draws = fleet.failure_ages[units, (chance * fleet.failure_ages.shape[1]).astype(np.intp)]
    life = np.where(survives, draws - histories.ages[rows], fleet.labels[rows] + dither)

    def fit(life: Floats) -> LifeLaw:
        rows = replace(held_out, life=np.maximum(life, 0))
        return LifeLaw.of(
            rows, fleet.pivot, fleet.horizon, fleet.n_failures, ranks_only=fleet.mostly_survives
        )

    law, (running, estimates) = fit(life), last
    if not running.size or not fleet.counts_down:
        return law
    watched = histories.ages[histories.last_rows[units]] - histories.ages[rows]
    which = running.searchsorted(units[survives])
    for _ in range(N_ROUNDS):
        laws = law.laws(estimates, np.ones(len(estimates)))
        gone = LEVELS[np.maximum((laws <= whole_step / 2).sum(axis=1) - 1, 0)][which]
        position = np.interp(gone + (1 - gone) * chance[survives], LEVELS, np.arange(len(LEVELS)))
        below = np.minimum(position.astype(np.intp), len(LEVELS) - 2)
        left = laws[which, below] + (position - below) * np.diff(laws)[which, below]
        life[survives] = watched[survives] + np.maximum(left, whole_step / 2)
        law = fit(life)
    return law
