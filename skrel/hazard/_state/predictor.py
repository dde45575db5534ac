"""The linear predictor of rows, each in a given period, and the chances that it implies."""

import numpy as np
from scipy.special import expit, roots_hermitenorm

from skrel._core.typing import Floats, Ints
from skrel.hazard._state.links import log_odds
from skrel.hazard._state.path import StatePath

#: Gauss-Hermite nodes of a posterior mean: six digits up to a standard deviation of about 2.
HERMITE_NODES = 48


def linear_predictor(
    path: StatePath, features: Floats, rows: Ints | None, periods: Ints, *, with_variance: bool
) -> tuple[Floats, Floats]:
    """Its mean and variance (or zeros) for these rows of ``features``, or for all, in turn."""
    groups, d = rows_by_period(periods), 1 + features.shape[1]
    means = path.means(groups[-1][0] + 1)
    covs = path.covs(np.array([period for period, _ in groups] if with_variance else [0]))
    eta, variance = np.zeros((2, len(periods)))
    for slot, (period, entries) in enumerate(groups):
        x = features[entries if rows is None else rows[entries]]
        eta[entries] = means[period, 0] + x @ means[period, 1:d]
        if with_variance:
            cov = covs[slot, :d, :d]
            variance[entries] = cov[0, 0] + ((x @ cov[1:, 1:] + 2 * cov[0, 1:]) * x).sum(axis=1)
    return eta, np.maximum(variance, 0)


def outcome_chances(link: str, eta: Floats, std: Floats, exposure: float) -> Floats:
    """The chances of no event and of the event, averaged over a normal predictor."""
    nodes, weights = roots_hermitenorm(HERMITE_NODES if std.any() else 1)
    chances = np.zeros((len(eta), 2))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        odds = log_odds(link, eta + node * std, exposure)
        chances[:, 0] += weight * expit(-odds)
        chances[:, 1] += weight * expit(odds)
    return np.minimum(chances, 1)


def rows_by_period(periods: Ints) -> list[tuple[int, Ints]]:
    """Each period that occurs, in ascending order, with its positions."""
    order = np.argsort(periods.astype(np.int32), kind="stable")
    cuts = np.flatnonzero(np.diff(periods[order])) + 1
    return [(int(periods[rows[0]]), rows) for rows in np.split(order, cuts) if len(rows)]
