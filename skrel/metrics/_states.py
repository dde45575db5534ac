"""Agreement between two labellings of states."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix

from skrel._core.typing import Floats


def state_homogeneity(states_true: ArrayLike, states_pred: ArrayLike) -> Floats:
    """Compute, for each true state, the share of its rows that got the matching label.

    Labels are matched one to one so that most rows agree; a state left unmatched scores 0.

    Parameters
    ----------
    states_true, states_pred : array of shape (n_rows,)
        Two labellings, which need not use the same labels.

    Returns
    -------
    ndarray of shape (n_true_states,)
        In the sorted order of the true states.

    Examples
    --------
    >>> from skrel.metrics import state_homogeneity
    >>> state_homogeneity([0, 0, 1, 1], ["b", "b", "a", "b"])
    array([1. , 0.5])
    """
    first, second = np.asarray(states_true), np.asarray(states_pred)
    if first.ndim != 1 or first.shape != second.shape or not first.size:
        raise ValueError(
            f"Both labellings need one label per row; got shapes {first.shape} and {second.shape}."
        )
    counts = contingency_matrix(first, second)
    rows, columns = linear_sum_assignment(counts, maximize=True)
    matched = np.zeros(len(counts))
    matched[rows] = counts[rows, columns]
    return matched / counts.sum(axis=1)
