"""The three measures of Saxena and others, which follow one unit's predictions to its failure."""

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_number
from skrel._core.typing import Floats, Ints
from skrel._panel import Table, read_target
from skrel.metrics._life import check_predictions

#: Keeps a prediction that lies exactly on a bound inside it, despite rounding.
_SLACK = 1 + 1e-12


def relative_accuracy(
    y_true: ArrayLike, y_pred: ArrayLike, *, units: ArrayLike | None = None, at: float = 0.5
) -> float:
    """Compute one minus the relative error of the life, part of the way to failure.

    Parameters
    ----------
    y_true, y_pred : array of shape (n_rows,)
        True and predicted remaining life, in any row order. Rows with NaN truth are skipped.
    units : array of shape (n_rows,), default=None
        Whose row each is. By default all are one unit's.
    at : float, default=0.5
        The share of the way from a unit's first prediction to its failure, known as λ. The
        nearest row before failure is used.

    Returns
    -------
    float
        The mean over units of ``1 - |true - predicted| / true``. Higher is better.

    Examples
    --------
    >>> from skrel.metrics import relative_accuracy
    >>> relative_accuracy([40, 30, 20, 10], [55, 38, 25, 9])
    0.75
    """
    return float(np.mean(1 - _relative_errors(y_true, y_pred, units, at)))


def alpha_lambda_accuracy(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    *,
    units: ArrayLike | None = None,
    alpha: float = 0.2,
    at: float = 0.5,
) -> float:
    """Compute the share of units whose life is about right, part of the way to failure.

    Parameters
    ----------
    y_true, y_pred : array of shape (n_rows,)
        True and predicted remaining life, in any row order. Rows with NaN truth are skipped.
    units : array of shape (n_rows,), default=None
        Whose row each is. By default all are one unit's.
    alpha : float, default=0.2
        A prediction is right from ``1 - alpha`` to ``1 + alpha`` times the true life.
    at : float, default=0.5
        The share of the way from a unit's first prediction to its failure, known as λ. The
        nearest row before failure is used.

    Returns
    -------
    float
        From 0 to 1. Higher is better.

    Examples
    --------
    >>> from skrel.metrics import alpha_lambda_accuracy
    >>> alpha_lambda_accuracy([40, 30, 20, 10], [55, 38, 25, 9], at=0.75)
    1.0
    """
    alpha = check_number(alpha, "alpha", 0)
    return float(np.mean(_relative_errors(y_true, y_pred, units, at) <= alpha * _SLACK))


def prognostic_horizon(
    y_true: ArrayLike, y_pred: ArrayLike, *, units: ArrayLike | None = None, alpha: float = 0.2
) -> float:
    """Compute the life that is left when the predictions become right for good.

    Parameters
    ----------
    y_true, y_pred : array of shape (n_rows,)
        True and predicted remaining life, in any row order. Rows with NaN truth are skipped.
    units : array of shape (n_rows,), default=None
        Whose row each is. By default all are one unit's.
    alpha : float, default=0.2
        A prediction is right within this share of the unit's whole life, which is taken to be
        its true life at its first row. So pass whole histories and uncapped lives.

    Returns
    -------
    float
        The mean over units, in the unit of ``y_true``. Higher is better. A unit whose last
        prediction is wrong counts as 0.

    Examples
    --------
    >>> from skrel.metrics import prognostic_horizon
    >>> prognostic_horizon([40, 30, 20, 10], [42, 45, 25, 9])
    20.0
    """
    alpha = check_number(alpha, "alpha", 0)
    truth, error, unit, starts = _histories(y_true, y_pred, units)
    wrong = error > alpha * truth[starts][unit] * _SLACK
    last_wrong = np.minimum.reduceat(np.where(wrong, truth, np.inf), starts)
    return float(np.maximum.reduceat(truth * (truth < last_wrong[unit]), starts).mean())


def _relative_errors(
    y_true: ArrayLike, y_pred: ArrayLike, units: ArrayLike | None, at: float
) -> Floats:
    share = check_number(at, "at", 0, 1)
    truth, error, unit, starts = _histories(y_true, y_pred, units)
    distance = np.where(truth > 0, np.abs(truth - (1 - share) * truth[starts][unit]), np.inf)
    rows = np.lexsort((distance, unit))[starts]
    rows = rows[truth[rows] > 0]
    if not rows.size:
        raise ValueError("No row comes before a failure, so there is no relative error.")
    return error[rows] / truth[rows]


def _histories(
    y_true: ArrayLike, y_pred: ArrayLike, units: ArrayLike | None
) -> tuple[Floats, Floats, Ints, Ints]:
    """True life, absolute error and unit, by unit and toward failure; and each unit's first row."""
    predicted = check_predictions(y_pred, "y_pred", ())
    truth = read_target(y_true, len(predicted))
    rows = np.flatnonzero(~np.isnan(truth))
    if not rows.size or (truth[rows] < 0).any():
        raise ValueError("y_true must hold a remaining life on some row, and none below 0.")
    ids = np.zeros(len(truth), dtype=np.intp) if units is None else np.asarray(units)
    if ids.shape != truth.shape:
        raise ValueError(f"units must have shape {truth.shape}, like y_true; got {ids.shape}.")
    unit = Table(ids[rows, None]).ids(0)[0]
    order = np.lexsort((-truth[rows], unit))
    rows, unit = rows[order], unit[order]
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    return truth[rows], np.abs(predicted - truth)[rows], unit, starts
