"""Displays of a hidden model, on its own or inside a RULRegressor."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrel._core.routing import final_step, unwrap
from skrel._core.scaling import ColumnScale
from skrel._core.typing import TableLike
from skrel._panel import schema_of
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.plotting._base import Display, pyplot

MAX_LEGEND = 10


class StatesDisplay(Display):
    """One unit's sensors, standardised, over bands that show its hidden state.

    Parameters
    ----------
    time : array of shape (n_rows,)
        The time of each row.
    states : array of shape (n_rows,)
        The state of each row, from 0.
    sensors : mapping from name to array of shape (n_rows,)
        The lines to draw.
    n_states : int
        The number of colours.
    state_label : str, default="State"
        The label of the colour bar.
    time_label : str, default="Time"
        The label of the horizontal axis.
    """

    def __init__(
        self,
        time: ArrayLike,
        states: ArrayLike,
        sensors: Mapping[str, ArrayLike],
        n_states: int,
        *,
        state_label: str = "State",
        time_label: str = "Time",
    ) -> None:
        self.time, self.states, self.sensors, self.n_states = time, states, sensors, n_states
        self.state_label, self.time_label = state_label, time_label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: TableLike,
        *,
        unit: Hashable = None,
        sensors: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot one unit: the Viterbi path of a hidden model, or the stages of a RULRegressor.

        Parameters
        ----------
        estimator : HybridSemiMarkovHMM, RULRegressor, Pipeline or search
            A fitted hidden model, or something that holds one.
        X : table of shape (n_rows, n_columns)
            Rows that include the unit's history.
        unit : hashable, default=None
            Its id; by default the first.
        sensors : list of str, default=None
            The columns to draw; by default the three that drift most.
        ax : matplotlib Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        StatesDisplay
            The display.
        """
        model, X = final_step(estimator, X, "predict_quantiles")
        hmm, panel = _hidden_model(model), schema_of(model).read(X)
        _, rows = panel.rows_of(unit)
        if model is hmm:
            values, states = panel.values, hmm.predict(X)
            n_states, label = hmm.n_states_, "State"
        else:
            values = model.regime_scaler_.__skrel_scale__(panel)
            states = model.explain(X)["stage"].to_numpy()
            n_states, label = int(hmm.state_places_["stage"].max()), "Stage"
        values, names = panel.restore(values)[rows], schema_of(model).feature_names
        scores = ColumnScale.of(values).standardize(values)
        if sensors is None:
            drift = np.abs(np.linspace(-1, 1, len(rows)) @ scores)
            sensors = [names[i] for i in np.argsort(-drift)[:3]]
        for name in set(sensors) - set(names):
            raise ValueError(f"sensors lists {name!r}, but the model reads {names}.")
        scores[np.isnan(values)] = np.nan
        time, time_label = panel.time_axis(rows)
        shown = {name: scores[:, names.index(name)] for name in sensors}
        return cls(
            time, states[rows], shown, n_states, state_label=label, time_label=time_label
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        StatesDisplay
            This display.
        """
        ax, plt = self._axes(ax), pyplot()
        self.lines_ = [
            ax.plot(self.time, v, linewidth=1, label=k)[0] for k, v in self.sensors.items()
        ]
        ax.margins(x=0)
        self.bands_ = ax.pcolormesh(
            self.time,
            [0.25, 0.75],
            np.tile(self.states, (2, 1)),
            shading="nearest",
            transform=ax.get_xaxis_transform(),
            cmap=plt.get_cmap("YlOrRd", self.n_states),
            vmin=-0.5,
            vmax=self.n_states - 0.5,
            alpha=0.35,
            zorder=0,
        )
        ticks = plt.MaxNLocator(integer=True)
        self.figure_.colorbar(self.bands_, ax=ax, label=self.state_label, ticks=ticks)
        ax.set(xlabel=self.time_label, ylabel="Standardised reading")
        ax.set_title(f"{self.state_label}s and sensors")
        ax.legend()
        return self


class SojournDisplay(Display):
    """The law of a stay in each state that can be left; geometric for a Markov state.

    Parameters
    ----------
    pmfs : mapping from label to array
        The probabilities of staying 1, 2, ... steps.
    """

    def __init__(self, pmfs: Mapping[str, ArrayLike]) -> None:
        self.pmfs = pmfs

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, states: Sequence[int] | None = None, ax: Any = None
    ) -> Self:
        """Plot the laws of the stays of a hidden model.

        Parameters
        ----------
        estimator : HybridSemiMarkovHMM, RULRegressor, Pipeline or search
            A fitted hidden model, or something that holds one.
        states : list of int, default=None
            By default all that can be left, or those of the first branch.
        ax : matplotlib Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        SojournDisplay
            The display.
        """
        hmm = _hidden_model(estimator)
        mean, std = hmm.summary()[["mean_stay", "std_stay"]].to_numpy().T
        if states is None:
            states = np.flatnonzero((hmm.state_places_["branch"] == 0) & (mean < np.inf)).tolist()
        pmfs = {}
        for state in states:
            if state not in np.flatnonzero(mean < np.inf):
                raise ValueError(f"states lists {state!r}, which is not a state that can be left.")
            lengths = np.arange(1, int(min(mean[state] + 4 * std[state], 1e5)) + 2)
            law, stay = hmm.sojourn_[state], hmm.transmat_[state, state]
            pmf = law.pmf(lengths, hmm.max_duration_) if law else (1 - stay) * stay ** (lengths - 1)
            pmfs[f"State {state}"] = pmf
        return cls(pmfs).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        SojournDisplay
            This display.
        """
        ax = self._axes(ax)
        self.lines_ = [
            ax.plot(np.arange(np.size(pmf)) + 1, pmf, drawstyle="steps-mid", label=label)[0]
            for label, pmf in self.pmfs.items()
        ]
        ax.set(xlabel="Length of stay (steps)", ylabel="Probability", ylim=(0, None))
        if self.lines_:
            ax.legend(ncols=1 + len(self.lines_) // MAX_LEGEND)
        return self


class ConvergenceDisplay(Display):
    """The log-likelihood after each EM iteration.

    Parameters
    ----------
    history : array of shape (n_iterations,)
        The log-likelihoods.
    """

    def __init__(self, history: ArrayLike) -> None:
        self.history = history

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot the run of EM that a hidden model kept.

        Parameters
        ----------
        estimator : HybridSemiMarkovHMM, RULRegressor, Pipeline or search
            A fitted hidden model, or something that holds one.
        ax : matplotlib Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        ConvergenceDisplay
            The display.
        """
        history = getattr(_hidden_model(estimator), "history_", [])
        if not len(history):
            raise ValueError(
                "The hidden model has run no EM iteration; fit it with max_iter above 0."
            )
        return cls(history).plot(ax)

    def plot(self, ax: Any = None, **line_style: Any) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; a new figure by default.
        **line_style : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        ConvergenceDisplay
            This display.
        """
        ax, iterations = self._axes(ax), np.arange(np.size(self.history)) + 1
        (self.line_,) = ax.plot(iterations, self.history, **{"marker": "."} | line_style)
        ax.set(xlabel="EM iteration", ylabel="Log-likelihood")
        ax.locator_params(axis="x", integer=True)
        return self


def _hidden_model(estimator: Any) -> HybridSemiMarkovHMM:
    model = unwrap(estimator)[-1]
    check_is_fitted(model)
    hmm = getattr(model, "hmm_", model)
    if not isinstance(hmm, HybridSemiMarkovHMM):
        raise TypeError(f"{type(model).__name__} has no hidden model to display.")
    return hmm
