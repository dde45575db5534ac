"""What the splitters share."""

from typing import Any

from sklearn.model_selection import BaseCrossValidator

from skrel._core.persistence import Versioned
from skrel._core.typing import TableLike


class TableSplitter(Versioned, BaseCrossValidator):
    """A splitter with a fixed number of folds, which reads what it needs from ``X``."""

    n_splits: int

    def get_n_splits(self, X: TableLike = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups : object, default=None
            Ignored.

        Returns
        -------
        int
            ``n_splits``.
        """
        return self.n_splits
