"""Displays of a dynamic hazard model."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.routing import final_step, unwrap
from skrel._core.typing import Seed, TableLike
from skrel._panel import Table, make_table
from skrel.ngss import PiecewiseExponentialHazard
from skrel.plotting._base import Display, draw_band, pyplot

#: Most survival curves in one plot.
MAX_CURVES = 20


class CoefficientPathDisplay(Display):
    """Each coefficient against time, with its pointwise band, on axes of its own.

    Parameters
    ----------
    table : DataFrame
        From the model's ``summary``, or the ``summary`` of its bootstrap.
    coefficients : list of str, default=None
        Those to show, ``"intercept"`` among them; all by default.

    Attributes
    ----------
    axes_ : ndarray of Axes
        Those drawn on.
    lines_, bands_ : list of artists
        One of each for every curve.
    """

    def __init__(self, table: TableLike, *, coefficients: Sequence[str] | None = None) -> None:
        self.table, self.coefficients = table, coefficients

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        coefficients: Sequence[str] | None = None,
        coverage: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot the paths of a fitted model.

        Parameters
        ----------
        estimator : DynamicHazardClassifier, Pipeline or search
            Fitted.
        coefficients : list of str, default=None
            Those to show, ``"intercept"`` among them; all by default.
        coverage : float, default=0.95
            Of the pointwise band.
        ax : Axes or list of Axes, default=None
            One for all the coefficients, or one for each; by default a new figure with one each.

        Returns
        -------
        CoefficientPathDisplay
            The display, drawn.
        """
        table = _hazard_model(estimator).summary(coverage)
        return cls(table, coefficients=coefficients).plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the paths.

        Parameters
        ----------
        ax : Axes or list of Axes, default=None
            One for all the coefficients, or one for each; by default a new figure with one each.
        **line_style : dict
            Passed to ``Axes.plot``.

        Returns
        -------
        CoefficientPathDisplay
            The display, drawn.
        """
        names = _choose(self.coefficients, list(self.table.index.unique("coefficient")))
        if ax is None:
            n_columns = min(len(names), 2 if len(names) == 4 else 3)
            n_rows = -(-len(names) // n_columns)
            figure = pyplot().figure(figsize=(3.4 * n_columns, 2.5 * n_rows), layout="constrained")
            ax = [figure.add_subplot(n_rows, n_columns, 1 + i) for i in range(len(names))]
        self.axes_ = np.ravel(ax)
        if len(self.axes_) not in (1, len(names)):
            raise ValueError(f"ax must be one Axes or {len(names)}; got {len(self.axes_)}.")
        self._axes(self.axes_[0])
        shared = len(self.axes_) < len(names)
        self.lines_, self.bands_ = [], []
        for name, axes in zip(names, np.resize(self.axes_, len(names)), strict=True):
            part = self.table.xs(name, level="coefficient")
            line, band = _draw_table(axes, part, {"label": name} | line_style)
            self.lines_.append(line)
            self.bands_.append(band)
            axes.set(title="Coefficients" if shared else name)
            _label_time(axes, part.index)
        if shared:
            self.ax_.legend()
        return self


class SurvivalCurveDisplay(Display):
    """Units' chances of lasting, from now on, with their bands.

    Parameters
    ----------
    table : DataFrame
        From the model's ``survival_curve``, for at most 20 units.

    Attributes
    ----------
    lines_, bands_ : list of artists
        One of each for every curve.
    """

    def __init__(self, table: TableLike) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike,
        n_periods: int | None = None,
        *,
        times: ArrayLike | None = None,
        coverage: float = 0.95,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Plot the survival of each unit of a table.

        Parameters
        ----------
        estimator : DynamicHazardClassifier, PiecewiseExponentialHazard, Pipeline or search
            Fitted.
        X : table of shape (n_rows, n_columns)
            For a dynamic hazard model, a unit's first row is the present and its later rows give
            its future features. For a piecewise exponential one, each row is a subject.
        n_periods : int, default=None
            For a dynamic hazard model, in place of ``times``: the ends of this many periods.
        times : array of shape (n_times,), default=None
            The horizons; by default they span as long a time as the training data.
        coverage : float, default=0.95
            Of the pointwise band.
        random_state : int, RandomState or Generator, default=None
            For the draws behind a dynamic hazard model's band; the model's own by default.
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        SurvivalCurveDisplay
            The display, drawn.
        """
        model, X = final_step(estimator, X, "survival_curve")
        if isinstance(model, PiecewiseExponentialHazard):
            return cls(_subject_curves(model, Table(X), times, coverage)).plot(ax)
        table = model.survival_curve(
            X, n_periods, times=times, coverage=coverage, random_state=random_state
        )
        return cls(table).plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; by default a new figure.
        **line_style : dict
            Passed to ``Axes.plot``.

        Returns
        -------
        SurvivalCurveDisplay
            The display, drawn.
        """
        curves = self.table.groupby(level="unit", sort=False)
        if len(curves) > MAX_CURVES:
            raise ValueError(f"There are {len(curves):,} units; pass at most {MAX_CURVES}.")
        ax = self._axes(ax)
        self.lines_, self.bands_ = [], []
        for unit, curve in curves:
            part = curve.droplevel("unit").copy()
            part.loc[0.0] = 1.0
            line, band = _draw_table(ax, part.sort_index(), {"label": str(unit)} | line_style)
            self.lines_.append(line)
            self.bands_.append(band)
        ax.set(title="Chance of lasting", xlabel="Time from now", ylabel="Survival", xlim=(0, None))
        ax.legend(title="Unit")
        return self


def _subject_curves(
    model: PiecewiseExponentialHazard, X: Table, times: ArrayLike | None, coverage: float
) -> TableLike:
    if X.n_rows > MAX_CURVES:
        raise ValueError(f"There are {X.n_rows:,} subjects; pass at most {MAX_CURVES}.")
    rows = np.arange(X.n_rows)
    curves = [model.survival_curve(X.take(row), times, coverage=coverage) for row in rows[:, None]]
    columns = {"unit": rows.repeat(len(curves[0])), "time": np.tile(curves[0].index, len(rows))}
    columns |= {name: np.concatenate([curve[name] for curve in curves]) for name in curves[0]}
    return make_table(columns, ["unit", "time"])


class StateResidualDisplay(Display):
    """The standardised steps of the drifting coefficients against time.

    A run of one sign suggests a trend, and so ``order=2``; a spike marks a sudden change.

    Parameters
    ----------
    table : DataFrame
        From the model's ``state_residuals``.
    coefficients : list of str, default=None
        Those to show; all by default.

    Attributes
    ----------
    lines_ : list of artists
        One for each coefficient.
    """

    def __init__(self, table: TableLike, *, coefficients: Sequence[str] | None = None) -> None:
        self.table, self.coefficients = table, coefficients

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, coefficients: Sequence[str] | None = None, ax: Any = None
    ) -> Self:
        """Plot the steps of a fitted model.

        Parameters
        ----------
        estimator : DynamicHazardClassifier, Pipeline or search
            Fitted.
        coefficients : list of str, default=None
            Those to show, ``"intercept"`` among them; all by default.
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        StateResidualDisplay
            The display, drawn.
        """
        return cls(_hazard_model(estimator).state_residuals(), coefficients=coefficients).plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the steps.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; by default a new figure.
        **line_style : dict
            Passed to ``Axes.plot``.

        Returns
        -------
        StateResidualDisplay
            The display, drawn.
        """
        names = _choose(self.coefficients, list(self.table.columns))
        ax, style = self._axes(ax), {"marker": ".", "linewidth": 0.6} | line_style
        ax.axhline(0, color="black", linewidth=0.8)
        self.lines_ = [
            ax.plot(self.table.index, self.table[name], **{"label": name} | style)[0]
            for name in names
        ]
        ax.set(title="Steps of the coefficients", ylabel="Standardised step")
        _label_time(ax, self.table.index)
        ax.legend()
        return self


def _hazard_model(estimator: Any) -> Any:
    model = unwrap(estimator)[-1]
    if not hasattr(model, "state_residuals"):
        raise TypeError(
            f"This display needs a DynamicHazardClassifier; got {type(model).__name__}."
        )
    return model


def _choose(wanted: Sequence[str] | None, known: list[Hashable]) -> list[Hashable]:
    names: list[Hashable] = [wanted] if isinstance(wanted, str) else list(wanted or known)
    unknown = [name for name in names if name not in known]
    if unknown:
        raise ValueError(f"coefficients has {unknown[0]!r}, which is not one of {known}.")
    return names


def _draw_table(ax: Any, part: TableLike, style: dict[str, Any]) -> tuple[Any, Any]:
    return draw_band(ax, part.index, part["estimate"], part["lower"], part["upper"], **style)


def _label_time(ax: Any, times: Any) -> None:
    ax.set_xlabel("Time")
    if times.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
