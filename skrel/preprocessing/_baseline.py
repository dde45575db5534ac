"""Removes each unit's own starting level from its sensors."""

from collections.abc import Sequence

import numpy as np

from skrel._core.checks import check_integer, check_option
from skrel._core.history import summarise
from skrel._core.typing import ColumnKey, Floats
from skrel._panel import Panel
from skrel.preprocessing._base import PanelTransformer

#: The share of a typical life that counts as its beginning.
BASELINE_SHARE = 0.15


class BaselineRemover(PanelTransformer):
    """Subtract from each sensor the mean of the unit's first readings.

    Units start with different wear and calibration; what tells their age is the drift from their
    own start. The transform is causal: until ``n_rows`` readings have come, it uses those so far.
    Boolean columns keep their values, as 1 and 0.

    Parameters
    ----------
    n_rows : int or "auto", default="auto"
        Readings of each sensor in the baseline; missing ones do not count. ``"auto"`` is 15% of
        the median training history.
    unit_col, time_col : column, default=None
        Whose row it is, and when. They pass through unchanged.
    keep_cols : list of columns, default=None
        Other columns to pass through, such as a later step's ``event_col`` or ``state_col``.

    Attributes
    ----------
    n_rows_ : int
        The number of readings in a baseline.

    See Also
    --------
    HistoryFeatures : Gives the baseline and the drift from it among other summaries.

    References
    ----------
    Saxena, A., Goebel, K., Simon, D. and Eklund, N. (2008). Damage propagation modeling for
    aircraft engine run-to-failure simulation. International Conference on Prognostics and Health
    Management. It describes the initial wear that differs from unit to unit.

    Examples
    --------
    >>> from skrel.preprocessing import BaselineRemover
    >>> BaselineRemover(2).fit_transform([[10.0], [12.0], [15.0]]).ravel()
    array([0., 1., 4.])
    """

    def __init__(
        self,
        n_rows: int | str = "auto",
        *,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        keep_cols: Sequence[ColumnKey] | None = None,
    ) -> None:
        self.n_rows = n_rows
        self.unit_col = unit_col
        self.time_col = time_col
        self.keep_cols = keep_cols

    def _learn(self, panel: Panel, features: list[int]) -> None:
        self.n_rows_ = baseline_rows(self.n_rows, "n_rows", float(np.median(panel.lengths)))
        self._flags = np.array([panel.table.holds_flags(position) for position in features])

    def _blank_memory(self) -> Floats:
        return np.zeros(2 * len(self._schema.feature_names))

    def _apply(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        gaps, spans = np.ones(len(panel.values)), np.empty(0)
        baseline = summarise(panel.values, panel.offsets, gaps, spans, self.n_rows_, None, memory)
        drift = panel.values - baseline[:, 0]
        drift[:, self._flags] = panel.values[:, self._flags]
        return drift


def baseline_rows(value: int | str, name: str, typical_rows: float) -> int:
    if not isinstance(value, str):
        return check_integer(value, name, 1, 2**31)
    check_option(value, f"{name}, unless it is a number,", ["auto"])
    return max(1, round(BASELINE_SHARE * typical_rows))
