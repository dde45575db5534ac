"""Displays of predicted remaining life."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.routing import final_step
from skrel._core.typing import TableLike
from skrel._life_methods import predict_rul
from skrel._panel import check_cap, read_target, schema_of, scored_rows
from skrel.plotting._base import Display, draw_band


class LifeDisplay(Display):
    """One unit's remaining life against time, with its interval.

    Parameters
    ----------
    time, life : array of shape (n_rows,)
    interval : array of shape (n_rows, 2)
    truth : array of shape (n_rows,), default=None
    coverage : float, default=None
    unit : id, default=None
    time_label : str, default="Time"
    """

    def __init__(
        self,
        time: ArrayLike,
        life: ArrayLike,
        interval: ArrayLike,
        *,
        truth: ArrayLike | None = None,
        coverage: float | None = None,
        unit: Hashable = None,
        time_label: str = "Time",
    ) -> None:
        self.time, self.life, self.interval, self.truth = time, life, interval, truth
        self.coverage, self.unit, self.time_label = coverage, unit, time_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike,
        y: ArrayLike | None = None,
        *,
        unit: Hashable = None,
        coverage: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Plot ``unit``, by default the first. ``y`` is the true life at each row of ``X``."""
        model, X = final_step(estimator, X, "predict_interval")
        panel = schema_of(model).read(X)
        unit, rows = panel.rows_of(unit)
        time, time_label = panel.time_axis(rows)
        cap = check_cap(getattr(model, "max_rul", None))
        return cls(
            time,
            predict_rul(model, X)[rows],
            model.predict_interval(X, coverage)[rows],
            truth=None if y is None else np.minimum(read_target(y, panel.table.n_rows)[rows], cap),
            coverage=coverage,
            unit=unit,
            time_label=time_label,
        ).plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        ax, style = self._axes(ax), {"label": "Predicted"} | line_style
        lower, upper = np.transpose(self.interval)
        self.line_, self.band_ = draw_band(
            ax, self.time, self.life, lower, upper, coverage=self.coverage, **style
        )
        if self.truth is not None:
            ax.plot(self.time, self.truth, "k--", linewidth=1, label="True")
        ax.set(xlabel=self.time_label, ylabel="Remaining life", ylim=(0, None))
        if self.unit is not None:
            ax.set_title(f"Unit {self.unit}")
        ax.legend()
        return self


class LifeErrorDisplay(Display):
    """Predicted against true remaining life.

    Parameters
    ----------
    truth, life : array of shape (n_rows,)
    interval : array of shape (n_rows, 2), default=None
    """

    def __init__(
        self, truth: ArrayLike, life: ArrayLike, interval: ArrayLike | None = None
    ) -> None:
        self.truth, self.life, self.interval = truth, life, interval

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike,
        y: ArrayLike | None = None,
        *,
        rows: str = "all",
        coverage: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Plot all rows or, with intervals, each unit's ``"last"``. ``y`` is as in ``fit``."""
        model, X = final_step(estimator, X, "predict_interval")
        shown, truth = scored_rows(model, X, y, rows)
        interval = model.predict_interval(X, coverage)[shown] if rows == "last" else None
        return cls(truth, predict_rul(model, X)[shown], interval).plot(ax)

    def plot(self, ax: Any = None, **marker_style: Any) -> Self:
        ax = self._axes(ax)
        if self.interval is not None:
            ax.vlines(self.truth, *np.transpose(self.interval), alpha=0.25, linewidth=1)
        style = {"s": 12, "alpha": min(1, 30 / np.sqrt(np.size(self.truth))), "linewidths": 0}
        self.scatter_ = ax.scatter(self.truth, self.life, **style | marker_style)
        ax.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
        ax.set(xlabel="True remaining life", ylabel="Predicted remaining life")
        return self


class IntervalCalibrationDisplay(Display):
    """How often intervals hold the true life, against how often they should.

    Parameters
    ----------
    nominal : array of shape (n_levels,)
    observed : mapping from label to array of shape (n_levels,)
    """

    def __init__(self, nominal: ArrayLike, observed: Mapping[str, ArrayLike]) -> None:
        self.nominal, self.observed = nominal, observed

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike,
        y: ArrayLike | None = None,
        *,
        rows: str = "all",
        ax: Any = None,
    ) -> Self:
        """Plot all rows together, and the halves predicted nearer to and further from failure."""
        model, X = final_step(estimator, X, "predict_quantiles")
        shown, truth = scored_rows(model, X, y, rows)
        nominal = np.append(np.arange(1, 10) / 10, [0.95, 0.99])
        bounds = model.predict_quantiles(X, np.append(1 - nominal, 1 + nominal) / 2)[shown]
        lower, upper = np.hsplit(bounds, 2)
        held = (lower <= truth[:, None]) & (truth[:, None] <= upper)
        near, far = np.array_split(np.argsort(predict_rul(model, X)[shown]), 2)
        groups = {"All": held, "Nearer to failure": held[near], "Further from failure": held[far]}
        return cls(nominal, {k: rows.mean(axis=0) for k, rows in groups.items() if len(rows)}).plot(
            ax
        )

    def plot(self, ax: Any = None) -> Self:
        ax = self._axes(ax)
        self.lines_ = [
            ax.plot(self.nominal, shares, marker=".", label=label)[0]
            for label, shares in self.observed.items()
        ]
        ax.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
        ax.set(xlabel="Nominal coverage", ylabel="Observed coverage", xlim=(0, 1), ylim=(0, 1.01))
        ax.legend()
        return self
