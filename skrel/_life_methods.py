"""Reaches the life methods through Pipelines and searches, which do not forward them."""

from typing import Any

from numpy.typing import ArrayLike

from skrel._core.routing import final_step
from skrel._core.typing import Floats, TableLike
from skrel._panel import over_partitions


@over_partitions
def predict_quantiles(model: Any, X: TableLike, quantiles: ArrayLike, **params: Any) -> Floats:
    """Quantiles of shape (n_rows, len(quantiles)) from an estimator, a Pipeline or a search."""
    estimator, X = final_step(model, X, "predict_quantiles")
    return estimator.predict_quantiles(X, quantiles, **params)


@over_partitions
def predict_interval(model: Any, X: TableLike, coverage: float = 0.9, **params: Any) -> Floats:
    """Central intervals of shape (n_rows, 2) from an estimator, a Pipeline or a search."""
    estimator, X = final_step(model, X, "predict_interval")
    return estimator.predict_interval(X, coverage, **params)


@over_partitions
def predict_survival_function(model: Any, X: TableLike, times: ArrayLike, **params: Any) -> Floats:
    """The chance of outlasting each time, of shape (n_rows, len(times)), through any wrapper."""
    estimator, X = final_step(model, X, "predict_survival_function")
    return estimator.predict_survival_function(X, times, **params)


@over_partitions
def predict_rul(model: Any, X: TableLike) -> Floats:
    """Expected life of shape (n_rows,), also from a hidden model, whose ``predict`` is states."""
    estimator, X = final_step(model, X, "predict")
    return getattr(estimator, "predict_rul", estimator.predict)(X)
