"""Displays that check a gamma-level model: its posterior and its residuals."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import gaussian_kde

from skrel._core.checks import check_integer, check_option
from skrel._core.routing import unwrap
from skrel._core.typing import Floats, TableLike
from skrel.plotting._base import Display, pyplot
from skrel.plotting._ngss_series import last_step, time_label, unit_arrays

MAX_PANELS = 36


class _PanelsDisplay(Display):
    def _panels(self, ax: Any, count: int) -> Any:
        if ax is None:
            columns = min(count, 3)
            rows = -(-count // columns)
            figure = pyplot().figure(figsize=(3.6 * columns, 2.8 * rows), layout="constrained")
            ax = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        axes = np.ravel(ax)
        if len(axes) != count:
            raise ValueError(f"ax must hold {count} axes, one for each panel; got {len(axes)}.")
        self.ax_, self.figure_ = axes, axes[0].figure
        return axes


class PosteriorDisplay(_PanelsDisplay):
    """Posterior marginals, contours of pairs, or traces. ``ax_`` is an array of axes.

    Parameters
    ----------
    draws : dict of arrays of shape (n_chains, n_draws)
        The posterior draws, by parameter.
    kind : {"marginal", "contour", "trace"}, default="marginal"
        Contours enclose 50%, 80% and 95% of the mass.
    """

    def __init__(self, draws: Mapping[str, Floats], *, kind: str = "marginal") -> None:
        self.draws, self.kind = draws, kind

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        kind: str = "marginal",
        parameters: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot the posterior of a model fitted by quadrature or MCMC.

        Parameters
        ----------
        estimator : NGSSRegressor, PiecewiseExponentialHazard, Pipeline or search
            A fitted model.
        kind : {"marginal", "contour", "trace"}, default="marginal"
            A panel for each parameter, or with "contour" for each pair.
        parameters : list of str, default=None
            Which to draw; by default all.
        ax : array of matplotlib Axes, default=None
            One for each panel; by default a new figure.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        posterior = getattr(unwrap(estimator)[-1], "posterior_", None)
        if posterior is None:
            raise ValueError(
                "The model has no posterior. Fit with inference='quadrature' or 'mcmc'."
            )
        names = [parameters] if isinstance(parameters, str) else parameters or posterior.names
        draws = posterior.draws
        chosen = {name: draws[check_option(name, "Each parameter", draws)] for name in names}
        return cls(chosen, kind=kind).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : array of matplotlib Axes, default=None
            One for each panel; by default a new figure.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        kind = check_option(self.kind, "kind", ("marginal", "contour", "trace"))
        panels = list(combinations(self.draws, 2 if kind == "contour" else 1))
        if not 0 < len(panels) <= MAX_PANELS:
            raise ValueError(
                f"This plot would have {len(panels)} panels; it takes 1 to {MAX_PANELS}, and a "
                "contour takes two parameters. Choose them with parameters=."
            )
        for axes, names in zip(self._panels(ax, len(panels)), panels, strict=True):
            values = self.draws[names[0]]
            axes.set_title(" and ".join(names))
            if kind == "trace":
                axes.plot(values.T, linewidth=0.4, alpha=0.8)
                axes.set(xlabel="Draw", ylabel=names[0])
            elif kind == "marginal":
                axes.hist(values.ravel(), bins=40, density=True, histtype="stepfilled", alpha=0.6)
                axes.set(xlabel=names[0], ylabel="Density")
                axes.locator_params(axis="x", nbins=5)
            else:
                _contours(axes, np.array([self.draws[name].ravel() for name in names]))
                axes.set(xlabel=names[0], ylabel=names[1])
        return self


def _contours(ax: Any, points: Floats) -> None:
    density = gaussian_kde(points[:, :: -(-points.shape[1] // 4000)])
    grid = np.array(np.meshgrid(*(np.linspace(row.min(), row.max(), 50) for row in points)))
    heights = density(grid.reshape(2, -1))
    ordered = np.sort(heights)
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), [0.05, 0.2, 0.5])]
    lines = ax.contour(*grid, heights.reshape(50, 50), levels=levels, colors="C0")
    ax.clabel(lines, fmt=dict(zip(levels, ("95%", "80%", "50%"), strict=True)), fontsize=8)


class ResidualDisplay(_PanelsDisplay):
    """One unit's residuals through time, and their autocorrelation. ``ax_`` holds two axes.

    Parameters
    ----------
    time, residuals : array-like of shape (n_rows,)
        In order of time.
    max_lag : int, default=24
        Lags count rows.
    label : str, default="Residual"
        The label of the vertical axis.
    time_label : str, default="Time"
        The label of the horizontal axis.

    Attributes
    ----------
    autocorrelation_ : ndarray
        From lag 1 on.
    """

    def __init__(
        self,
        time: ArrayLike,
        residuals: ArrayLike,
        *,
        max_lag: int = 24,
        label: str = "Residual",
        time_label: str = "Time",
    ) -> None:
        self.time, self.residuals, self.max_lag = time, residuals, max_lag
        self.label, self.time_label = label, time_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        kind: str = "quantile",
        unit: Hashable = None,
        max_lag: int = 24,
        ax: Any = None,
    ) -> Self:
        """Plot one unit's one-step residuals.

        Parameters
        ----------
        estimator : NGSSRegressor, Pipeline or search
            A fitted model.
        X, y : table and array-like of n_rows rows, default=None
            By default, the rows that the model has seen.
        kind : {"quantile", "pearson", "deviance"}, default="quantile"
            Quantile residuals are standard normal if the model is right.
        unit : id, default=None
            The unit to draw; by default the first.
        max_lag : int, default=24
            The longest lag, in rows.
        ax : array of matplotlib Axes, default=None
            Two of them; by default a new figure.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        model, X = last_step(estimator, X, "residuals")
        _, rows, time, _ = unit_arrays(model, X, y, unit)
        labels = {"label": f"{kind.capitalize()} residual", "time_label": time_label(model)}
        return cls(time, model.residuals(X, y, kind=kind)[rows], max_lag=max_lag, **labels).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the residuals and their autocorrelation.

        Parameters
        ----------
        ax : array of matplotlib Axes, default=None
            Two of them; by default a new figure.

        Returns
        -------
        display
            Drawn, with ``ax_`` and ``figure_`` set.
        """
        values = np.asarray(self.residuals, dtype=np.float64)
        seen = np.isfinite(values)
        if seen.sum() < 2:
            raise ValueError("Fewer than two residuals exist. Use kind='quantile', or more rows.")
        centred = np.where(seen, values - values[seen].mean(), 0.0)
        lags = np.arange(1, min(check_integer(self.max_lag, "max_lag", 1) + 1, len(values)))
        products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
        self.autocorrelation_ = products / (centred @ centred)
        series, bars = self._panels(ax, 2)
        series.plot(self.time, values, ".", markersize=4)
        series.set(xlabel=self.time_label, ylabel=self.label, title="Residuals")
        limit = 1.96 / np.sqrt(seen.sum())
        bars.axhspan(-limit, limit, alpha=0.2, linewidth=0)
        bars.vlines(lags, 0, self.autocorrelation_)
        bars.set(xlabel="Lag", ylabel="Autocorrelation", title="Memory left in them")
        for axes in (series, bars):
            axes.axhline(0, color="k", linewidth=0.6)
        return self
