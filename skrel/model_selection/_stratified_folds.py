"""Cross-validation over whole units, with the failed ones spread evenly."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d

from skrel._core.typing import Ints, TableLike
from skrel._core.warning import warn
from skrel.model_selection._unit_folds import UnitKFold


class StratifiedUnitKFold(UnitKFold):
    """K folds of whole units, each with its share of the units that have the event.

    A unit belongs to the stratum of the rarest label on any of its rows, so the labels may be of
    any type. Within each stratum, the folds' counts of units differ by at most one. A remaining
    life with NaN for units still running gives two strata: those, and the failed ones.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, at least 2.
    unit_col : column
        The column, index level or position that holds the unit.
    shuffle : bool, default=False
        Whether units go to folds at random. Otherwise folds get about equally many rows.
    random_state : int, RandomState or Generator, default=None
        Used when shuffling.

    See Also
    --------
    UnitKFold : The same without labels.

    Examples
    --------
    >>> from skrel.model_selection import StratifiedUnitKFold
    >>> X, failed = [["a"], ["b"], ["c"], ["d"], ["e"]], [1, 0, 1, 0, 0]
    >>> [test.tolist() for _, test in StratifiedUnitKFold(2, unit_col=0).split(X, failed)]
    [[0, 1, 4], [2, 3]]
    """

    def split(self, X: TableLike, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the training and test rows of each fold.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time, in any order.
        y : array of shape (n_rows,)
            Class labels, or remaining lives with NaN for units that are still running.
        groups : object, default=None
            Ignored.

        Yields
        ------
        train, test : ndarray of int
            Positions of rows in ``X``.
        """
        codes = self._unit_codes(X)
        lengths = np.bincount(codes)
        strata = np.full(len(lengths), len(codes))
        np.minimum.at(strata, codes, _rarity(y, len(codes)))
        n_rarest = int((strata == 0).sum())
        if n_rarest < self.n_splits:
            warn(
                f"Only {n_rarest} unit(s) have the rarest label, so some of the {self.n_splits} "
                "test folds lack it. Lower n_splits."
            )
        keys = (
            np.random.default_rng(self._seed()).random(len(lengths)) if self.shuffle else -lengths
        )
        folds = np.empty(len(lengths), dtype=np.intp)
        folds[np.lexsort((keys, strata))] = np.arange(len(lengths)) % self.n_splits
        for fold in range(self.n_splits):
            is_test = folds[codes] == fold
            yield np.flatnonzero(~is_test), np.flatnonzero(is_test)


def _rarity(y: Any, n_rows: int) -> Ints:
    """The rank of each row's label, from 0 for the rarest."""
    if np.asarray(y).dtype.kind == "f" and np.isnan(np.asarray(y)).any():
        y = np.isnan(np.asarray(y))
    if y is None or type_of_target(y, input_name="y") not in ("binary", "multiclass"):
        raise ValueError("StratifiedUnitKFold needs class labels in y. Otherwise use UnitKFold.")
    _, labels, counts = np.unique(column_or_1d(y), return_inverse=True, return_counts=True)
    if len(labels) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(labels)}.")
    return np.argsort(np.argsort(counts, kind="stable"))[labels]
