"""Displays of a gamma-level model's curves through time."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_option
from skrel._core.routing import final_step, unwrap
from skrel._core.typing import Array, TableLike
from skrel._panel import schema_of
from skrel.plotting._base import Display, draw_band


def last_step(estimator: Any, X: TableLike, method: str) -> tuple[Any, TableLike]:
    """``final_step`` for an ``X`` that may be None."""
    return final_step(unwrap(estimator)[-1] if X is None else estimator, X, method)


def unit_arrays(
    model: Any, X: TableLike, y: Any, unit: Hashable
) -> tuple[Any, Array, Array, Array]:
    """A unit's id, and its rows, times and y in order of time."""
    series = model.unit_series(X, y, unit=unit)
    rows, time, values = (series[name].to_numpy() for name in ("row", "time", "y"))
    return series["unit"].tolist()[0], rows, time, values


def time_label(model: Any) -> str:
    return "Step" if model.time_col is None else str(model.time_col)


class _BandDisplay(Display):
    """A curve with its band, over the observations."""

    _y_label = "y"
    _drawstyle = "default"

    def __init__(
        self,
        time: ArrayLike,
        centre: ArrayLike,
        interval: ArrayLike,
        *,
        observed: tuple[ArrayLike, ArrayLike] | None = None,
        coverage: float | None = None,
        unit: Hashable = None,
        label: str = "Estimate",
        time_label: str = "Time",
    ) -> None:
        self.time, self.centre, self.interval, self.observed = time, centre, interval, observed
        self.coverage, self.unit, self.label, self.time_label = coverage, unit, label, time_label

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the curve, its band and the observations.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.
        **line_style : dict
            Passed to matplotlib for the curve.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        ax = self._axes(ax)
        style = {"label": self.label, "drawstyle": self._drawstyle} | line_style
        lower, upper = np.transpose(self.interval)
        if self.observed is not None:
            ax.plot(*self.observed, ".", color="0.45", markersize=3, label="Observed")
        self.line_, self.band_ = draw_band(
            ax, self.time, self.centre, lower, upper, coverage=self.coverage, **style
        )
        if self.observed is not None:
            # Under a vague prior the first rows' bands would flatten everything else.
            typical = np.r_[self.observed[1], np.median(lower), np.median(upper)]
            low, high = np.nanmin(typical), np.nanmax(typical)
            if np.max(upper) > high + 2 * (high - low) > high:
                ax.set_ylim(low - 0.05 * (high - low), high + 0.5 * (high - low))
        ax.set(xlabel=self.time_label, ylabel=self._y_label)
        if self.unit is not None:
            ax.set_title(f"Unit {self.unit}")
        ax.legend()
        return self


class SeriesDisplay(_BandDisplay):
    """One unit's series, with the filtered or smoothed mean of y and a band for that mean.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        The horizontal axis.
    centre : array-like of shape (n_rows,)
        The curve.
    interval : array-like of shape (n_rows, 2)
        The lower and upper edges of its band.
    observed : pair of array-like, default=None
        Times and values to draw as points.
    coverage : float, default=None
        That of the band, for the legend.
    unit : id, default=None
        The unit, for the title.
    label : str, default="Estimate"
        The curve's name in the legend.
    time_label : str, default="Time"
        The label of the horizontal axis.
    """

    _quantity = "mean"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        kind: str = "smoothed",
        unit: Hashable = None,
        coverage: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot one unit's posterior median through time.

        Parameters
        ----------
        estimator : NGSSRegressor, Pipeline or search
            A fitted model.
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        kind : {"smoothed", "filtered", "one_step"}, default="smoothed"
            Whether each point is given all rows, those up to it, or those before it.
        unit : id, default=None
            The unit to draw; by default the first.
        coverage : float, default=0.95
            That of the band.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        check_option(kind, "kind", ("smoothed", "filtered", "one_step"))
        model, X = last_step(estimator, X, "one_step")
        unit, rows, time, values = unit_arrays(model, X, y, unit)
        asked = {"of": cls._quantity, "coverage": coverage}
        if kind == "smoothed":
            curve = model.smooth(X, y, **asked).iloc[rows]
        else:
            curve = model.filter(X, y, one_step=kind == "one_step", **asked).iloc[rows]
        if cls._quantity == "volatility":
            values = np.abs(values - model.smooth(X, y, of="mean")["median"].to_numpy()[rows])
        return cls(
            time,
            curve["median"].to_numpy(),
            curve[["lower", "upper"]].to_numpy(),
            observed=(time, values),
            coverage=coverage,
            unit=unit,
            label=f"{kind.capitalize().replace('_', '-')} {cls._quantity}",
            time_label=time_label(model),
        ).plot(ax)


