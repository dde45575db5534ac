"""The M-step of Gaussian mixtures, with a floor under the covariances."""

from collections.abc import Collection

import numpy as np

from skrel._core.scaling import ColumnScale
from skrel._core.typing import Bools, Floats
from skrel.emissions._base import NO_WEIGHT
from skrel.emissions._mixture import Mixture, Moments, whiten

#: No direction may have less than this share of a sensor's variance in the same component:
#: beyond it, float64 cannot hold the matrix well enough to factorise it.
RELATIVE_FLOOR = 1e-9


def update(old: Mixture, moments: Moments, floor: Floats, fixed: Collection[str]) -> Mixture:
    weight, weights, means, covariances = moments.weight, old.weights, old.means, old.covariances
    if "weights" not in fixed:
        by_state = np.add.reduceat(weight, old.first[:-1])[old.states]
        weights = np.divide(weight, by_state, out=weights.copy(), where=by_state > NO_WEIGHT)
    if "means" not in fixed:
        means = np.where((weight > NO_WEIGHT)[:, None], moments.mean, means)
    if "covariances" not in fixed:
        scatter = moments.scatter + moments.squares(moments.mean - means, weight)
        if old.kind == "tied":
            weight, scatter = weight.sum(keepdims=True), scatter.sum(axis=0, keepdims=True)
        distinct = best_covariances(covariances[: len(weight)], weight, scatter, floor, weight - 1)
        covariances = np.broadcast_to(distinct, covariances.shape).copy()
    return Mixture(old.first, weights, means, covariances, old.kind)


def variance_floor(scale: ColumnScale, reg_covar: float) -> Floats:
    """A share of each sensor's variance, and at least its rounding error."""
    return np.maximum(reg_covar * scale.spread**2, (reg_covar > 0) * scale.resolution**2 / 12)


def best_covariances(
    old: Floats, weight: Floats, scatter: Floats, floor: Floats, spare: Floats
) -> Floats:
    """Floored covariances, diagonal if 2-D. ``spare`` is the weight not spent on the mean."""
    # Too few rows would collapse a covariance onto the floor and ruin every held-out score.
    enough = spare > (1 if old.ndim == 2 else len(floor)) + 0.5
    fed = np.flatnonzero(enough if floor.any() else weight > NO_WEIGHT)
    result = old.copy()
    if fed.size:
        sample = (scatter[fed].T / weight[fed]).T
        candidate, raised = apply_floor(sample, floor)
        if old.ndim == 3 and raised.any():
            # The relative floor moves between iterations, so this may not be an ascent.
            raised &= _misfit(candidate, sample) > _misfit(result[fed], sample)
            candidate[raised] = result[fed][raised]
        result[fed] = candidate
    return result


def apply_floor(sample: Floats, floor: Floats) -> tuple[Floats, Bools]:
    """The likeliest covariances that exceed diag(floor) in every direction, and which changed.

    Unlike adding the floor, this is an exact constrained maximum, so EM stays monotone.
    """
    variances = sample if sample.ndim == 2 else np.diagonal(sample, axis1=1, axis2=2)
    floors = np.maximum(floor, RELATIVE_FLOOR * variances)
    if not (floors > 0).all():
        raise ValueError(
            f"Feature {np.argwhere(~(floors > 0))[0, 1]} has no variance within a state, so its "
            "density is infinite. Set reg_covar above 0, or drop the column."
        )
    if sample.ndim == 2:
        return np.maximum(sample, floors), (sample < floors).any(axis=1)
    identity = np.eye(len(floor))
    units = np.sqrt(floors[:, :, None]) * np.sqrt(floors[:, None, :])
    scaled = sample / units
    try:
        np.linalg.cholesky(scaled - identity)
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(scaled)
        shortfall = np.maximum(1 - eigenvalues, 0)
        lift = (vectors * shortfall[:, None, :]) @ vectors.transpose(0, 2, 1)
        return sample + units * (lift + lift.transpose(0, 2, 1)) / 2, shortfall.any(axis=1)
    return sample, np.zeros(len(sample), dtype=bool)


def _misfit(covariances: Floats, sample: Floats) -> Floats:
    """Minus twice the expected log density per row, up to a constant."""
    whiteners = whiten(covariances)
    log_determinant = -2 * np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
    return log_determinant + ((whiteners @ sample) * whiteners).sum(axis=(1, 2))
