"""Smooths the health indices of one unit, on evenly spaced cells."""

import numpy as np
from scipy.linalg import solveh_banded

from skrel._core.typing import Bools, Floats


def smooth(values: Floats, seen: Bools, bandwidths: Floats) -> Floats:
    """The Whittaker smoother: least squares with a penalty on second differences."""
    known = np.where(seen[:, None], values, 0.0)
    if seen.sum() < 4:
        return np.tile(known.sum(axis=0) / max(seen.sum(), 1), (len(values), 1))
    penalty = np.tile([[6.0], [-4.0], [1.0]], len(values))
    penalty[0, [0, -1]], penalty[0, [1, -2]], penalty[1, [0, -2]] = 1, 5, -2
    curves = np.empty_like(known)
    for bandwidth in np.unique(bandwidths):
        bands = penalty * bandwidth**4
        bands[0] += seen / seen.mean()
        columns = bandwidths == bandwidth
        curves[:, columns] = solveh_banded(bands, known[:, columns] / seen.mean(), lower=True)
    return curves


def choose_bandwidths(histories: list[Floats], seen: list[Bools]) -> Floats:
    """For each index, the bandwidth that best predicts every fifth reading from the others."""
    n_indices = histories[0].shape[1]
    widest = np.clip(np.median([len(history) for history in histories]) / 2, 2, 500)
    candidates = np.geomspace(0.7, widest, 12)
    errors = np.zeros((len(candidates), n_indices))
    for values, known in list(zip(histories, seen, strict=True))[:: 1 + len(histories) // 40]:
        held = known & (np.cumsum(known) % 5 == 3)
        for row, bandwidth in enumerate(candidates):
            curve = smooth(values, known & ~held, np.full(n_indices, bandwidth))
            errors[row] += ((curve - values)[held] ** 2).sum(axis=0)
    return candidates[errors.argmin(axis=0)]
