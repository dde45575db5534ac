"""Displays of a whole fleet: who is nearest to failure, and how many will fail."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrel._core.checks import check_integer
from skrel._core.routing import final_step, unwrap
from skrel._core.typing import TableLike
from skrel._life_methods import predict_rul
from skrel._panel import schema_of
from skrel.maintenance import forecast_failures
from skrel.plotting._base import Display, draw_band
from skrel.plotting._life import life_label, life_unit

_ACTIONS = {"replace": ("Replace now", "C3"), "keep": ("Keep", "C0")}


class FleetDisplay(Display):
    """The fleet at a glance: units ranked by urgency, each with its life and interval.

    Parameters
    ----------
    plan : DataFrame of shape (n_units, n_columns)
        Indexed by unit, most urgent first, as from ``ReplacementPolicy.plan``. It needs ``rul``,
        ``lower`` and ``upper``; ``action`` and ``status`` are shown if it has them.
    n_units : int, default=30
        The most units to show.
    coverage : float, default=None
        Of the intervals, for the title.
    label : str, default="Remaining life"
        Of the axis of life.

    Attributes
    ----------
    ax_ : matplotlib Axes
        What was drawn on.
    figure_ : matplotlib Figure
        The figure that holds it.
    """

    def __init__(
        self,
        plan: pd.DataFrame,
        *,
        n_units: int = 30,
        coverage: float | None = None,
        label: str = "Remaining life",
    ) -> None:
        self.plan, self.n_units, self.coverage, self.label = plan, n_units, coverage, label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike,
        *,
        n_units: int = 30,
        coverage: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Plot the units in service, as of their latest rows.

        Parameters
        ----------
        estimator : fitted estimator
            A policy ranks units by risk and marks those to replace. A model of life alone ranks
            them by the lower end of their interval.
        X : table of shape (n_rows, n_columns)
            The whole history of each unit in service.
        n_units : int, default=30
            The most units to show.
        coverage : float, default=0.9
            Of the intervals.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        FleetDisplay
            The display, drawn.
        """
        if hasattr(unwrap(estimator, "plan")[-1], "plan"):
            policy, X = final_step(estimator, X, "plan")
            plan = policy.plan(X, coverage)
        else:
            model, X = final_step(estimator, X, "predict_interval")
            panel = schema_of(model).read(X)
            life = np.column_stack([predict_rul(model, X), model.predict_interval(X, coverage)])
            plan = pd.DataFrame(
                life[panel.order[panel.last_rows]], panel.units, ["rul", "lower", "upper"]
            ).sort_values(["lower", "rul"])
        label = life_label(unwrap(estimator)[-1], "Remaining life")
        return cls(plan, n_units=n_units, coverage=coverage, label=label).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.

        Returns
        -------
        FleetDisplay
            This display.
        """
        shown = self.plan.head(check_integer(self.n_units, "n_units", 1))
        ax, rank = self._axes(ax), np.arange(len(shown))
        life = shown[["rul", "lower", "upper"]].to_numpy()
        edge = 1.1 * life[np.isfinite(life)].max(initial=0) or 1  # an endless life runs off it
        mean, lower, upper = life.clip(max=2 * edge).T
        actions = np.asarray(shown.get("action", np.full(len(shown), "keep")))
        for action, (label, color) in _ACTIONS.items():
            if (rows := actions == action).any():
                ax.hlines(rank[rows], lower[rows], upper[rows], color, linewidth=3, alpha=0.35)
                label = label if "action" in shown else "Mean life"
                ax.plot(mean[rows], rank[rows], "o", color=color, markersize=5, label=label)
        if "status" in shown and (rows := ~shown["status"].isin(["ok", "unchecked"])).any():
            ax.plot(mean[rows], rank[rows], "kx", markersize=9, label="Readings in doubt")
        ax.set_yticks(rank, [str(unit) for unit in shown.index], fontsize="small")
        title = f"The {len(shown)} most urgent of {len(self.plan):,} units"
        title = title if len(shown) < len(self.plan) else "Units by urgency"
        if self.coverage is not None:
            title += f", with {100 * self.coverage:g}% intervals"
        ax.set(title=title, xlabel=self.label, xlim=(0, edge), ylim=(len(shown) - 0.3, -0.7))
        ax.legend(loc="upper right")
        return self


class FailureForecastDisplay(Display):
    """The count of failures against the time ahead, with its band.

    Parameters
    ----------
    forecast : DataFrame of shape (n_times, n_columns)
        As from :func:`~skrel.maintenance.forecast_failures`.
    coverage : float, default=None
        Of the band, for the legend.
    label : str, default="Time ahead"
        Of the axis of time. Timedeltas are drawn in days.

    Attributes
    ----------
    line_, band_ : matplotlib artists
        The expected count and its interval.
    ax_ : matplotlib Axes
        What was drawn on.
    figure_ : matplotlib Figure
        The figure that holds it.
    """

    def __init__(
        self, forecast: pd.DataFrame, *, coverage: float | None = None, label: str = "Time ahead"
    ) -> None:
        self.forecast, self.coverage, self.label = forecast, coverage, label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike,
        times: ArrayLike,
        *,
        coverage: float = 0.9,
        ax: Any = None,
        **params: Any,
    ) -> Self:
        """Forecast the failures of the units in service, and plot them.

        Parameters
        ----------
        estimator : fitted estimator
            A skrel estimator of life, or a wrapper around one.
        X : table of shape (n_rows, n_columns)
            The whole history of each unit in service.
        times : array of shape (n_times,)
            The horizons.
        coverage : float, default=0.9
            Of the band.
        ax : matplotlib Axes, default=None
            By default, those of a new figure.
        **params : dict
            For :func:`~skrel.maintenance.forecast_failures`, such as ``renew``.

        Returns
        -------
        FailureForecastDisplay
            The display, drawn.
        """
        forecast = forecast_failures(estimator, X, times, coverage=coverage, **params)
        model = unwrap(estimator)[-1]
        forecast.index = schema_of(model).horizons(times)
        return cls(forecast, coverage=coverage, label=f"Time ahead{life_unit(model)}").plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            By default, those of a new figure.
        **line_style : dict
            For the line of the expected count.

        Returns
        -------
        FailureForecastDisplay
            This display.
        """
        ax, forecast, label = self._axes(ax), self.forecast.sort_index(), self.label
        times = forecast.index
        if isinstance(times, pd.TimedeltaIndex):
            times, label = times / pd.Timedelta(days=1), f"{label} (days)"
        counts = (forecast[name] for name in ("expected", "lower", "upper"))
        style = {"label": "Expected"} | line_style
        self.line_, self.band_ = draw_band(ax, times, *counts, coverage=self.coverage, **style)
        if "spares" in forecast:
            ax.plot(times, forecast["spares"], "k:", label="Spares to hold")
        ax.set(title="Failures if no unit is replaced first", xlabel=label, ylim=(0, None))
        ax.set_ylabel("Failures in all")
        ax.yaxis.get_major_locator().set_params(integer=True)
        ax.legend(loc="upper left")
        return self
