"""Fits any model of life, and predicts units that it has not seen."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skrel._core.checks import check_integer
from skrel._core.routing import final_step
from skrel._core.typing import Bools, Floats, Ints, TableLike
from skrel._core.warning import silenced, warn
from skrel._panel import LifeModel, Panel, Schema, Streamable, Table, follow_up_of_lives

DEFAULT_FOLDS = 5


def life_estimator(model: Any) -> tuple[Any, str | None]:
    """The estimator of life inside a model that need not be fitted.

    Also the prefix under which ``fit`` passes arguments on to it, or None if it does not.
    """
    if isinstance(model, LifeModel) and not isinstance(model, FrozenEstimator):
        return model, ""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        estimator, prefix = life_estimator(last)
        return estimator, None if prefix is None else f"{name}__{prefix}"
    if not hasattr(model, "estimator"):
        raise TypeError(
            f"{type(model).__name__} has no predict_survival_function. The model, or the last "
            "step of its Pipeline, must be a skrel estimator of life, such as RULRegressor."
        )
    estimator, prefix = life_estimator(model.estimator)
    passes_on = not isinstance(model, FrozenEstimator) and not hasattr(model, "__skrel_rule__")
    return estimator, prefix if passes_on else None


def has_histories(estimator: Any) -> bool:
    """Without a unit column, X is one history to some models, and a unit a row to the others."""
    return getattr(estimator, "unit_col", None) is not None or isinstance(estimator, Streamable)


def require_histories(estimator: Any, caller: str) -> None:
    if not has_histories(estimator):
        raise ValueError(
            f"{caller} follows units through time, but this {type(estimator).__name__} takes each "
            "row for a unit of its own. Use a model with unit_col and time_col; RULRegressor "
            "needs no sensors, and takes fixed facts in static_cols."
        )


def read_ids(estimator: Any, X: TableLike) -> Panel:
    """The units and times of a table, as the estimator will read them once it is fitted."""
    roles: dict[str, Any] = {
        name: getattr(estimator, name, None) for name in ("unit_col", "time_col", "time_step")
    }
    return Schema(type(estimator).__name__, ids_only=True, **roles).learn(X)


def fit_copy(model: Any, X: TableLike, y: Any) -> Any:
    """A fitted clone. A hidden model ignores ``y``, so it is told which units are running."""
    estimator, prefix = life_estimator(model)
    params = {}
    if (
        y is not None
        and prefix is not None
        and has_fit_parameter(estimator, "end")
        and estimator.event_col is None
    ):
        panel = read_ids(estimator, X)
        failed = follow_up_of_lives(estimator, panel, y)[1][panel.order[panel.last_rows]]
        if not failed.all():
            ends = np.where(failed, "failed", "alive").tolist()
            params[f"{prefix}end"] = dict(zip(panel.units, ends, strict=True))
    return clone(model).fit(X, y, **params)


def take_labels(y: Any, rows: Ints) -> Any:
    return None if y is None else np.asarray(y)[rows]


def predict_held_out(
    model: Any,
    fitted: Any,
    X: TableLike,
    y: Any,
    folds: Iterator[tuple[Ints, Ints]],
    ask: Callable[[Any, TableLike], Floats],
    *,
    use_own_folds: bool,
) -> Floats:
    """``ask(estimator, X)`` at every row, each unit by a fit that has not seen it."""
    estimator, seen = final_step(fitted, X, "predict_survival_function")
    is_frozen = life_estimator(model)[0] is estimator
    has_own = (use_own_folds or is_frozen) and hasattr(estimator, "__skrel_held_out__")
    if has_own and (own := estimator.__skrel_held_out__(seen, y)) is not None:
        return ask(own, seen)
    if is_frozen:
        return ask(estimator, seen)
    table, rows, answers, model = Table(X), [], [], _with_fixed_origin(model, X)
    for train, test in folds:
        with silenced():  # the fit on all units has said what there is to say
            part = fit_copy(model, table.take(train), take_labels(y, train))
            answers.append(ask(*final_step(part, table.take(test), "predict_survival_function")))
        rows.append(test)
    if not np.array_equal(np.sort(order := np.concatenate(rows)), np.arange(table.n_rows)):
        raise ValueError("cv must put every row in exactly one test fold, as UnitKFold does.")
    return np.concatenate(answers)[np.argsort(order)]


def _with_fixed_origin(model: Any, X: TableLike) -> Any:
    """A model with a calendar must reach back to the first rows of the units that it lacks."""
    model = clone(model)
    estimator = life_estimator(model)[0]
    if estimator.get_params().get("origin", False) is None and estimator.time_col is not None:
        panel = read_ids(estimator, X)
        earliest = int(panel.order[panel.stamps[:, 0].argmin()])
        estimator.set_params(origin=panel.table.cell(earliest, panel.time_position or 0))
    return model


def unit_folds(
    cv: Any, X: TableLike, y: Any, panel: Panel, failed: Bools
) -> Iterator[tuple[Ints, Ints]]:
    """The training and test rows of each fold. ``failed`` is by unit."""
    n_units = len(panel.units)
    unit = panel.restore(np.repeat(np.arange(n_units), panel.lengths))
    if hasattr(cv, "split"):
        for train, test in cv.split(X, y):
            if np.isin(unit[test], unit[train]).any():
                raise ValueError("cv cuts units apart. Use a number of folds, or UnitKFold.")
            yield train, test
    elif n_units == 1:
        warn(
            "X holds one unit, so none can be held out, and the policy is learned on the unit "
            "that the model has seen. If X holds several, set the estimator's unit_col."
        )
        yield np.arange(len(unit)), np.arange(len(unit))
    else:
        n_folds = min(n_units, DEFAULT_FOLDS if cv is None else check_integer(cv, "cv", 2))
        # Dealt out in turn, so that each fold has its share of failures and of long lives.
        fold = (np.argsort(np.lexsort((panel.lengths, failed))) % n_folds)[unit]
        for index in range(n_folds):
            yield np.flatnonzero(fold != index), np.flatnonzero(fold == index)
