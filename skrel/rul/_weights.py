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
#: engines. With few failures it leans less, as calibration could not undo the bias.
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
        required = np.array([fit.required for fit in fits])
        if (sole := np.array([1.0 * fit.alone for fit in fits])).any():
            return cls(sole, sole, np.arange(2.0))
        flattery = [[1 + fit.tuned * FLATTERY / fleet.n_failures**2] for fit in fits]
        errors, units = (
            (lives - target) * np.sqrt(flattery),
            np.unique(units, return_inverse=True)[1],
        )
        resamples = fleet.options.rng.exponential(size=(N_RESAMPLES, units.max() + 1))

        def weigh(row_weights: Floats) -> tuple[Floats, Floats]:
            products = [[np.bincount(units, a * b * row_weights) for a in errors] for b in errors]
            moments = np.array(products).T + 1e-12 * fleet.life_offset**2 * np.eye(len(fits))
            resampled, squared = np.tensordot(resamples, moments, 1), moments.sum(axis=0).diagonal()
            by_error = (squared / squared.min()) ** -ERROR_POWER
            fitted = np.mean([*map(_least_squares, resampled)], axis=0)
            say = fleet.n_failures / (fleet.n_failures + EQUAL_SAY)
            return (1 - say) * by_error / by_error.sum() + say * fitted, resampled

        overall, resampled = weigh(row_weights)
        age_is_better = np.mean(
            resampled[:, 0, 0] <= LEAST_GAIN**2 * (overall @ resampled @ overall)
        )
        doubt = np.interp(age_is_better, DOUBT_RANGE, [0, 1]) if fleet.n_failures > 2 else 0.0
        apart = np.array([0, 1e-9 * fleet.life_offset])
        zones = np.quantile(overall @ lives, ZONES) + apart
        farness = np.interp(overall @ lives, zones, [0, 1])
        pair, shares = np.array([overall, overall]), np.array([1 - farness, farness]) * row_weights
        if (
            shares[0] * failed
        ).any():  # near failure, a guessed life is off by more than an estimate
            shares[0] *= failed
        if not fleet.mostly_survives:
            pair = np.array([weigh(share)[0] for share in shares])
        pair[1, [fit.near_only for fit in fits]] = 0
        pair[1] /= pair[1].sum()
        leader = np.eye(len(fits))[pair[0].argmax()]
        alone, blended = (np.sum(shares * (w @ errors) ** 2, axis=1) for w in (leader, pair))
        if (
            fleet.n_failures >= EQUAL_SAY
            and alone[1] <= LEAST_GAIN**2 * blended[1]
            and not (fleet.mostly_survives or fits[leader.argmax()].near_only)
        ):
            pair[:], zones = leader, np.quantile(overall @ lives, NARROW_ZONES) + apart
        near_errors = errors**2 @ shares[0]
        others = np.where(leader + np.eye(len(fits))[0], np.inf, near_errors)
        if others.min() < WORST_SECOND**2 * near_errors @ leader and pair[0].max() > MOST_NEAR:
            pair[0] *= MOST_NEAR / pair[0].max()
            pair[0, others.argmin()] += 1 - pair[0].sum()
        pair *= 1 - doubt
        pair[:, 0] += doubt
        pair[:, required] = np.maximum(pair[:, required], LEAST_WEIGHT)
        pair[pair < np.minimum(LEAST_WEIGHT, pair.max(axis=1, keepdims=True))] = 0
        near, far = pair / pair.sum(axis=1, keepdims=True)
        lean = 0.0 if fleet.mostly_survives else LEAN * min(fleet.n_failures / EQUAL_SAY, 1)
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


def _least_squares(moments: Floats) -> Floats:
    """The non-negative weights of sum 1 that minimise ``w @ moments @ w``."""
    values, vectors = np.linalg.eigh(moments / moments.trace())
    root = (vectors * np.sqrt(np.maximum(values, 1e-12))).T
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.eye(len(root) + 1)[-1], maxiter=1000)[
        0
    ]
    return weights / weights.sum()
