"""Summaries of each unit's history so far."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skrel._core.checks import check_option, check_vector
from skrel._core.history import running_total, summarise
from skrel._core.typing import ColumnKey, Floats
from skrel._panel import Panel
from skrel.preprocessing._base import PanelTransformer
from skrel.preprocessing._baseline import baseline_rows

#: The default spans, as shares of a typical history.
SPAN_SHARES = (0.05, 0.15, 0.4)
MAX_SPANS = 100


class HistoryFeatures(PanelTransformer):
    """Turn each row into a causal summary of its unit's history.

    The output is the unit's ``age`` in steps and, for each sensor:

    - ``<sensor>_baseline``, the mean of its first readings;
    - ``<sensor>_mean_<span>``, its exponentially weighted mean for each span;
    - ``<sensor>_drift_<span>``, that mean minus the baseline;
    - ``<sensor>_trend_<span>``, that mean minus the one of the next longer span.

    Missing readings are passed over, and weights fade with elapsed time, so gaps and irregular
    times are handled. A sensor's features are NaN only until its first reading.

    Parameters
    ----------
    spans : list of float or "auto", default="auto"
        In steps; a reading's weight is multiplied by 1 - 2 / (span + 1) at each step. ``"auto"``
        is 5%, 15% and 40% of the median training history.
    baseline_rows : int or "auto", default="auto"
        As ``n_rows`` in :class:`BaselineRemover`.
    unit_col, time_col : column, default=None
        Whose row it is, and when. They pass through unchanged.
    keep_cols : list of columns, default=None
        Other columns to pass through.

    Attributes
    ----------
    spans_ : ndarray of shape (n_spans,)
        In steps, in ascending order.
    baseline_rows_ : int
        The number of readings in a baseline.

    See Also
    --------
    BaselineRemover : Gives only the drift from the baseline.

    References
    ----------
    Roberts, S. W. (1959). Control chart tests based on geometric moving averages. Technometrics
    1(3), 239-250.

    Examples
    --------
    >>> from skrel.preprocessing import HistoryFeatures
    >>> HistoryFeatures([3]).fit([[1.0], [2.0]]).get_feature_names_out().tolist()
    ['age', 'x0_baseline', 'x0_mean_3', 'x0_drift_3']
    """

    def __init__(
        self,
        spans: Sequence[float] | str = "auto",
        *,
        baseline_rows: int | str = "auto",
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        keep_cols: Sequence[ColumnKey] | None = None,
    ) -> None:
        self.spans = spans
        self.baseline_rows = baseline_rows
        self.unit_col = unit_col
        self.time_col = time_col
        self.keep_cols = keep_cols

    def _learn(self, panel: Panel, features: list[int]) -> None:
        steps = np.add.reduceat(panel.gaps(), panel.offsets[:-1])
        spans = _spans(self.spans, float(np.median(steps)))
        n_rows = baseline_rows(self.baseline_rows, "baseline_rows", float(np.median(panel.lengths)))
        self.spans_, self.baseline_rows_ = spans, n_rows

    def _blank_memory(self) -> Floats:
        """Steps so far, then the state of the baseline and of each span."""
        return np.zeros(1 + 2 * (1 + len(self.spans_)) * len(self._schema.feature_names))

    def _apply(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        gaps, offsets, n_rows = panel.gaps(previous), panel.offsets, self.baseline_rows_
        steps = running_total(gaps, offsets, memory[:, 0])
        views = summarise(panel.values, offsets, gaps, self.spans_, n_rows, None, memory[:, 1:])
        parts = views, views[:, 1:] - views[:, :1], views[:, 1:-1] - views[:, 2:]
        return np.column_stack([steps - 1, *(part.reshape(len(steps), -1) for part in parts)])

    def _new_names(self, sensors: list[str]) -> list[str]:
        spans = {"mean": self.spans_, "drift": self.spans_, "trend": self.spans_[:-1]}
        kinds = ["baseline", *(f"{kind}_{span:.10g}" for kind in spans for span in spans[kind])]
        return ["age", *(f"{sensor}_{kind}" for kind in kinds for sensor in sensors)]


def scaled_spans(shares: Sequence[float], typical_steps: float) -> Floats:
    return np.unique(np.maximum(np.round(np.multiply(shares, typical_steps)), 1))


def _spans(spans: Any, typical_steps: float) -> Floats:
    if isinstance(spans, str):
        check_option(spans, "spans, unless it is a list,", ["auto"])
        return scaled_spans(SPAN_SHARES, typical_steps)
    given = np.unique(check_vector(spans, "spans"))
    if given[0] < 1 or len(given) > MAX_SPANS:
        raise ValueError(
            f"spans must list at most {MAX_SPANS} numbers of at least 1; got {spans!r}."
        )
    return given
