"""Measures that count units still running, which those of the error in life have to skip."""

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_floats, check_number, check_sample_weight
from skrel._core.typing import Bools, Floats, Ints
from skrel._panel import read_target
from skrel.metrics._life import check_predictions


def brier_score(
    y_true: ArrayLike,
    survival: ArrayLike,
    horizon: float,
    *,
    failed: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Compute the mean squared error of the predicted chance of outlasting a horizon.

    A row that was not watched as far as the horizon has no known outcome. The other rows make up
    for it: each is weighted by one over the Kaplan-Meier chance of still being watched.

    Parameters
    ----------
    y_true : array of shape (n_rows,)
        The time from each row to failure or, where ``failed`` is false, to the end of watching.
    survival : array of shape (n_rows,)
        The predicted P(remaining life > horizon).
    horizon : float
        In the unit of ``y_true``.
    failed : array of bool of shape (n_rows,), default=None
        Whether the unit was seen to fail. By default all were.
    sample_weight : array of shape (n_rows,), default=None
        A weight of 2 counts a row twice.

    Returns
    -------
    float
        Lower is better, and always saying one half scores 0.25.

    See Also
    --------
    make_life_scorer : Gives this as ``"neg_brier_score"``, from a long table.

    Examples
    --------
    >>> from skrel.metrics import brier_score
    >>> round(brier_score([5, 8, 30], [0.2, 0.5, 0.9], 10, failed=[True, False, False]), 3)
    0.02
    """
    horizon = check_number(horizon, "horizon", 0)
    time, event, chance, weights = _outcomes(y_true, failed, survival, "survival", sample_weight)
    if ((chance < 0) | (chance > 1)).any():
        raise ValueError("survival must hold probabilities, from 0 to 1.")
    distinct, place = np.unique(time, return_inverse=True)
    ended, dropped = np.bincount(place, weights), np.bincount(place, weights * ~event)
    later = np.append(np.cumsum(ended[:0:-1])[::-1], 0)
    # At one and the same time, failures come before the end of watching.
    at_risk = np.where(dropped > 0, later + dropped, 1)
    watched = np.cumprod(1 - dropped / at_risk)
    at_horizon = np.append(1, watched)[np.searchsorted(distinct, horizon, side="right")]
    if at_horizon == 0:
        raise ValueError(
            f"No unit was watched for more than {distinct[-1]:g}, so the running ones say "
            f"nothing of horizon={horizon:g}. Use a shorter horizon."
        )
    early, late = event & (time <= horizon), time > horizon
    total = weights[early] @ (chance[early] ** 2 / watched[place[early]])
    total += weights[late] @ (1 - chance[late]) ** 2 / at_horizon
    return float(total / weights.sum())


def concordance_index(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    *,
    failed: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Compute the share of pairs of rows whose lives are predicted in the right order.

    This is Harrell's index. A pair counts if one of its rows is known to have failed first, and
    equal predictions are half right. The time taken grows as n log n.

    Parameters
    ----------
    y_true : array of shape (n_rows,)
        The time from each row to failure or, where ``failed`` is false, to the end of watching.
    y_pred : array of shape (n_rows,)
        Predicted life, or anything that rises with it. Negate a risk score.
    failed : array of bool of shape (n_rows,), default=None
        Whether the unit was seen to fail. By default all were.
    sample_weight : array of shape (n_rows,), default=None
        A pair has the product of its rows' weights.

    Returns
    -------
    float
        1 for a perfect ranking, and 0.5 for a random one.

    See Also
    --------
    make_life_scorer : Gives this as ``"concordance"``, from a long table.

    Examples
    --------
    >>> from skrel.metrics import concordance_index
    >>> concordance_index([5, 8, 30], [10, 4, 50], failed=[True, False, False])
    0.5
    """
    time, event, life, weights = _outcomes(y_true, failed, y_pred, "y_pred", sample_weight)
    # A unit last seen running outlived one that failed at that same time.
    outcome = 2 * np.unique(time, return_inverse=True)[1] + ~event
    failures = weights * event
    earlier = np.append(0, np.cumsum(np.bincount(outcome, failures)))
    comparable = weights @ earlier[outcome]
    if comparable == 0:
        raise ValueError("No row is known to have failed before another, so none can be ranked.")
    # Equal predictions count as wrong in one of these orders and as right in the other.
    rank = np.unique(life, return_inverse=True)[1] * (outcome.max() + 1)
    orders = np.argsort(rank + outcome), np.argsort(rank - outcome)
    wrong = sum(_inversions(outcome[o], weights[o], failures[o]) for o in orders)
    return float(np.clip(1 - wrong / (2 * comparable), 0, 1))


def _inversions(keys: Ints, first_weights: Floats, second_weights: Floats) -> float:
    """The summed weight of the pairs whose first key is the larger.

    Each pair is counted at the highest bit in which its keys differ. Splitting the rows by each
    bit in turn keeps those that agree on all higher bits side by side, and in their order.
    """
    total = 0.0
    for bit in reversed(range(int(keys.max()).bit_length())):
        high = keys >> bit
        is_set = (high & 1).astype(bool)
        running = np.cumsum(first_weights * is_set)
        starts = np.flatnonzero((high[1:] ^ high[:-1]) > 1) + 1
        lengths = np.diff(starts, prepend=0, append=len(keys))
        running -= np.repeat(np.append(0, running[starts - 1]), lengths)
        total += running @ (second_weights * ~is_set)
        order = np.argsort(is_set, kind="stable")
        keys = keys.take(order)
        first_weights, second_weights = first_weights.take(order), second_weights.take(order)
    return total


def _outcomes(
    y_true: ArrayLike,
    failed: ArrayLike | None,
    predicted: ArrayLike,
    name: str,
    sample_weight: ArrayLike | None,
) -> tuple[Floats, Bools, Floats, Floats]:
    values = check_predictions(predicted, name, ())
    time = read_target(y_true, len(values))
    if not len(time) or not (time >= 0).all():
        raise ValueError(
            "y_true must hold times of at least 0, and no NaN. For a unit that is still running, "
            "give the time for which it was watched, and False in failed."
        )
    event = np.ones(len(time)) if failed is None else check_floats(failed, "failed", time.shape)
    if ((event != 0) & (event != 1)).any():
        raise ValueError("failed must be true or false (1 or 0) on every row.")
    weights = check_sample_weight(sample_weight, len(time))
    weights = np.ones(len(time)) if weights is None else weights
    rows = weights > 0
    return time[rows], event[rows] == 1, values[rows], weights[rows]
