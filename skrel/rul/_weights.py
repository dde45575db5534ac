"""Weighs estimates by their errors on held-out units, near failure and far from it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel.rul._estimates import CrossFit
from skrel.rul._fleet import TrainingFleet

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
#: The blend must beat age's error by this factor; with many failures, that of its best part too.
LEAST_GAIN = 1.025
#: The weights for near failure hold up to the first of these quantiles of the estimate, and the
#: others from the second on.
ZONES = (0.2, 0.6)
#: The same where one estimate stands alone far from failure, so that most rows need only it.
NARROW_ZONES = (0.08, 0.25)
#: Near failure, even the best estimate misreads a unit now and then, and that unit fails unwarned.
#: So it gets at most this weight, if another's error there is within this many times its own.
MOST_NEAR, WORST_SECOND = 0.6, 3.0
#: When they disagree there, the shorter life is more often right, so the blend leans toward it by
#: this share of the disagreement. It cut the error near failure by a tenth on C-MAPSS training
#: engines. With few failures it does not, as calibration could not undo the bias.
LEAN = 0.75


@saved_as("rul.weights")
@dataclass
class Weights:
    """Early errors are far the largest, so one set of weights would ignore the rows that decide."""

    near: Floats
    far: Floats
    zones: Floats
    lean: float = 0.0

    @classmethod
    def of(
        cls,
        lives: Floats,
        target: Floats,
        row_weights: Floats,
        units: Ints,
        failed: Bools,
        fleet: TrainingFleet,
        fits: list[CrossFit],
    ) -> "Weights":
        """``lives`` has a row for each of ``fits``, of which the first is age alone."""
        if (sole := np.array([1.0 * fit.alone for fit in fits])).any():
            return cls(sole, sole, np.arange(2.0))
        flattery = [[1 + fit.tuned * FLATTERY / fleet.n_failures**2] for fit in fits]
        judge = _Judge((lives - target) * np.sqrt(flattery), units, fleet)
        overall, apart = judge.weigh(row_weights), np.array([0, 1e-9 * fleet.life_offset])
        zones = np.quantile(overall @ lives, ZONES) + apart
        farness = np.interp(overall @ lives, zones, [0, 1])
        near_rows, far_rows = (1 - farness) * row_weights, farness * row_weights
        if (near_rows * failed).any():  # there, a guessed life is off by more than an estimate
            near_rows *= failed

        near, far = overall.copy(), overall.copy()
        if not fleet.mostly_survives:
            near, far = judge.weigh(near_rows), judge.weigh(far_rows)
        far[[fit.near_only for fit in fits]] = 0
        far /= far.sum()
        leader = np.eye(len(fits))[near.argmax()]
        may_stand_alone = not (fleet.mostly_survives or fits[near.argmax()].near_only)
        suffices = judge.error(leader, far_rows) <= LEAST_GAIN * judge.error(far, far_rows)
        if may_stand_alone and suffices and fleet.n_failures >= EQUAL_SAY:
            near, far, zones = leader, leader, np.quantile(overall @ lives, NARROW_ZONES) + apart
        near = _with_second_opinion(near, [judge.error(w, near_rows) for w in np.eye(len(fits))])

        doubt, required = judge.doubt(overall, row_weights), [fit.required for fit in fits]
        near, far = (_settled(weights, doubt, required) for weights in (near, far))
        lean = float(np.interp(fleet.n_failures, [EQUAL_SAY / 2, EQUAL_SAY], [0, LEAN]))
        lean *= not fleet.mostly_survives
        return cls(near, far, zones, lean)

    def at(self, lives: Floats) -> Floats:
        """A weight for each of ``lives``."""
        farness = np.interp(self.far @ lives, self.zones, (0.0, 1.0))
        return self.near[:, None] + (self.far - self.near)[:, None] * farness

    def combine(self, lives: Floats) -> tuple[Floats, Floats]:
        """The blend, and how much its parts disagree."""
        if np.count_nonzero(self.near + self.far) == 1:
            return lives[self.near.argmax()], np.zeros(lives.shape[1])
        weights = self.at(lives)
        estimate = (weights * lives).sum(axis=0)
        disagreement = np.sqrt((weights * (lives - estimate) ** 2).sum(axis=0))
        lean = np.interp(self.far @ lives, self.zones, (self.lean, 0.0))
        return np.maximum(estimate - lean * disagreement, 0), disagreement


class _Judge:
    """Holds each estimate's errors by row, and resamples them by unit."""

    def __init__(self, errors: Floats, units: Ints, fleet: TrainingFleet) -> None:
        self._errors, self._units = errors, np.unique(units, return_inverse=True)[1]
        self._n_failures, self._floor = fleet.n_failures, 1e-12 * fleet.life_offset**2
        # Where failures are rare, even a good ranking takes little off the squared error.
        self._margin = 1.0 if fleet.mostly_survives else LEAST_GAIN
        self._resamples = fleet.options.rng.exponential(size=(N_RESAMPLES, self._units.max() + 1))

    def error(self, weights: Floats, row_weights: Floats) -> float:
        return float(np.sqrt(row_weights @ (weights @ self._errors) ** 2))

    def weigh(self, row_weights: Floats) -> Floats:
        moments = self._moments(row_weights)
        squared = moments.sum(axis=0).diagonal()
        by_error = (squared / squared.min()) ** -ERROR_POWER
        fitted = np.mean([*map(_least_squares, np.tensordot(self._resamples, moments, 1))], axis=0)
        say = self._n_failures / (self._n_failures + EQUAL_SAY)
        return (1 - say) * by_error / by_error.sum() + say * fitted

    def doubt(self, weights: Floats, row_weights: Floats) -> float:
        """How far these weights should give way to age alone; two failures cannot tell."""
        resampled = np.tensordot(self._resamples, self._moments(row_weights), 1)
        age_wins = resampled[:, 0, 0] <= self._margin**2 * (weights @ resampled @ weights)
        return float(np.interp(age_wins.mean(), DOUBT_RANGE, [0, 1])) * (self._n_failures > 2)

    def _moments(self, row_weights: Floats) -> Floats:
        """By unit, the sums of products of the estimates' errors."""
        errors, units = self._errors, self._units
        products = [[np.bincount(units, a * b * row_weights) for a in errors] for b in errors]
        return np.array(products).T + self._floor * np.eye(len(errors))


def _with_second_opinion(weights: Floats, errors: list[float]) -> Floats:
    best, others = weights.argmax(), np.array(errors)
    others[0] = others[best] = np.inf  # age is no second opinion
    if weights[best] <= MOST_NEAR or others.min() >= WORST_SECOND * errors[best]:
        return weights
    weights = weights * (MOST_NEAR / weights[best])
    weights[others.argmin()] += 1 - weights.sum()
    return weights


def _settled(weights: Floats, doubt: float, required: list[bool]) -> Floats:
    weights = (1 - doubt) * weights + doubt * np.eye(len(weights))[0]
    weights[required] = np.maximum(weights[required], LEAST_WEIGHT)
    weights[weights < min(LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def _least_squares(moments: Floats) -> Floats:
    """The non-negative weights of sum 1 that minimise ``w @ moments @ w``."""
    values, vectors = np.linalg.eigh(moments / moments.trace())
    root = (vectors * np.sqrt(np.maximum(values, 1e-12))).T
    design, wanted = np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1)
    weights = nnls(design, wanted, maxiter=1000)[0]
    return weights / weights.sum()
