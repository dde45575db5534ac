"""k-means labels for starting values."""

import numpy as np
from sklearn.cluster import KMeans

from skrel._core.checks import draw_seed
from skrel._core.typing import Floats, Ints

#: The centres are found on a sample of at most this many rows.
MAX_ROWS = 10_000


def cluster(points: Floats, n_clusters: int, rng: np.random.Generator, n_init: int = 1) -> Ints:
    """Labels in order of their centres' coordinates; fewer if there are few distinct points."""
    sample = points
    if len(points) > MAX_ROWS:
        sample = points[rng.choice(len(points), MAX_ROWS, replace=False)]
    if n_clusters <= 1 or not sample.size:
        return np.zeros(len(points), dtype=np.intp)
    # Labels and counts repeat, and a repeated point needs to be visited only once.
    rounded = np.ascontiguousarray(sample.round(6) + 0.0)
    keys = rounded.view(f"V{rounded[0].nbytes}").ravel()
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    sample, weights = sample[np.sort(firsts)], counts[np.argsort(firsts)]
    model = KMeans(min(n_clusters, len(sample)), n_init=n_init, random_state=draw_seed(rng))
    model.fit(sample, sample_weight=weights)
    rank = np.argsort(np.lexsort(model.cluster_centers_.T[::-1]))
    return rank[model.predict(points)]
