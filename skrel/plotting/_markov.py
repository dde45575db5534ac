"""Displays of observed semi-Markov and Markov chains."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import check_option
from skrel._core.routing import final_step, unwrap
from skrel._core.typing import Floats, TableLike
from skrel._panel import as_keys
from skrel.plotting._base import Display, draw_band, pyplot

_CURVES = ("reliability", "availability", "unavailability", "maintainability", "failure_rate")
#: Most panels, and most states in a graph, that can still be read.
_MAX_PANELS = _MAX_NODES = 36
_MAX_BARS = 60


class ReliabilityCurveDisplay(Display):
    """An indicator of :class:`skrel.SemiMarkovReliability` against time, with its band.

    Parameters
    ----------
    table : DataFrame
        As the indicator's method returns it.
    name : str, default="Reliability"
        The label of the vertical axis.
    coverage : float, default=None
        For the legend.
    """

    def __init__(
        self, table: TableLike, *, name: str = "Reliability", coverage: float | None = None
    ) -> None:
        self.table, self.name, self.coverage = table, name, coverage

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        times: ArrayLike,
        *,
        curve: str = "reliability",
        state: Hashable = None,
        coverage: float | None = 0.95,
        kind: str = "bmp",
        X: TableLike = None,
        ax: Any = None,
        **line_style: Any,
    ) -> Self:
        """Draw one of a model's curves.

        Parameters
        ----------
        estimator : SemiMarkovReliability
            Fitted; or a Pipeline or search that ends in one.
        times : array-like of shape (n_times,)
            As in the model's ``reliability``.
        curve : str, default="reliability"
            Or ``"availability"``, ``"unavailability"``, ``"maintainability"``, ``"failure_rate"``.
        state : label, default=None
            The state that the unit enters at time 0.
        coverage : float or None, default=0.95
            Of the band. None draws none.
        kind : {"bmp", "rg"}, default="bmp"
            The kind of failure rate.
        X : table of one row or dict, default=None
            The unit's covariates, as the model itself reads them.
        ax : Axes, default=None
            Where to draw; by default a new figure.
        **line_style
            For matplotlib's ``plot``.

        Returns
        -------
        ReliabilityCurveDisplay
            The display, which holds the figure.
        """
        method = getattr(_model_of(estimator, "reliability"), check_option(curve, "curve", _CURVES))
        extra = {"kind": kind} if curve == "failure_rate" else {}
        table = method(times, state=state, coverage=coverage, X=X, **extra)
        name = f"Failure rate ({kind.upper()})" if extra else curve.capitalize()
        return cls(table.sort_index(), name=name, coverage=coverage).plot(ax, **line_style)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the curve and its band.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; by default a new figure.
        **line_style
            For matplotlib's ``plot``.

        Returns
        -------
        ReliabilityCurveDisplay
            The display, which holds the figure.
        """
        ax, table, style = self._axes(ax), self.table, {"label": "Estimate"} | line_style
        if is_dated := table.index.dtype.kind == "m":
            table = table.set_axis(table.index / np.timedelta64(1, "D"))
        if "lower" in table and (table["lower"] < table["upper"]).any():
            columns = (table[name] for name in ("estimate", "lower", "upper"))
            coverage = None if "label" in line_style else self.coverage
            self.line_, self.band_ = draw_band(
                ax, table.index, *columns, coverage=coverage, **style
            )
        else:
            (self.line_,), self.band_ = ax.plot(table.index, table["estimate"], **style), None
        ax.set(xlabel="Days" if is_dated else "Time", ylabel=self.name)
        ax.legend()
        return self


