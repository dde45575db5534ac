"""Cross-validation forward in time, for tables with many units."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import TimeSeriesSplit

from skrel._core.checks import check_integer
from skrel._core.typing import ColumnKey, Ints, TableLike
from skrel._panel import Table
from skrel.model_selection._base import TableSplitter


class ForwardTimeSplit(TableSplitter):
    """``TimeSeriesSplit`` over the distinct times in ``X``, whatever the order of its rows.

    Every unit is cut at the same moment, so no training row is as late as any test row. A
    start-stop row reaches past the cut, and its outcome with it, so turn such rows into periods
    first with :func:`skrel.hazard.make_person_period`.

    It suits ``NGSSRegressor`` and ``DynamicHazardClassifier``, which go on from their training
    rows. A model that reads whole histories, such as ``RULRegressor``, would take every test unit
    for new, and its labels would tell of failures after the cut. Such a model warns. Validate it
    with :class:`UnitKFold`, or fit it on :func:`~skrel.preprocessing.split_lives` with ``as_of``.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, at least 2.
    time_col : column
        The column, index level or position that holds the time.
    test_size : int, default=None
        Distinct times in a test set. None shares them out evenly.
    gap : int, default=0
        Distinct times left out between the training and test sets.
    max_train_size : int, default=None
        Most distinct times in a training set.

    See Also
    --------
    UnitKFold : Tests on whole units.

    Examples
    --------
    >>> from skrel.model_selection import ForwardTimeSplit
    >>> X = [["a", 1], ["a", 2], ["a", 3], ["b", 2], ["b", 3]]
    >>> [test.tolist() for _, test in ForwardTimeSplit(2, time_col=1).split(X)]
    [[1, 3], [2, 4]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        time_col: ColumnKey,
        test_size: int | None = None,
        gap: int = 0,
        max_train_size: int | None = None,
    ) -> None:
        for name, size in (("test_size", test_size), ("max_train_size", max_train_size)):
            if size is not None:
                check_integer(size, name, 1)
        self.n_splits = check_integer(n_splits, "n_splits", 2)
        self.time_col = time_col
        self.test_size = test_size
        self.gap = check_integer(gap, "gap", 0)
        self.max_train_size = max_train_size

    def split(self, X: TableLike, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the training and test rows of each fold.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time, in any order.
        y : object, default=None
            Ignored.
        groups : object, default=None
            Ignored.

        Yields
        ------
        train, test : ndarray of int
            Positions of rows in ``X``.
        """
        table = Table(X)
        instants = table.times(table.locate(self.time_col, "time_col")).stamps[:, 0]
        if (missing := ~np.isfinite(instants)).any():
            raise ValueError(
                f"Time column {self.time_col!r} has a missing or infinite time at row "
                f"{missing.argmax()}. Fill it in or drop the row."
            )
        times, ranks = np.unique(instants, return_inverse=True)
        size = self.test_size or max(len(times) // (self.n_splits + 1), 1)
        if len(times) <= self.n_splits * size + self.gap:
            raise ValueError(
                f"Column {self.time_col!r} has {len(times)} distinct times, which leaves none to "
                "train on. Lower n_splits, test_size or gap."
            )
        sizes = {"test_size": size, "gap": self.gap, "max_train_size": self.max_train_size}
        for fold in TimeSeriesSplit(self.n_splits, **sizes).split(times):
            train, test = (np.flatnonzero((ranks >= at[0]) & (ranks <= at[-1])) for at in fold)
            yield train, test
