"""Clusters of rows, and the local means that they are made from, for starting values."""

import numpy as np
from sklearn.cluster import KMeans

from skrel._core.blas_threads import BLAS_LIMIT_LOCK
from skrel._core.checks import draw_seed
from skrel._core.typing import Array, Floats, Ints

#: The centres are found on a sample of at most this many rows.
MAX_ROWS = 10_000


def cluster(
    points: Floats,
    n_clusters: int,
    rng: np.random.Generator,
    n_init: int = 1,
    max_rows: int = MAX_ROWS,
) -> Ints:
    """Labels in order of their centres' coordinates; fewer if there are few distinct points."""
    sample = points
    if len(points) > max_rows:
        sample = points[rng.choice(len(points), max_rows, replace=False)]
    if n_clusters <= 1 or not sample.size:
        return np.zeros(len(points), dtype=np.intp)
    # Labels and counts repeat, and a repeated point needs to be visited only once.
    rounded = np.ascontiguousarray(sample.round(6) + 0.0)
    keys = rounded.view(f"V{rounded[0].nbytes}").ravel()
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    sample, weights = sample[np.sort(firsts)], counts[np.argsort(firsts)]
    model = KMeans(min(n_clusters, len(sample)), n_init=n_init, random_state=draw_seed(rng))
    with BLAS_LIMIT_LOCK:
        labels = model.fit(sample, sample_weight=weights).predict(points)
    return np.argsort(np.lexsort(model.cluster_centers_.T[::-1]))[labels]


def cluster_at_random(points: Floats, n_clusters: int, rng: np.random.Generator) -> Ints:
    """Labels by the nearest of a few random points. Unlike k-means, they differ at every call."""
    pool = np.unique(points[rng.choice(len(points), 20 * n_clusters)], axis=0, return_index=True)
    centres = pool[0][np.argsort(pool[1])[:n_clusters]]
    return ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)


def local_means(values: Floats, offsets: Ints, reach: int = 3) -> Floats:
    """Means over each row's neighbours in its unit, for states that no single row reveals."""
    rows, lengths = np.arange(len(values)), np.diff(offsets)
    start = np.maximum(rows - reach, np.repeat(offsets[:-1], lengths))
    stop = np.minimum(rows + reach + 1, np.repeat(offsets[1:], lengths))

    def local_sums(cells: Array) -> Floats:
        totals = np.zeros((len(cells) + 1, cells.shape[1]))
        np.cumsum(cells, axis=0, out=totals[1:])
        sums = totals.take(stop, axis=0)
        sums -= totals.take(start, axis=0)
        return sums

    missing = np.isnan(values)
    if not missing.any():
        sums = local_sums(values)
        return np.divide(sums, (stop - start)[:, None], out=sums)
    n_seen, sums = local_sums(~missing), local_sums(np.where(missing, 0, values))
    return np.divide(sums, n_seen, out=np.full(values.shape, np.nan), where=n_seen > 0)
