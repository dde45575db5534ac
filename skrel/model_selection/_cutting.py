"""Cuts histories short, as they are when a unit is still in service."""

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_integer, make_rng
from skrel._core.typing import ColumnKey, Floats, Seed, TableLike
from skrel._panel import Schema, life_at_rows


def cut_histories(
    X: TableLike,
    y: ArrayLike | None = None,
    *,
    unit_col: ColumnKey = None,
    time_col: ColumnKey = None,
    min_rows: int = 1,
    random_state: Seed = None,
) -> tuple[TableLike, Floats]:
    """Keep a random number of each unit's first rows, to make test data from whole lives.

    Parameters
    ----------
    X : table of shape (n_rows, n_columns)
        One row per unit per time.
    y : array of shape (n_rows,), default=None
        Remaining life. None means that each unit failed at its last row.
    unit_col, time_col : column, default=None
        Whose row it is, and when.
    min_rows : int, default=1
        The number kept is uniform from this to one less than the unit has. A unit with no more
        than ``min_rows`` rows is kept whole.
    random_state : int, RandomState or Generator, default=None
        Draws the cuts.

    Returns
    -------
    X : table of shape (n_kept, n_columns)
        The rows kept, in their order and container.
    y : ndarray of shape (n_kept,)
        Their remaining life, in the unit of a numeric time and otherwise in steps.

    Examples
    --------
    >>> from skrel.model_selection import cut_histories
    >>> cut_histories([[0.1], [0.2], [0.4], [0.9]], min_rows=3)[1]
    array([3., 2., 1.])
    """
    least = check_integer(min_rows, "min_rows", 1, 2**31)
    panel = Schema("cut_histories", unit_col, time_col, ids_only=True).learn(X)
    counts = make_rng(random_state).integers(least, np.maximum(panel.lengths, least + 1))
    stops = np.repeat(panel.offsets[:-1] + counts, panel.lengths)
    rows = np.sort(panel.order[np.arange(len(stops)) < stops])
    return panel.table.take(rows), life_at_rows(panel, y)[rows]
