"""Scorers for ``scoring=`` that understand long tables."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.metrics import mean_absolute_error, r2_score, root_mean_squared_error
from sklearn.utils.metadata_routing import MetadataRequest

from skrel._core.checks import check_number, check_option, check_sample_weight, interval_levels
from skrel._core.persistence import Versioned
from skrel._core.routing import final_step
from skrel._core.typing import Floats, TableLike
from skrel._life_methods import life_cap, predict_rul, read_horizons
from skrel._panel import check_cap, follow_up, schema_of, scored_rows
from skrel.metrics._censored import brier_score, concordance_index
from skrel.metrics._life import crps, interval_coverage, interval_score, interval_width, nasa_score

_POINT_METRICS = {
    "r2": r2_score,
    "neg_rmse": root_mean_squared_error,
    "neg_mae": mean_absolute_error,
    "neg_nasa_score": nasa_score,
}
_CENSORED_METRICS = ("neg_brier_score", "concordance")
_NAMES = (
    *_POINT_METRICS,
    "interval_coverage",
    "neg_interval_width",
    "neg_interval_score",
    "neg_crps",
    *_CENSORED_METRICS,
)
_CRPS_LEVELS = (np.arange(50) + 0.5) / 50


@dataclass(frozen=True)
class LifeScorer(Versioned):
    """A scorer of remaining life, as :func:`make_life_scorer` returns it.

    Parameters
    ----------
    metric : str
        The measure.
    coverage : float
        For the interval metrics.
    max_rul : float or None
        Caps truth and predictions.
    rows : {"all", "last"}
        Which of each unit's rows are scored.
    horizon : float or Timedelta, default=None
        For the Brier score and concordance.
    weight_request : bool, str or None, default=None
        What :meth:`set_score_request` was told.
    """

    metric: str
    coverage: float
    max_rul: float | None
    rows: str
    horizon: Any = None
    weight_request: bool | str | None = field(default=None, compare=False, repr=False)

    def __call__(
        self,
        estimator: Any,
        X: TableLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Score a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            A skrel estimator of life, or a Pipeline, search or policy around one.
        X : table of shape (n_rows, n_columns)
            Whole histories.
        y : array of shape (n_rows,), default=None
            As described in :func:`make_life_scorer`.
        sample_weight : array of shape (n_rows,), default=None
            The weight of each row.

        Returns
        -------
        float
            Higher is better.
        """
        model, X = final_step(estimator, X, "predict_quantiles")
        measure = self._of_all_units if self.metric in _CENSORED_METRICS else self._of_known_lives
        value = measure(model, X, y, sample_weight)
        return float(-value if self.metric.startswith("neg_") else value)

    def set_score_request(self, *, sample_weight: bool | str | None = None) -> Self:
        """Say whether scikit-learn's metadata routing should pass weights to this scorer.

        Parameters
        ----------
        sample_weight : bool, str or None, default=None
            True takes them, False ignores them, a string takes those passed under that name,
            and None makes it an error to pass any.

        Returns
        -------
        LifeScorer
            This scorer.
        """
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs scikit-learn's setting enable_metadata_routing=True."
            )
        self._request(sample_weight)  # refuses a bad value
        # In place, as with scikit-learn's own scorers.
        object.__setattr__(self, "weight_request", sample_weight)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn which metadata this scorer takes.

        Returns
        -------
        MetadataRequest
            What :meth:`set_score_request` asked for.
        """
        return self._request(self.weight_request)

    def _request(self, sample_weight: bool | str | None) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=sample_weight)
        return request

    def _accept_sample_weight(self) -> bool:
        """Without routing, a weighted search asks this of every scorer in a dict of them."""
        return True

    def _of_known_lives(
        self, model: Any, X: TableLike, y: Any, sample_weight: ArrayLike | None
    ) -> float:
        rows, life = scored_rows(model, X, y, self.rows)
        weights, cap = check_sample_weight(sample_weight, len(rows)), check_cap(self.max_rul)
        life = np.minimum(life, cap)

        def capped(prediction: Floats) -> Floats:
            return np.minimum(prediction[rows], cap)

        weighted: dict[str, Any] = {"sample_weight": None if weights is None else weights[rows]}
        if self.metric in _POINT_METRICS:
            return _POINT_METRICS[self.metric](life, capped(predict_rul(model, X)), **weighted)
        if self.metric == "neg_crps":
            quantiles = capped(model.predict_quantiles(X, _CRPS_LEVELS))
            return crps(life, quantiles, _CRPS_LEVELS, **weighted)
        intervals = capped(model.predict_interval(X, self.coverage))
        if self.metric == "interval_coverage":
            return interval_coverage(life, intervals, **weighted)
        if self.metric == "neg_interval_width":
            return interval_width(intervals, **weighted)
        return interval_score(life, intervals, self.coverage, **weighted)

    def _of_all_units(
        self, model: Any, X: TableLike, y: Any, sample_weight: ArrayLike | None
    ) -> float:
        time, failed = follow_up(model, X, y)
        weights = check_sample_weight(sample_weight, len(time))
        rows = self._rows(model, X, watched=failed | (time > 0))
        if self.horizon is None:
            predicted = predict_rul(model, X)[rows]
        else:
            horizon = read_horizons(model, self.horizon, "horizon")
            predicted = model.predict_survival_function(X, horizon)[rows, 0]
        time, failed, weights = time[rows], failed[rows], None if weights is None else weights[rows]
        if self.metric == "neg_brier_score":
            return brier_score(time, predicted, horizon[0], failed=failed, sample_weight=weights)
        cap = min(check_cap(self.max_rul), life_cap(model))  # lives past it cannot be told apart
        return concordance_index(
            np.minimum(time, cap), predicted, failed=failed & (time < cap), sample_weight=weights
        )

    def _rows(self, model: Any, X: TableLike, watched: Any) -> Any:
        if self.rows == "all":
            return slice(None)
        panel = schema_of(model).read(X)
        rows = panel.order[panel.last_rows]
        if not watched[rows].all():
            raise ValueError(
                "Nothing is known of a running unit after its last row, so rows='last' would "
                "score the failed units alone. Use rows='all'."
            )
        return rows


def make_life_scorer(
    metric: str = "neg_rmse",
    *,
    coverage: float = 0.9,
    max_rul: float | None = None,
    rows: str = "all",
    horizon: Any = None,
) -> LifeScorer:
    """Make a scorer of remaining life, for an estimator or a Pipeline that ends in one.

    It treats ``y`` as :class:`~skrel.RULRegressor` does. None means that each unit failed at its
    last row, unless the estimator's ``event_col`` says otherwise, and NaN marks a running unit.

    Most measures have to skip running units, and then prefer a model that underestimates life.
    If many units are running, use ``"neg_brier_score"`` or ``"concordance"``, which count them.
    Those two also read the ``y`` of the hazard models as their ``fit`` does.

    Parameters
    ----------
    metric : str, default="neg_rmse"
        "r2", "neg_rmse", "neg_mae", "neg_nasa_score", "interval_coverage", "neg_interval_width",
        "neg_interval_score", "neg_crps", "neg_brier_score" or "concordance". Losses are negated,
        so that higher is better.
    coverage : float, default=0.9
        For the interval metrics.
    max_rul : float, default=None
        Caps truth and predictions, as does the estimator's own ``max_rul``.
    rows : {"all", "last"}, default="all"
        ``"last"`` scores each unit's last row only, which suits histories that were cut short.
    horizon : float or Timedelta, default=None
        How far ahead ``"neg_brier_score"`` looks. With it, ``"concordance"`` ranks rows by their
        chance of outlasting the horizon, and without it by their mean life.

    Returns
    -------
    LifeScorer
        A callable for ``scoring=``.

    Examples
    --------
    >>> from skrel.metrics import make_life_scorer
    >>> make_life_scorer("neg_brier_score", horizon=30).horizon
    30
    """
    interval_levels(coverage)
    cap, metric = check_cap(max_rul), check_option(metric, "metric", _NAMES)
    if horizon is None and metric == "neg_brier_score":
        raise ValueError("neg_brier_score needs a horizon, such as horizon=30.")
    if horizon is not None and metric not in _CENSORED_METRICS:
        raise ValueError(f"horizon is for neg_brier_score and concordance only, not for {metric}.")
    if np.ndim(horizon):
        raise ValueError(f"horizon must be one length of time; got {horizon!r}.")
    if isinstance(horizon, int | float):
        check_number(horizon, "horizon", 0, cap)
    return LifeScorer(
        metric, coverage, max_rul, check_option(rows, "rows", ("all", "last")), horizon
    )
