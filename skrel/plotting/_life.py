"""Displays of predicted remaining life."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.routing import final_step
from skrel._core.typing import TableLike
from skrel._life_methods import life_cap, predict_rul
from skrel._panel import read_life, schema_of, scored_rows
from skrel.plotting._base import Display, draw_band


class LifeDisplay(Display):
    """One unit's remaining life against time, with its interval.

    Parameters
    ----------
    time, life : array of shape (n_rows,)
        The time of each row, and the mean life there.
    interval : array of shape (n_rows, 2)
        Lower and upper bounds.
    truth : array of shape (n_rows,), default=None
        The true life.
    coverage : float, default=None
        Of the interval, for the legend.
    unit : id, default=None
        For the title.
    time_label : str, default="Time"
        Of the axis of time.
    cap : float, default=inf
        The level at which lives were capped, for the legend.

    Attributes
    ----------
    line_, band_ : matplotlib artists
        The mean life and its interval.
    ax_ : matplotlib Axes
        What was drawn on.
    figure_ : matplotlib Figure
        The figure that holds it.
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
        cap: float = np.inf,
    ) -> None:
        self.time, self.life, self.interval, self.truth = time, life, interval, truth
        self.coverage, self.unit, self.time_label, self.cap = coverage, unit, time_label, cap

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
        """Plot the life that a model predicts for one unit.

        Parameters
        ----------
        estimator : fitted estimator
            A skrel estimator of life, or a wrapper around one.
        X : table of shape (n_rows, n_columns)
            Whole histories.
        y : array of shape (n_rows,), default=None
            The true life, to draw beside it.
        unit : id, default=None
            By default the first.
        coverage : float, default=0.9
            Of the intervals.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        LifeDisplay
            The display, drawn.
        """
        model, X = final_step(estimator, X, "predict_interval")
        panel = schema_of(model).read(X)
        unit, rows = panel.rows_of(unit)
        time, time_label = panel.time_axis(rows)
        cap = life_cap(model)
        return cls(
            time,
            predict_rul(model, X)[rows],
            model.predict_interval(X, coverage)[rows],
            truth=None if y is None else np.minimum(read_life(panel, y)[rows], cap),
            coverage=coverage,
            unit=unit,
            time_label=time_label,
            cap=cap,
        ).plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.
        **line_style : dict
            For the line of the mean life.

        Returns
        -------
        LifeDisplay
            This display.
        """
        ax, style = self._axes(ax), {"label": "Predicted"} | line_style
        lower, upper = np.transpose(self.interval)
        self.line_, self.band_ = draw_band(
            ax, self.time, self.life, lower, upper, coverage=self.coverage, **style
        )
        if self.truth is not None:
            ax.plot(self.time, self.truth, "k--", linewidth=1, label=_capped("True", self.cap))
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
        The true and the predicted life.
    interval : array of shape (n_rows, 2), default=None
        Lower and upper bounds.
    cap : float, default=inf
        The level at which lives were capped, for the label.

    Attributes
    ----------
    scatter_ : matplotlib artist
        The points.
    ax_ : matplotlib Axes
        What was drawn on.
    figure_ : matplotlib Figure
        The figure that holds it.
    """

    def __init__(
        self,
        truth: ArrayLike,
        life: ArrayLike,
        interval: ArrayLike | None = None,
        *,
        cap: float = np.inf,
    ) -> None:
        self.truth, self.life, self.interval, self.cap = truth, life, interval, cap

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
        """Plot a model's predictions against the truth.

        Parameters
        ----------
        estimator : fitted estimator
            A skrel estimator of life, or a wrapper around one.
        X : table of shape (n_rows, n_columns)
            Whole histories.
        y : array of shape (n_rows,), default=None
            The true life, as in ``RULRegressor.fit``. Running units are left out.
        rows : {"all", "last"}, default="all"
            Which of each unit's rows to use. The last ones are drawn with their intervals.
        coverage : float, default=0.9
            Of the intervals.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        LifeErrorDisplay
            The display, drawn.
        """
        model, X = final_step(estimator, X, "predict_interval")
        shown, truth = scored_rows(model, X, y, rows)
        interval = model.predict_interval(X, coverage)[shown] if rows == "last" else None
        return cls(truth, predict_rul(model, X)[shown], interval, cap=life_cap(model)).plot(ax)

    def plot(self, ax: Any = None, **marker_style: Any) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.
        **marker_style : dict
            For the points.

        Returns
        -------
        LifeErrorDisplay
            This display.
        """
        ax = self._axes(ax)
        if self.interval is not None:
            ax.vlines(self.truth, *np.transpose(self.interval), alpha=0.25, linewidth=1)
        style = {"s": 12, "alpha": min(1, 30 / np.sqrt(np.size(self.truth))), "linewidths": 0}
        self.scatter_ = ax.scatter(self.truth, self.life, **style | marker_style)
        ax.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
        ax.set(xlabel=_capped("True remaining life", self.cap), ylabel="Predicted remaining life")
        ax.set_title("Predicted against true life")
        return self


class IntervalCalibrationDisplay(Display):
    """How often intervals hold the true life, against how often they should.

    Parameters
    ----------
    nominal : array of shape (n_levels,)
        The coverages that were asked for.
    observed : mapping from label to array of shape (n_levels,)
        The coverages reached in each group of rows.

    Attributes
    ----------
    lines_ : list of matplotlib artists
        One for each group.
    ax_ : matplotlib Axes
        What was drawn on.
    figure_ : matplotlib Figure
        The figure that holds it.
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
        """Plot all rows together, and the halves predicted nearer to and further from failure.

        Parameters
        ----------
        estimator : fitted estimator
            A skrel estimator of life, or a wrapper around one.
        X : table of shape (n_rows, n_columns)
            Whole histories.
        y : array of shape (n_rows,), default=None
            The true life, as in ``RULRegressor.fit``. Running units are left out.
        rows : {"all", "last"}, default="all"
            Which of each unit's rows to use.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        IntervalCalibrationDisplay
            The display, drawn.
        """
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
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        IntervalCalibrationDisplay
            This display.
        """
        ax = self._axes(ax)
        self.lines_ = [
            ax.plot(self.nominal, shares, marker=".", label=label)[0]
            for label, shares in self.observed.items()
        ]
        ax.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
        ax.set(xlabel="Nominal coverage", ylabel="Observed coverage", xlim=(0, 1), ylim=(0, 1.01))
        ax.set_title("Calibration of the intervals")
        ax.legend()
        return self


def life_label(model: Any, words: str) -> str:
    """Words for an axis of life, with its unit and its cap."""
    return _capped(words + life_unit(model), life_cap(model))


def life_unit(model: Any) -> str:
    """Words in brackets for the step of a dated model. Numbers come in the user's own unit."""
    clock = schema_of(model).life_clock
    if clock.unit != "tick":
        return (
            f" ({clock.unit}s)" if clock.size == 1 else f" (steps of {clock.size:g} {clock.unit}s)"
        )
    return "" if clock.kind == "number" else f" (steps of {clock.step})"


def _capped(words: str, cap: float) -> str:
    return words if np.isinf(cap) else f"{words}, capped at {cap:g}"
