"""K-fold cross-validation over whole units."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold

from skrel._core.checks import check_integer, draw_seed, make_rng
from skrel._core.typing import ColumnKey, Ints, Seed, TableLike
from skrel._panel import Table
from skrel.model_selection._base import TableSplitter


class UnitKFold(TableSplitter):
    """K folds of whole units, with the ids read from ``X``.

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
    StratifiedUnitKFold : Also spreads the failed units evenly.
    ForwardTimeSplit : Tests on later times.

    Examples
    --------
    >>> from skrel.model_selection import UnitKFold
    >>> X = [["a", 0.1], ["b", 0.2], ["a", 0.3], ["b", 0.4], ["a", 0.5]]
    >>> [test.tolist() for _, test in UnitKFold(2, unit_col=0).split(X)]
    [[0, 2, 4], [1, 3]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        unit_col: ColumnKey,
        shuffle: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.n_splits = check_integer(n_splits, "n_splits", 2)
        self.unit_col = unit_col
        self.shuffle = shuffle
        self.random_state = random_state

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
        codes = self._unit_codes(X)
        folds = GroupKFold(self.n_splits, shuffle=self.shuffle, random_state=self._seed())
        yield from folds.split(np.empty((len(codes), 0)), groups=codes)

    def _unit_codes(self, X: TableLike) -> Ints:
        table = Table(X)
        codes, units = table.ids(table.locate(self.unit_col, "unit_col"))
        if len(units) < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} is more than the {len(units)} units in column "
                f"{self.unit_col!r}. Lower n_splits."
            )
        return codes

    def _seed(self) -> int | None:
        return draw_seed(make_rng(self.random_state)) if self.shuffle else None
