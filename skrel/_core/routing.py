"""Opens up Pipelines, searches and the other wrappers that leave a model's life as it is.

A meta-estimator of skrel's joins them by giving its fitted model from ``__skrel_wrapped__()``.
"""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline

from skrel._core.typing import TableLike


def unwrap(model: Any, until: str | None = None) -> list[Any]:
    """The fitted steps of a model. One of skrel's wrappers stays shut if it has ``until``."""
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if step is not None and step != "passthrough"]
        return [inner for step in steps for inner in unwrap(step, until)]
    inner = _wrapped(model, until)
    return [model] if inner is None else unwrap(inner, until)


def final_step(model: Any, X: TableLike, method: str) -> tuple[Any, TableLike]:
    """The last estimator, which must have ``method``, and ``X`` as that estimator sees it."""
    *transformers, estimator = unwrap(model, method) or [model]
    if not hasattr(estimator, method):
        raise TypeError(
            f"{type(estimator).__name__} has no {method}. The model, or the last step of its "
            "Pipeline, must be a skrel estimator that has."
        )
    for transformer in transformers:
        X = transformer.transform(X)
    return estimator, X


def _wrapped(model: Any, until: str | None) -> Any:
    """Calibrators and target transformers change the answer, so they are never opened."""
    if isinstance(model, FrozenEstimator):
        return model.estimator
    if isinstance(model, FixedThresholdClassifier | TunedThresholdClassifierCV):
        return getattr(model, "estimator_", model.estimator)
    if hasattr(type(model), "__skrel_wrapped__"):
        return None if until and hasattr(model, until) else model.__skrel_wrapped__()
    # Searches have no public base class, and other libraries bring their own.
    if all(hasattr(model, name) for name in ("estimator", "refit", "cv")):
        if not hasattr(model, "best_estimator_"):
            raise ValueError("The search has no best_estimator_. Fit it first, with refit on.")
        return model.best_estimator_
    return None
