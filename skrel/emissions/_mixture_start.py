"""Starting values for Gaussian mixtures, and the choice of their size."""

from collections.abc import Sequence

import numpy as np

from skrel._core.clustering import cluster
from skrel._core.scaling import ColumnScale
from skrel._core.typing import Floats
from skrel.emissions._mixture import GaussianRows, Mixture
from skrel.emissions._mixture_update import apply_floor, update

MAX_AUTO_COMPONENTS = 10
MAX_AUTO_ROWS = 5000


def start_mixture(
    groups: Sequence[Floats],
    counts: Sequence[int],
    kind: str,
    scale: ColumnScale,
    floor: Floats,
    rng: np.random.Generator,
) -> Mixture:
    """Splits each state's rows into ``counts[state]`` components by k-means."""
    weights, means, residuals = [], [], []
    for rows, count in zip(groups, counts, strict=True):
        rows = _fill(scale.clip(rows), scale.centre)
        labels = cluster(scale.standardize(rows), count, rng)
        sizes = np.bincount(labels, minlength=count) + 0.1
        weights.append(sizes / sizes.sum())
        for component in range(count):
            members = rows[labels == component]
            source = members if len(members) else rows
            means.append(source.mean(axis=0) if len(source) else scale.centre)
            residuals.append(members - means[-1])

    # Small groups borrow from the pooled covariance, and that from the columns' variances.
    sizes = np.array([len(part) for part in residuals])
    scatter = np.array([part.T @ part for part in residuals])
    overall = np.diag(np.where(scale.varies, scale.spread**2, 0))
    pooled = (scatter.sum(axis=0) + overall) / (sizes.sum() + 1)
    borrowed = len(floor) + 1
    sample = (scatter + borrowed * pooled) / (sizes + borrowed)[:, None, None]
    if kind == "tied":
        sample[:] = pooled
    elif kind == "diag":
        sample = np.diagonal(sample, axis1=1, axis2=2).copy()
    first = np.cumsum([0, *counts], dtype=np.intp)
    covariances, _ = apply_floor(sample, floor)
    return Mixture(first, np.concatenate(weights), np.array(means), covariances, kind)


def choose_count(
    values: Floats, kind: str, scale: ColumnScale, floor: Floats, rng: np.random.Generator
) -> int:
    """The mixture size of lowest BIC among those with more rows per component than sensors."""
    if len(values) > MAX_AUTO_ROWS:
        values = values[rng.choice(len(values), MAX_AUTO_ROWS, replace=False)]
    n_rows, n_features = values.shape
    rows, posterior = GaussianRows(scale.clip(values)), np.ones((n_rows, 1))
    criteria = {}
    for count in range(1, min(MAX_AUTO_COMPONENTS, n_rows // (n_features + 1)) + 1):
        mixture = start_mixture([values], [count], kind, scale, floor, rng)
        log_likelihood = -np.inf
        for _ in range(100):
            log_density, cache = mixture.evaluate(rows)
            gain, log_likelihood = log_density.sum() - log_likelihood, log_density.sum()
            if gain < 1e-4 * n_rows:
                break
            mixture = update(mixture, mixture.moments(rows, posterior, cache), floor, ())
        if mixture.weights.min() * n_rows > n_features:
            n_parameters = sum(count_parameters(mixture).values())
            criteria[count] = n_parameters * np.log(n_rows) - 2 * log_likelihood
    return min(criteria, key=criteria.__getitem__, default=1)


def count_parameters(mixture: Mixture) -> dict[str, int]:
    n_components, p = mixture.means.shape
    triangle = p * (p + 1) // 2
    covariances = {"full": n_components * triangle, "diag": n_components * p, "tied": triangle}
    return {
        "weights": n_components - (len(mixture.first) - 1),
        "means": n_components * p,
        "covariances": covariances[mixture.kind],
    }


def _fill(rows: Floats, fallback: Floats) -> Floats:
    """Missing cells replaced by their column's mean."""
    missing = np.isnan(rows)
    if not missing.any():
        return rows
    seen = (~missing).sum(axis=0)
    means = np.divide(np.nansum(rows, axis=0), seen, out=fallback.copy(), where=seen > 0)
    return np.where(missing, means, rows)
