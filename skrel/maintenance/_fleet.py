"""What a fitted model says of the units in service, at their latest rows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from skrel._core.reading_warning import ReadingWarning
from skrel._core.routing import final_step, unwrap
from skrel._core.typing import Array, Bools, Floats, Ints, TableLike
from skrel._core.warning import warn
from skrel._life_methods import predict_rul, unchecked_status
from skrel._panel import Panel, Partitions, UncertainLifeModel, is_partitioned, schema_of
from skrel.maintenance._fitting import has_histories

#: A unit that has missed this many of the usual rows has probably left service.
STALE_GAPS = 10


class Fleet:
    """Each answer has a row per unit, in ascending order of id."""

    def __init__(self, model: Any, X: TableLike, **params: Any) -> None:
        self.estimator, X = final_step(model, X, "predict_survival_function")
        self.panel = panel = schema_of(self.estimator).read(X)
        if has_histories(self.estimator):
            rows = panel.order[panel.last_rows]
            self._kept = ~flag_at(self.estimator, "event_col", panel, rows)
        else:
            rows = np.arange(panel.table.n_rows)
            self._kept = np.ones(len(rows), dtype=bool)
        if not self._kept.any():
            raise ValueError("event_col says that every unit of X has failed; none is in service.")
        #: The units' latest rows in the caller's table.
        self.rows = rows[self._kept]
        if hasattr(self.estimator, "__skrel_latest__"):
            self._latest = self.estimator.__skrel_latest__(X, **params)
        else:
            self._latest = _ThroughPublicMethods(self.estimator, X, rows, params)

    @property
    def units(self) -> Array:
        return self.panel.units[self._kept]

    def mean(self) -> Floats:
        return self._latest.mean()[self._kept]

    def quantiles(self, levels: Floats) -> Floats:
        return self._latest.quantiles(levels)[self._kept]

    def survival(self, times: Floats) -> Floats:
        return self._latest.survival(times)[self._kept]

    def survival_draws(self, times: Floats, n_draws: int, seed: int) -> Iterator[Floats]:
        """Under plausible models, which the seed alone picks; or once, if the model has none."""
        if not isinstance(self.estimator, UncertainLifeModel):
            return iter([self.survival(times)])
        draws = self._latest.survival_draws(times, n_draws, np.random.default_rng(seed))
        return draws if self._kept.all() else (draw[self._kept] for draw in draws)

    def status(self) -> dict[str, Array]:
        return {name: column[self._kept] for name, column in self._latest.status().items()}

    def warn_of_bad_readings(self) -> None:
        status = self.status()
        doubted = np.flatnonzero((status["status"] != "ok") & (status["status"] != "unchecked"))
        if doubted.size:
            kind, sensor = status["status"][doubted[0]], status["sensor"][doubted[0]]
            warn(
                f"The latest readings of {doubted.size} unit(s) cannot all be trusted, such as "
                f"those of unit {self.units[doubted[0]]!r} ({kind}, sensor {sensor!r}). The "
                "forecast rests on what can be; see diagnose(X).",
                ReadingWarning,
            )

    def warn_of_stale_units(self, horizon: float) -> None:
        """Only dates show that a unit stopped reporting; numbers may be ages."""
        panel = self.panel
        if "datetime" not in panel.clock.kind or not has_histories(self.estimator):
            return
        last = panel.stamps[panel.last_rows][self._kept]
        lag = panel.clock.steps_between(
            last, np.broadcast_to(last[last[:, 0].argmax()], last.shape)
        )
        if lag.max() > horizon:
            stale = lag > max(horizon, STALE_GAPS * np.median(panel.gaps()))
            if stale.any():
                warn(
                    f"{stale.sum()} unit(s), such as {self.units[lag.argmax()]!r}, were last read "
                    "long before the newest row of X. Every unit counts as in service, as it was "
                    "at its last row, so leave out the lives that have ended."
                )


class _ThroughPublicMethods:
    """Stands in for ``__skrel_latest__``, with a pass over the histories for each question."""

    def __init__(self, estimator: Any, X: TableLike, rows: Ints, params: dict[str, Any]) -> None:
        self.estimator, self.X, self.rows, self.params = estimator, X, rows, params

    def mean(self) -> Floats:
        return predict_rul(self.estimator, self.X, **self.params)[self.rows]

    def quantiles(self, levels: Floats) -> Floats:
        return self.estimator.predict_quantiles(self.X, levels, **self.params)[self.rows]

    def survival(self, times: Floats) -> Floats:
        return self.estimator.predict_survival_function(self.X, times, **self.params)[self.rows]

    def survival_draws(
        self, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        return self.estimator.__skrel_survival_draws__(self.X, times, n_draws, rng, **self.params)

    def status(self) -> dict[str, Array]:
        return unchecked_status(len(self.rows))


def map_fleet(work: Callable[[Any, TableLike], Any], model: Any, X: TableLike) -> list[Any]:
    """``work(model, table)`` for a local table, or for each partition of a Dask frame."""
    if not is_partitioned(X):
        return [work(model, X)]
    estimator = unwrap(model)[-1]
    parts = Partitions(
        X, getattr(estimator, "unit_col", None), whole_units=has_histories(estimator)
    )
    return parts.compute(parts.map(partial(work, model)))


def flag_at(estimator: Any, parameter: str, panel: Panel, rows: Ints) -> Bools:
    """A true-or-false column at some of the caller's rows; false if there is no such column."""
    position = panel.table.find(getattr(estimator, parameter, None))
    return np.zeros(len(rows), bool) if position is None else panel.table.flags(position)[rows]


def first_ages(estimator: Any, panel: Panel) -> Floats:
    """Each unit's age at its first row: one step, or less where time starts from 0."""
    if hasattr(estimator, "__skrel_outcomes__"):  # such rows open a period, and readings close one
        return np.zeros(len(panel.units))
    step, first = panel.clock.life_per_step, panel.stamps[panel.offsets[:-1], 0]
    is_age = (panel.clock.kind == "number") & (first >= 0) & (first < step)
    return np.where(is_age & (panel.time_position is not None), first, step)
