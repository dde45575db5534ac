"""Scorers for ``scoring=`` that understand long tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import mean_absolute_error, r2_score, root_mean_squared_error

from skrel._core.checks import check_option, check_sample_weight, interval_levels
from skrel._core.persistence import Versioned
from skrel._core.routing import final_step
from skrel._core.typing import Floats, TableLike
from skrel._life_methods import predict_rul
from skrel._panel import check_cap, scored_rows
from skrel.metrics._life import crps, interval_coverage, interval_score, interval_width, nasa_score

_POINT_METRICS = {
    "r2": r2_score,
    "neg_rmse": root_mean_squared_error,
    "neg_mae": mean_absolute_error,
    "neg_nasa_score": nasa_score,
}
_NAMES = (
    *_POINT_METRICS,
    "interval_coverage",
    "neg_interval_width",
    "neg_interval_score",
    "neg_crps",
)
_CRPS_LEVELS = (np.arange(50) + 0.5) / 50


@dataclass(frozen=True)
class LifeScorer(Versioned):
    """What :func:`make_life_scorer` returns."""

    metric: str
    coverage: float
    max_rul: float | None
    rows: str

    def __call__(
        self,
        estimator: Any,
        X: TableLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        model, X = final_step(estimator, X, "predict_quantiles")
        rows, life = scored_rows(model, X, y, self.rows)
        weights, cap = check_sample_weight(sample_weight, len(rows)), check_cap(self.max_rul)
        life = np.minimum(life, cap)

        def capped(prediction: Floats) -> Floats:
            return np.minimum(prediction[rows], cap)

        weighted: dict[str, Any] = {"sample_weight": None if weights is None else weights[rows]}
        if self.metric in _POINT_METRICS:
            value = _POINT_METRICS[self.metric](life, capped(predict_rul(model, X)), **weighted)
        elif self.metric == "neg_crps":
            value = crps(
                life, capped(model.predict_quantiles(X, _CRPS_LEVELS)), _CRPS_LEVELS, **weighted
            )
        else:
            intervals = capped(model.predict_interval(X, self.coverage))
            if self.metric == "interval_coverage":
                value = interval_coverage(life, intervals, **weighted)
            elif self.metric == "neg_interval_width":
                value = interval_width(intervals, **weighted)
            else:
                value = interval_score(life, intervals, self.coverage, **weighted)
        return float(-value if self.metric.startswith("neg_") else value)


def make_life_scorer(
    metric: str = "neg_rmse",
    *,
    coverage: float = 0.9,
    max_rul: float | None = None,
    rows: str = "all",
) -> LifeScorer:
    """A scorer of remaining life, for an estimator or a Pipeline that ends in one.

    It treats ``y`` as :class:`~skrel.RULRegressor` does: None means that each unit failed at its
    last row, unless the estimator's ``event_col`` says otherwise; NaN is skipped; lives are capped.

    Parameters
    ----------
    metric : str, default="neg_rmse"
        "r2", "neg_rmse", "neg_mae", "neg_nasa_score", "interval_coverage", "neg_interval_width",
        "neg_interval_score" or "neg_crps". Losses are negated, so that higher is better.
    coverage : float, default=0.9
        For the interval metrics.
    max_rul : float, default=None
        Caps truth and predictions, as does the estimator's own ``max_rul``.
    rows : {"all", "last"}, default="all"
        ``"last"`` scores each unit's last row only, which suits histories that were cut short.
    """
    interval_levels(coverage)
    check_cap(max_rul)
    return LifeScorer(
        check_option(metric, "metric", _NAMES),
        coverage,
        max_rul,
        check_option(rows, "rows", ("all", "last")),
    )
