"""Reaches the life methods through Pipelines, searches and policies, which do not forward them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import make_pipeline

from skrel._core.routing import final_step, unwrap
from skrel._core.typing import Array, Bools, Floats, TableLike
from skrel._panel import over_partitions, schema_of


@dataclass(frozen=True)
class RiskRule:
    """What a policy's ``__skrel_rule__`` returns: replace once failure is likely enough."""

    horizon: float
    threshold: float

    def replaces(self, risk: Floats) -> Bools:
        return risk > self.threshold

    def actions(self, risk: Floats) -> Array:
        return np.where(self.replaces(risk), "replace", "keep").astype(object)


def read_horizons(estimator: Any, times: Any, name: str) -> Floats:
    """Times ahead in the unit of life, about which a fitted estimator has something to say."""
    horizons, cap = schema_of(estimator).horizons(times, name), life_cap(estimator)
    if (horizons < 0).any():
        raise ValueError(f"{name} must not be negative; got {horizons.min():g}.")
    if horizons.max() >= cap:
        raise ValueError(
            f"{name} reaches {horizons.max():g}, but the model caps life at {cap:g} and would "
            "have every unit fail by then. Look less far ahead, or fit without max_rul and on "
            "labels that are not capped."
        )
    return horizons


def life_cap(estimator: Any) -> float:
    return getattr(estimator, "max_rul_", np.inf)


def unchecked_status(n_rows: int) -> dict[str, Array]:
    """The columns of ``diagnose`` for a model without it, which cannot claim that all is "ok"."""
    return {"status": np.full(n_rows, "unchecked", object), "sensor": np.full(n_rows, None)}


@over_partitions
def predict_quantiles(model: Any, X: TableLike, quantiles: ArrayLike, **params: Any) -> Floats:
    """Predict quantiles of remaining life, through any wrapper.

    Parameters
    ----------
    model : fitted estimator
        A skrel estimator of life, or a Pipeline, search, policy or frozen estimator around one.
    X : table of shape (n_rows, n_columns)
        Each unit's whole history so far.
    quantiles : array of shape (n_quantiles,)
        Levels strictly between 0 and 1.
    **params : dict
        Passed to the estimator's method.

    Returns
    -------
    ndarray of shape (n_rows, n_quantiles)
        In the unit of a numeric time column, else in steps.
    """
    estimator, X = final_step(model, X, "predict_quantiles")
    return estimator.predict_quantiles(X, quantiles, **params)


@over_partitions
def predict_interval(model: Any, X: TableLike, coverage: float = 0.9, **params: Any) -> Floats:
    """Predict central intervals for remaining life, through any wrapper.

    Parameters
    ----------
    model : fitted estimator
        A skrel estimator of life, or a Pipeline, search, policy or frozen estimator around one.
    X : table of shape (n_rows, n_columns)
        Each unit's whole history so far.
    coverage : float, default=0.9
        The chance that the interval holds the life.
    **params : dict
        Passed to the estimator's method.

    Returns
    -------
    ndarray of shape (n_rows, 2)
        Lower and upper bounds, in the unit of a numeric time column, else in steps.
    """
    estimator, X = final_step(model, X, "predict_interval")
    return estimator.predict_interval(X, coverage, **params)


@over_partitions
def predict_survival_function(model: Any, X: TableLike, times: ArrayLike, **params: Any) -> Floats:
    """Predict the chance of outlasting each time, through any wrapper.

    Parameters
    ----------
    model : fitted estimator
        A skrel estimator of life, or a Pipeline, search, policy or frozen estimator around one.
    X : table of shape (n_rows, n_columns)
        Each unit's whole history so far.
    times : array of shape (n_times,)
        Counted from each row, in the unit of life. A dated model also takes Timedeltas.
    **params : dict
        Passed to the estimator's method.

    Returns
    -------
    ndarray of shape (n_rows, n_times)
        P(remaining life > time).
    """
    estimator, X = final_step(model, X, "predict_survival_function")
    return estimator.predict_survival_function(X, times, **params)


@over_partitions
def predict_rul(model: Any, X: TableLike, **params: Any) -> Floats:
    """Predict the mean remaining life, also from a model whose ``predict`` is states or classes.

    Parameters
    ----------
    model : fitted estimator
        A skrel estimator of life or any regressor, or a Pipeline, search, policy or frozen
        estimator around one.
    X : table of shape (n_rows, n_columns)
        Each unit's whole history so far.
    **params : dict
        Passed to the estimator's method.

    Returns
    -------
    ndarray of shape (n_rows,)
        In the unit of a numeric time column, else in steps.
    """
    *transformers, last = unwrap(model)
    gives_labels = any(hasattr(last, name) for name in ("classes_", "predict_proba", "fit_predict"))
    method = "predict_rul" if gives_labels or hasattr(last, "predict_rul") else "predict"
    # Opened up first, since a policy has a predict of its own.
    estimator, X = final_step(make_pipeline(*transformers, last), X, method)
    return getattr(estimator, method)(X, **params)
