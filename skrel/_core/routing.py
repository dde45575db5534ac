"""Reaches the life methods through Pipelines and searches, which do not forward them."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skrel._core.typing import Floats, TableLike


def unwrap(model: Any) -> list[Any]:
    """The fitted steps of a model, with Pipelines, searches and frozen estimators opened up."""
    if isinstance(model, FrozenEstimator):
        return unwrap(model.estimator)
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if step is not None and step != "passthrough"]
        return [inner for step in steps for inner in unwrap(step)]
    if hasattr(model, "refit") and hasattr(model, "cv"):
        if not hasattr(model, "best_estimator_"):
            raise ValueError("The search has no best_estimator_. Fit it first, with refit on.")
        return unwrap(model.best_estimator_)
    return [model]


def final_step(model: Any, X: TableLike, method: str) -> tuple[Any, TableLike]:
    """The last estimator, which must have ``method``, and ``X`` as that estimator sees it."""
    *transformers, estimator = unwrap(model)
    if not hasattr(estimator, method):
        raise TypeError(
            f"{type(estimator).__name__} has no {method}. The model, or the last step of its "
            "Pipeline, must be a skrel estimator that has."
        )
    for transformer in transformers:
        X = transformer.transform(X)
    return estimator, X


def predict_quantiles(model: Any, X: TableLike, quantiles: ArrayLike, **params: Any) -> Floats:
    """Quantiles of shape (n_rows, len(quantiles)) from an estimator, a Pipeline or a search."""
    estimator, X = final_step(model, X, "predict_quantiles")
    return estimator.predict_quantiles(X, quantiles, **params)


def predict_interval(model: Any, X: TableLike, coverage: float = 0.9, **params: Any) -> Floats:
    """Central intervals of shape (n_rows, 2) from an estimator, a Pipeline or a search."""
    estimator, X = final_step(model, X, "predict_interval")
    return estimator.predict_interval(X, coverage, **params)


def predict_survival_function(model: Any, X: TableLike, times: ArrayLike, **params: Any) -> Floats:
    """The chance of outlasting each time, of shape (n_rows, len(times)), through any wrapper."""
    estimator, X = final_step(model, X, "predict_survival_function")
    return estimator.predict_survival_function(X, times, **params)


def predict_life(model: Any, X: TableLike) -> Floats:
    """Expected life, which is ``predict_rul`` where ``predict`` gives something else."""
    estimator, X = final_step(model, X, "predict")
    return getattr(estimator, "predict_rul", estimator.predict)(X)
