"""Measures of predicted life. Rows whose true life is NaN are skipped."""

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import (
    check_number,
    check_quantiles,
    check_sample_weight,
    interval_levels,
)
from skrel._core.typing import Floats
from skrel._panel import read_target


def nasa_score(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    *,
    early: float = 13.0,
    late: float = 10.0,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Compute the score of the C-MAPSS challenge, which punishes late predictions most.

    With d the predicted minus the true life, it is the sum of exp(-d / early) - 1 over early
    errors and of exp(d / late) - 1 over late ones.

    Parameters
    ----------
    y_true : array of shape (n_rows,)
        The true remaining life. Rows where it is NaN are skipped.
    y_pred : array of shape (n_rows,)
        The predicted remaining life.
    early, late : float, default=13 and 10
        The scales of the errors. The defaults are C-MAPSS's, in cycles.
    sample_weight : array of shape (n_rows,), default=None
        The weight of each row.

    Returns
    -------
    float
        Lower is better. It is a sum, so it grows with the number of rows.

    Examples
    --------
    >>> from skrel.metrics import nasa_score
    >>> round(nasa_score([50, 50], [37, 50]), 3)
    1.718
    """
    truth, predicted, weights = _labelled(y_true, y_pred, "y_pred", (), sample_weight)
    early, late = (
        check_number(v, n, 0, strict=True) for v, n in ((early, "early"), (late, "late"))
    )
    errors = predicted - truth
    with np.errstate(over="ignore"):
        return float(weights @ np.expm1(np.where(errors < 0, -errors / early, errors / late)))


def interval_coverage(
    y_true: ArrayLike, intervals: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> float:
    """Compute the share of true lives that lie within their interval, ends included.

    Parameters
    ----------
    y_true : array of shape (n_rows,)
        The true remaining life. Rows where it is NaN are skipped.
    intervals : array of shape (n_rows, 2)
        Lower and upper bounds.
    sample_weight : array of shape (n_rows,), default=None
        The weight of each row.

    Returns
    -------
    float
        From 0 to 1. It should be near the coverage that was asked for.

    Examples
    --------
    >>> from skrel.metrics import interval_coverage
    >>> interval_coverage([10, 20], [[5, 15], [22, 30]])
    0.5
    """
    truth, lower, upper, weights = _labelled_intervals(y_true, intervals, sample_weight)
    return float(np.average((lower <= truth) & (truth <= upper), weights=weights))


def interval_width(intervals: ArrayLike, *, sample_weight: ArrayLike | None = None) -> float:
    """Compute the mean width of intervals.

    Parameters
    ----------
    intervals : array of shape (n_rows, 2)
        Lower and upper bounds.
    sample_weight : array of shape (n_rows,), default=None
        The weight of each row.

    Returns
    -------
    float
        In the unit of the bounds.

    Examples
    --------
    >>> from skrel.metrics import interval_width
    >>> interval_width([[5, 15], [22, 30]])
    9.0
    """
    anything = np.zeros(len(np.atleast_1d(intervals)))
    _, lower, upper, weights = _labelled_intervals(anything, intervals, sample_weight)
    return np.inf if np.isinf(upper).any() else float(np.average(upper - lower, weights=weights))


def interval_score(
    y_true: ArrayLike,
    intervals: ArrayLike,
    coverage: float = 0.9,
    *,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Compute the mean width of intervals, plus a penalty for each life that they miss.

    The penalty is 2 / (1 - coverage) times the distance from the life to its interval.

    Parameters
    ----------
    y_true : array of shape (n_rows,)
        The true remaining life. Rows where it is NaN are skipped.
    intervals : array of shape (n_rows, 2)
        Lower and upper bounds.
    coverage : float, default=0.9
        The coverage that the intervals were made for.
    sample_weight : array of shape (n_rows,), default=None
        The weight of each row.

    Returns
    -------
    float
        In the unit of life. Lower is better.

    Examples
    --------
    >>> from skrel.metrics import interval_score
    >>> interval_score([10, 20], [[5, 15], [22, 30]], coverage=0.5)
    13.0
    """
    truth, lower, upper, weights = _labelled_intervals(y_true, intervals, sample_weight)
    levels = interval_levels(coverage)
    losses = _pinball(truth, np.column_stack([lower, upper]), levels).sum(axis=1)
    return float(np.average(losses, weights=weights) / levels[0])


def crps(
    y_true: ArrayLike,
    quantiles: ArrayLike,
    levels: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Compute the mean continuous ranked probability score, from predicted quantiles.

    It is twice the pinball loss integrated over all levels; each of ``levels`` stands for those
    nearest to it.

    Parameters
    ----------
    y_true : array of shape (n_rows,)
        The true remaining life. Rows where it is NaN are skipped.
    quantiles : array of shape (n_rows, n_levels)
        The predicted quantiles of life.
    levels : array of shape (n_levels,)
        Their levels, strictly between 0 and 1.
    sample_weight : array of shape (n_rows,), default=None
        The weight of each row.

    Returns
    -------
    float
        In the unit of life. Lower is better.

    Examples
    --------
    >>> from skrel.metrics import crps
    >>> crps([3], [[5, 5]], [0.25, 0.75])
    2.0
    """
    grid = check_quantiles(levels)
    truth, predicted, weights = _labelled(y_true, quantiles, "quantiles", grid.shape, sample_weight)
    grid, columns = np.unique(grid, return_index=True)
    widths = np.diff(np.concatenate([[0], (grid[:-1] + grid[1:]) / 2, [1]]))
    return float(
        2 * np.average(_pinball(truth, predicted[:, columns], grid) @ widths, weights=weights)
    )


def _pinball(truth: Floats, quantiles: Floats, levels: Floats) -> Floats:
    errors = truth[:, None] - quantiles
    return np.maximum(levels * errors, (levels - 1) * errors)


def check_predictions(predicted: ArrayLike, name: str, row_shape: tuple[int, ...]) -> Floats:
    """Numbers of the right shape. Infinity is allowed, since a unit may never fail."""
    try:
        if np.asarray(predicted).dtype.kind in "mM":
            raise ValueError("divide timedeltas by one step of time.")
        values = np.asarray(predicted, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if values.ndim == 0 or values.shape[1:] != row_shape or np.isnan(values).any():
        shape = ", ".join(["n_rows", *map(str, row_shape)])
        raise ValueError(f"{name} must have shape ({shape}) and no NaN; got shape {values.shape}.")
    return values


def _labelled(
    y_true: ArrayLike,
    predicted: ArrayLike,
    name: str,
    row_shape: tuple[int, ...],
    sample_weight: ArrayLike | None,
) -> tuple[Floats, Floats, Floats]:
    values = check_predictions(predicted, name, row_shape)
    truth = read_target(y_true, len(values))
    weights = check_sample_weight(sample_weight, len(values))
    weights = np.ones(len(values)) if weights is None else weights
    rows = ~np.isnan(truth) & (weights > 0)
    if not rows.any():
        raise ValueError("No row has both a true life and weight, so there is nothing to score.")
    return truth[rows], values[rows], weights[rows]


def _labelled_intervals(
    y_true: ArrayLike, intervals: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[Floats, Floats, Floats, Floats]:
    truth, bounds, weights = _labelled(y_true, intervals, "intervals", (2,), sample_weight)
    if (bounds[:, 0] > bounds[:, 1]).any():
        raise ValueError("intervals must hold the lower bound first; some are the other way round.")
    return truth, bounds[:, 0], bounds[:, 1], weights
