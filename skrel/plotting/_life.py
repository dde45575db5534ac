"""Displays of predicted remaining life."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.routing import final_step, predict_life
from skrel._core.typing import TableLike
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
        panel = model._schema.read(X)
        unit, rows = panel.rows_of(unit)
        time, time_label = panel.time_axis(rows)
        return cls(
            time,
            predict_life(model, X)[rows],
            model.predict_interval(X, coverage)[rows],
            truth=None if y is None else np.asarray(y, dtype=np.float64)[rows],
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