class VolatilityDisplay(SeriesDisplay):
    """The standard deviation of y through time, over the distances of y from its mean.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        The horizontal axis.
    centre : array-like of shape (n_rows,)
        The curve.
    interval : array-like of shape (n_rows, 2)
        The lower and upper edges of its band.
    observed : pair of array-like, default=None
        Times and values to draw as points.
    coverage : float, default=None
        That of the band, for the legend.
    unit : id, default=None
        The unit, for the title.
    label : str, default="Estimate"
        The curve's name in the legend.
    time_label : str, default="Time"
        The label of the horizontal axis.
    """

    _quantity = "volatility"
    _y_label = "Deviation from the mean"


class ForecastDisplay(_BandDisplay):
    """One unit's series so far, and the forecast of y with its interval.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        The horizontal axis.
    centre : array-like of shape (n_rows,)
        The curve.
    interval : array-like of shape (n_rows, 2)
        The lower and upper edges of its band.
    observed : pair of array-like, default=None
        Times and values to draw as points.
    coverage : float, default=None
        That of the band, for the legend.
    unit : id, default=None
        The unit, for the title.
    label : str, default="Estimate"
        The curve's name in the legend.
    time_label : str, default="Time"
        The label of the horizontal axis.
    """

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
        """Plot one unit's forecast after its past.

        Parameters
        ----------
        estimator : NGSSRegressor, Pipeline or search
            A fitted model.
        X : table of shape (n_rows, n_columns)
            The rows to forecast.
        y : array-like of shape (n_rows,), default=None
            What came true.
        unit : id, default=None
            The unit to draw; by default the first.
        coverage : float, default=0.9
            That of the interval.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        model, X = final_step(estimator, X, "one_step")
        panel = schema_of(model).read(X)
        unit, rows = panel.rows_of(unit)
        time, points = panel.time_axis(rows)[0], []
        if unit in model.units_:
            points.append(unit_arrays(model, None, None, unit)[2:])
            if model.time_col is None:
                time = time + len(points[0][0])
        if y is not None:
            points.append((time, np.asarray(y, dtype=np.float64)[rows]))
        seen = [np.concatenate(part) for part in zip(*points, strict=True)]
        return cls(
            time,
            model.predict(X)[rows],
            model.predict_interval(X, coverage)[rows],
            observed=(seen[0], seen[1]) if seen else None,
            coverage=coverage,
            unit=unit,
            label="Forecast",
            time_label=time_label(model),
        ).plot(ax)


class StepHazardDisplay(_BandDisplay):
    """The smoothed hazard of a ``PiecewiseExponentialHazard``, with its band.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        The horizontal axis.
    centre : array-like of shape (n_rows,)
        The curve.
    interval : array-like of shape (n_rows, 2)
        The lower and upper edges of its band.
    observed : pair of array-like, default=None
        Times and values to draw as points.
    coverage : float, default=None
        That of the band, for the legend.
    unit : id, default=None
        The unit, for the title.
    label : str, default="Estimate"
        The curve's name in the legend.
    time_label : str, default="Time"
        The label of the horizontal axis.
    """

    _y_label = "Hazard"
    _drawstyle = "steps-pre"

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: TableLike = None, *, coverage: float = 0.95, ax: Any = None
    ) -> Self:
        """Plot one subject's hazard against age.

        Parameters
        ----------
        estimator : PiecewiseExponentialHazard, Pipeline or search
            A fitted model.
        X : table of shape (1, n_features), default=None
            The subject; by default the mean of the training rows.
        coverage : float, default=0.95
            That of the band.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        model, X = last_step(estimator, X, "hazard_curve")
        curve = model.hazard_curve(X=X, coverage=coverage)
        band, mean = curve[["lower", "upper"]].to_numpy(), curve["estimate"].to_numpy()
        ages = curve.index.to_numpy()
        display = cls(ages, mean, band, coverage=coverage, label="Smoothed", time_label="Age")
        display.plot(ax)
        # Infant mortality has no bound at age 0, and its first slivers would flatten the rest.
        visible = band[1:, 1][np.diff(ages) > ages[-1] / 500]
        if visible.size and band[:, 1].max() > 2 * visible.max() > 0:
            display.ax_.set_ylim(0, 1.2 * visible.max())
        return display
