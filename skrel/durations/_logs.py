"""Arithmetic on probabilities held as logs."""

import numpy as np

from skrel._core.typing import Floats

LOG_HALF = -np.log(2.0)
#: Stands for the log of a positive probability when even the log would overflow.
LOG_FLOOR = -1e250


def log_of(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_complement(log_p: Floats) -> Floats:
    """log(1 - p), accurate for p near 0 and near 1."""
    with np.errstate(divide="ignore"):
        return np.where(log_p > LOG_HALF, np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def log_tail_sums(logs: Floats) -> Floats:
    """Logs of the sums from each entry to the end of the last axis, which must hold some mass."""
    backward = logs[..., ::-1]
    peak = logs.max(axis=-1, keepdims=True)
    if (backward[..., :1] - peak).min() > -600:
        # No partial sum can underflow, so the faster plain sum is as good.
        return np.log(np.exp(backward - peak).cumsum(axis=-1))[..., ::-1] + peak
    return np.logaddexp.accumulate(backward, axis=-1)[..., ::-1]


def normalised_tables(log_weights: Floats) -> tuple[Floats, Floats]:
    """The log pmf and log tail of the law proportional to the weights, along the last axis."""
    shifted = log_weights - log_weights.max(axis=-1, keepdims=True)
    sums = log_tail_sums(shifted)
    # Rounding must not put a mass above the tail that contains it.
    return np.minimum(shifted, sums) - sums[..., :1], sums - sums[..., :1]