class SojournFitDisplay(Display):
    """Each fitted law of a :class:`skrel.SemiMarkovReliability` against the data, a panel each.

    The bars are the nonparametric estimate, which allows for censored stays as a histogram of
    the complete ones would not. Long laws are averaged over bins, bars and line alike.

    Parameters
    ----------
    fitted, observed : mapping from title to array
        The chance of each duration from 1. The two arrays of a title have one length.

    Attributes
    ----------
    axes_ : ndarray of Axes
    """

    def __init__(self, fitted: Mapping[str, Floats], observed: Mapping[str, Floats]) -> None:
        self.fitted, self.observed = fitted, observed

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike = None,
        *,
        keys: Sequence[Hashable] | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw each fitted law against the stays in a record.

        Parameters
        ----------
        estimator : SemiMarkovReliability
            Fitted; or a Pipeline or search that ends in one.
        X : table of shape (n_rows, n_columns), default=None
            The record; by default the training data. Inspections show no stays, so get no bars.
        keys : list, default=None
            The keys of ``sojourn_`` to draw; by default all.
        ax : Axes or list of Axes, default=None
            One for each law; by default a new figure.

        Returns
        -------
        SojournFitDisplay
            The display, which holds the figure.
        """
        model = _model_of(estimator, "reliability")
        if X is not None:
            X = final_step(estimator, X, "reliability")[1]
        laws, tables = model.sojourn_, model.empirical_sojourns(X)
        fitted, observed = {}, {}
        for key in laws if keys is None else keys:
            if key not in laws:
                raise ValueError(f"keys must come from sojourn_, such as {list(laws)[:3]}.")
            title = f"{_title(key, model.sojourn_by)}: {laws[key].family.replace('_', ' ')}"
            table = tables[key] if key in tables else np.zeros(laws[key].quantile(0.99))
            observed[title], fitted[title] = table, laws[key].pmf(np.arange(len(table)) + 1)
        return cls(fitted, observed).plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw a panel for each law.

        Parameters
        ----------
        ax : Axes or list of Axes, default=None
            One for each law; by default a new figure.
        **line_style
            For matplotlib's ``plot``.

        Returns
        -------
        SojournFitDisplay
            The display, which holds the figure.
        """
        n = len(self.fitted)
        if not 0 < n <= _MAX_PANELS:
            raise ValueError(f"There are {n} laws to draw; pick 1 to {_MAX_PANELS} with keys=.")
        if ax is None:
            columns = n if n < 4 else int(np.ceil(np.sqrt(n)))
            rows = -(-n // columns)
            figure = pyplot().figure(figsize=(3.4 * columns, 2.6 * rows), layout="constrained")
            ax = [figure.add_subplot(rows, columns, i + 1) for i in range(n)]
        self.axes_ = np.ravel(ax)
        if len(self.axes_) != n:
            raise ValueError(f"ax must hold one Axes for each of the {n} laws, or use keys=.")
        for panel, (title, fitted) in zip(self.axes_, self.fitted.items(), strict=True):
            edges = np.append(np.arange(0, len(fitted), -(-len(fitted) // _MAX_BARS)), len(fitted))
            both = np.array([self.observed[title], fitted])
            bars, line = np.add.reduceat(both, edges[:-1], axis=1) / np.diff(edges)
            panel.stairs(bars, edges + 0.5, fill=True, color="0.8", label="Data")
            style = {"label": "Fitted", "marker": "."} | line_style
            panel.plot((edges[:-1] + edges[1:] + 1) / 2, line, **style)
            panel.set(xlabel="Stay in steps", ylabel="Probability")
            panel.set_title(title, fontsize="medium")
            panel.xaxis.get_major_locator().set_params(integer=True)
        self._axes(self.axes_[0]).legend()
        return self


class TransitionGraphDisplay(Display):
    """The states of an observed chain on a circle, with an arrow for each transition.

    Parameters
    ----------
    transmat : array of shape (n_states, n_states)
        The chance of each next state.
    labels : list of str
        The name of each state.
    down : array of bool, default=None
        Marks the states to draw as down.
    min_probability : float, default=0.0
        Arrows up to this are left out.
    """

    def __init__(
        self,
        transmat: ArrayLike,
        labels: Sequence[str],
        *,
        down: ArrayLike | None = None,
        min_probability: float = 0.0,
    ) -> None:
        self.transmat, self.labels = transmat, labels
        self.down, self.min_probability = down, min_probability

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, min_probability: float = 0.0, ax: Any = None
    ) -> Self:
        """Draw the transitions of a fitted chain.

        Parameters
        ----------
        estimator : SemiMarkovReliability or MarkovChain
            Fitted. The nodes of a MarkovChain are its contexts.
        min_probability : float, default=0.0
            Arrows up to this are left out.
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        TransitionGraphDisplay
            The display, which holds the figure.
        """
        model = _model_of(estimator, "stationary_distribution")
        (size, n), down = model.transmat_.shape, None
        _check_nodes(size)
        matrix, labels = np.zeros((size, size)), [str(state) for state in model.states_]
        matrix[np.arange(size * n) // n, np.arange(size * n) % size] = model.transmat_.ravel()
        if size > n:
            labels = [", ".join(map(str, context)) for context in model.summary().index]
        if getattr(model, "up_states", None) is not None:
            down = np.array([state not in as_keys(model.up_states) for state in model.states_])
        return cls(matrix, labels, down=down, min_probability=min_probability).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the states and arrows.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        TransitionGraphDisplay
            The display, which holds the figure.
        """
        matrix, n = np.asarray(self.transmat), len(self.labels)
        _check_nodes(n)
        ax, angles = self._axes(ax), np.pi - 2 * np.pi * np.arange(n) / n
        places = np.column_stack([np.cos(angles), np.sin(angles)])
        down = np.zeros(n, dtype=bool) if self.down is None else np.asarray(self.down)
        centred, self.nodes_, self.arrows_ = {"ha": "center", "va": "center"}, [], {}
        for place, label, is_down in zip(places, self.labels, down, strict=True):
            box = {"boxstyle": "round,pad=0.5", "fc": "#f6c9c4" if is_down else "#cfe3f3"}
            self.nodes_.append(ax.text(*place, label, bbox=box, **centred))
        for i, j in np.argwhere(matrix > self.min_probability).tolist():
            start, end = places[i], places[j]
            arrow = {"arrowstyle": "-|>", "color": "0.35", "lw": 0.6 + 1.8 * matrix[i, j]}
            if i == j:  # above the node, or below it in the lower half
                outward = np.array([0.1, 0.13]) * (1 if start[1] > -0.01 else -1)
                start, end, bend = start + outward, start + outward * [-1, 1], 2.6
                arrow |= {"patchA": None, "shrinkA": 0, "shrinkB": 0}
            else:
                bend, boxes = 0.18, [self.nodes_[k].get_bbox_patch() for k in (i, j)]
                arrow |= {"patchA": boxes[0], "patchB": boxes[1]}
            arrow["connectionstyle"] = f"arc3,rad={bend}"
            self.arrows_[i, j] = ax.annotate("", end, start, arrowprops=arrow)
            # A point on the arc, short of its middle so that crossing arrows keep labels apart.
            along, share = end - start, 0.5 if i == j else 0.3
            offset = 2 * share * (1 - share) * bend * np.array([along[1], -along[0]])
            box = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none"}
            text = f"{matrix[i, j]:.2g}"
            ax.text(*(start + share * along + offset), text, size="small", bbox=box, **centred)
        margin = 0.5 if matrix.diagonal().any() else 0.35
        (left, bottom), (right, top) = places.min(axis=0) - margin, places.max(axis=0) + margin
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        ax.set_axis_off()
        return self


def _check_nodes(n: int) -> None:
    if n > _MAX_NODES:
        raise ValueError(f"A graph of {n:,} nodes cannot be read; the limit is {_MAX_NODES}.")


def _model_of(estimator: Any, method: str) -> Any:
    model = unwrap(estimator)[-1]
    if not hasattr(model, method):
        raise TypeError(f"This display cannot draw {type(model).__name__}, which has no {method}.")
    check_is_fitted(model)
    return model


def _title(key: Any, by: str) -> str:
    if by == "transition":
        return f"{key[0]} \N{RIGHTWARDS ARROW} {key[1]}"
    return {"origin": f"In {key}", "destination": f"Before {key}"}.get(by, "All stays")
