"""All that one package may ask of another's estimators, beyond their public methods."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrel._core.typing import Bools, Floats, TableLike
from skrel._panel._panel import Panel
from skrel._panel._schema import Schema


def schema_of(model: Any) -> Schema:
    """How a fitted skrel estimator reads tables."""
    check_is_fitted(model)
    return model._schema


@runtime_checkable
class LifeModel(Protocol):
    """An estimator of remaining life, with a row of results for each row of ``X``."""

    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats: ...

    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats: ...

    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats: ...


@runtime_checkable
class UncertainLifeModel(LifeModel, Protocol):
    """One that can say how wrong its own fit may be."""

    def __skrel_survival_draws__(
        self, X: TableLike, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Survival under ``n_draws`` models that the training data make plausible.

        Each is of shape (n_units, len(times)), at the units' latest rows in ascending order of
        id. For a model without units, each row of ``X`` is one.
        """


class Stream(Protocol):
    """Lets FleetMonitor feed an estimator a few rows at a time.

    A stream keeps nothing about units: all of that is in a fixed-size row of numbers per unit,
    which the monitor owns and saves. The layout of that row is part of the saved format.

    One that checks its readings also has ``advance_with_status``, with the same arguments. That
    returns the same array and, in place of a warning, the columns of ``diagnose`` in a dict.
    """

    #: The memory of a unit before its first row.
    initial_memory: Floats

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        """Mean life, then its quantile at each level, for the panel's sorted rows.

        ``memory`` has a row per unit of the panel and is updated in place; the monitor discards
        it if this raises. ``previous`` is as in ``Panel.gaps``.
        """


class OptionalHooks(Protocol):
    """Short cuts that an estimator may offer. Each caller has a way to do without."""

    #: True if it reads no histories, so that a unit may be split across Dask partitions.
    __skrel_row_by_row__: bool

    def __skrel_latest__(self, X: TableLike) -> Any:
        """One pass over the histories that answers for each unit's latest row, in order of id.

        The result has ``mean()``, ``quantiles(levels)``, ``survival(times)``,
        ``survival_draws(times, n_draws, rng)`` and ``status()``.
        """

    def __skrel_held_out__(self, X: TableLike, y: Any) -> LifeModel | None:
        """For its training table, a model that answers each unit from fits that never saw it."""

    def __skrel_outcomes__(self, X: TableLike, y: Any) -> tuple[Floats, Bools]:
        """By row, the time until its unit was last seen and whether it failed, if y is no life."""

    def __skrel_rule__(self) -> Any:
        """A policy's rule, for a monitor: its ``horizon``, and ``actions(risk)``."""

    def __skrel_scale__(self, panel: Panel) -> Floats:
        """A scaler's result for a panel that another estimator has read."""

    def __skrel_wrapped__(self) -> Any:
        """A meta-estimator's fitted model."""


@runtime_checkable
class Streamable(Protocol):
    def __skrel_stream__(self, levels: Floats, times: Floats = ...) -> Stream:
        """``times``, which only a policy gives, add the chance of outlasting each."""


@dataclass
class StepStream:
    """Like ``Stream``, for a transformer: ``advance`` returns what ``transform`` would."""

    initial_memory: Floats
    advance: Callable[[Panel, Floats, Floats | None], TableLike]


@runtime_checkable
class StreamableStep(Protocol):
    def __skrel_step__(self) -> StepStream: ...
