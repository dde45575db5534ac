"""Opens up Pipelines and searches."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skrel._core.typing import TableLike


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
