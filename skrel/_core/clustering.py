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
    if n_clusters > 1:
        n_clusters = min(n_clusters, len(np.unique(sample.round(6), axis=0)))
    if n_clusters <= 1:
        return np.zeros(len(points), dtype=np.intp)
    model = KMeans(n_clusters, n_init=n_init, random_state=draw_seed(rng)).fit(sample)
    rank = np.argsort(np.lexsort(model.cluster_centers_.T[::-1]))
    return rank[model.predict(points)]
