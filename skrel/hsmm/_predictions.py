"""The methods of a fitted hidden model: states, scores and remaining life."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import (
    check_integer,
    check_number,
    check_option,
    check_quantiles,
    check_result_size,
    check_sample_weight,
    check_vector,
    interval_levels,
)
from skrel._core.typing import ColumnKey, Floats, Ints, TableLike
from skrel._panel import Grid, Schema, over_partitions
from skrel.durations import DurationLaw
from skrel.emissions import Emission
from skrel.hsmm._histories import End, Histories, HistoryReader
from skrel.hsmm._predict import heuristics
from skrel.hsmm._predict.inference import Inference
from skrel.hsmm._predict.life import LifeTables
from skrel.hsmm._predict.stream import HiddenStream
from skrel.hsmm._shards import Shard, make_shards
from skrel.hsmm._structure.chain import Chain
from skrel.hsmm._structure.midlife import occupancy, with_entry_states
from skrel.hsmm._structure.topology import Topology

#: The probability that a fitted model gives to what it never saw, when it scores ...
SCORE_SMOOTHING = 1e-10
#: ... and when it predicts, where it should matter only if nothing else explains the unit.
PREDICTION_SMOOTHING = 1e-100
MAX_FORECAST_STEPS = 100_000


class HiddenModelPredictions:
    """The methods of :class:`HybridSemiMarkovHMM` that ask about states, scores and life."""

    sequence_start: str
    sequence_end: str
    midlife_col: ColumnKey
    state_col: ColumnKey
    event_col: ColumnKey
    tempering: float
    n_jobs: int | None
    startprob_: Floats
    transmat_: Floats
    sojourn_: list[DurationLaw | None]
    emission_: Emission
    max_duration_: int
    n_parameters_: int
    log_likelihood_: float
    _schema: Schema
    _topology: Topology
    _midlife_startprob: Floats | None
    #: Rows seen by ``fit``; 0 for a model given by its parameters.
    _n_rows: int

    @over_partitions
    def predict(self, X: TableLike, *, end: End = None) -> Ints:
        """The most probable path of states (Viterbi), of shape (n_rows,). It uses later rows."""
        return self.decode(X, end=end)[1]

    def decode(self, X: TableLike, *, end: End = None) -> tuple[float, Ints]:
        """The joint log probability of the data and the Viterbi path, and that path."""
        grid, shards, _ = self._read(X, end)
        log_prob, path, _ = self._inference().decode(shards)
        return float(log_prob.sum()), path[grid.rows]

    @over_partitions
    def predict_proba(self, X: TableLike, *, end: End = None) -> Floats:
        """State probabilities given the unit's whole history, of shape (n_rows, n_states)."""
        grid, shards, _ = self._read(X, end)
        return self._inference().smooth(shards)[grid.rows]

    @over_partitions
    def filter_proba(self, X: TableLike, *, end: End = None) -> Floats:
        """State probabilities given the rows up to each, of shape (n_rows, n_states)."""
        grid, shards, _ = self._read(X, end)
        return self._inference().filter(shards)[0][grid.rows]

    @over_partitions
    def forecast_proba(
        self, X: TableLike, steps: int | Sequence[int] = 1, *, end: End = None
    ) -> Floats:
        """State probabilities ``steps`` after each row, given the rows up to it.

        The shape is (n_rows, n_states) for a number and (n_rows, len(steps), n_states) for a list.
        """
        listed = np.ravel(steps).tolist() or [None]
        ahead = np.array([check_integer(step, "steps", 0, MAX_FORECAST_STEPS) for step in listed])
        grid, shards, _ = self._read(X, end)
        check_result_size(len(grid.values), len(ahead) * len(self.startprob_), "steps")
        proba = self._inference().forecast(shards, ahead)[grid.rows]
        return proba if np.ndim(steps) else proba[:, 0]

    @over_partitions
    def score_samples(self, X: TableLike, *, end: End = None) -> Floats:
        """The log density of each row given the unit's earlier rows, of shape (n_rows,)."""
        grid, shards, _ = self._read(X, end)
        return self._log_predictive(grid, shards, SCORE_SMOOTHING)

    def score(
        self,
        X: TableLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        end: End = None,
    ) -> float:
        """The mean log-likelihood per row, with units ending as they do in ``fit``.

        A fitted model gives probability 1e-10 to durations and moves that it never saw, so its
        score is finite. A model from ``from_params`` scores impossible data as minus infinity.
        """
        grid, shards, _ = self._read(X, end, scoring=True)
        weights = check_sample_weight(sample_weight, len(grid.rows))
        scores = self._log_predictive(grid, shards, SCORE_SMOOTHING)
        if weights is None:
            return float(scores.mean())
        return float(np.average(scores[weights > 0], weights=weights[weights > 0]))

    def aic(self, X: TableLike = None, *, end: End = None) -> float:
        """Akaike's information criterion on ``X``, by default the training data."""
        log_likelihood, _ = self._exact_log_likelihood(X, end)
        return 2 * self.n_parameters_ - 2 * log_likelihood

    def bic(self, X: TableLike = None, *, end: End = None) -> float:
        """The Bayesian information criterion on ``X``, by default the training data."""
        log_likelihood, n_rows = self._exact_log_likelihood(X, end)
        return float(self.n_parameters_ * np.log(n_rows) - 2 * log_likelihood)

    @over_partitions
    def predict_rul(
        self, X: TableLike, method: str = "exact", *, state: str = "filtered", end: End = None
    ) -> Floats:
        """Remaining life at each row, given the rows up to it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
        method : {"exact", "mean", "max"}, default="exact"
            ``"exact"`` is the mean of the life distribution. The others are the hhsmm paper's
            heuristics, which add up each coming state's mean or most probable stay.
        state : {"filtered", "viterbi"}, default="filtered"
            Where a heuristic takes the present state from.
        end : str or mapping from unit to str, default=None

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time column, else in steps. Infinite if the unit may never
            fail.
        """
        if not self._is_exact(method, state):
            return self._heuristic(X, method, state, interval_levels(0.95), end)[:, 0]
        grid, shards, step = self._read(X, end)
        return step * LifeTables(self._inference()).predict(shards).mean[grid.rows]

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike, *, end: End = None) -> Floats:
        """The smallest life r with P(life <= r) >= q, of shape (n_rows, len(quantiles))."""
        levels = check_quantiles(quantiles)
        grid, shards, step = self._read(X, end)
        check_result_size(len(grid.values), len(levels), "quantiles")
        return step * LifeTables(self._inference()).predict(shards, levels).quantiles[grid.rows]

    @over_partitions
    def predict_interval(
        self,
        X: TableLike,
        coverage: float = 0.9,
        *,
        method: str = "exact",
        state: str = "filtered",
        end: End = None,
    ) -> Floats:
        """A central interval for remaining life, of shape (n_rows, 2).

        ``method`` and ``state`` are as in :meth:`predict_rul`. The heuristics add bounds stage by
        stage, so their intervals are not calibrated.
        """
        if self._is_exact(method, state):
            return self.predict_quantiles(X, interval_levels(coverage), end=end)
        return self._heuristic(X, method, state, interval_levels(coverage), end)[:, 1:]

    @over_partitions
    def predict_survival_function(
        self, X: TableLike, times: ArrayLike, *, end: End = None
    ) -> Floats:
        """P(remaining life > t) for each of ``times``, of shape (n_rows, len(times))."""
        horizons = check_vector(times, "times")
        grid, shards, step = self._read(X, end)
        check_result_size(len(grid.values), len(horizons), "times")
        steps = np.floor(horizons / step * (1 + 1e-12))
        return LifeTables(self._inference()).predict(shards, times=steps).survival[grid.rows]

    @property
    def midlife_startprob_(self) -> Floats:
        chain = self._chain()
        return occupancy(chain) if chain.midlife_startprob is None else chain.midlife_startprob

    def __skrel_stream__(self, levels: Floats) -> HiddenStream:
        return HiddenStream(self._inference(), self._reader(self._topology), levels)

    def _chain(self) -> Chain:
        check_is_fitted(self)
        laws, limit = self.sojourn_, self.max_duration_
        return Chain(
            self.startprob_, self.transmat_, laws, limit, self._topology, self._midlife_startprob
        )

    def _inference(
        self, smoothing: float = PREDICTION_SMOOTHING, tempered: bool = True
    ) -> Inference:
        chain = self._chain()
        if self._reader(chain.topology).allows_midlife:
            chain = with_entry_states(chain)
        tempering = self._tempering() if tempered else 1.0
        return Inference(
            chain, self.emission_, smoothing * bool(self._n_rows), self.n_jobs, tempering
        )

    def _tempering(self) -> float:
        return check_number(self.tempering, "tempering", 1e-6, 1)

    def _reader(self, topology: Topology) -> HistoryReader:
        columns = self.midlife_col, self.event_col, self.state_col
        return HistoryReader(topology, self.sequence_start, self.sequence_end, *columns)

    def _histories(
        self, X: TableLike, end: End, *, scoring: bool = False
    ) -> tuple[Histories, float]:
        """The table's histories, and the length of a step in units of life."""
        check_is_fitted(self)
        panel, reader = self._schema.read(X), self._reader(self._topology)
        read = reader.for_scoring if scoring else reader.for_predicting
        return read(panel, end), panel.clock.life_per_step

    def _read(
        self, X: TableLike, end: End, *, scoring: bool = False
    ) -> tuple[Grid, list[Shard], float]:
        histories, step = self._histories(X, end, scoring=scoring)
        return histories.grid, make_shards(histories), step

    def _log_predictive(self, grid: Grid, shards: list[Shard], smoothing: float) -> Floats:
        by_step = self._inference(smoothing, tempered=False).log_predictive(shards)
        # Having lasted through skipped steps is evidence too; it goes to the row after them.
        steps = np.sort(grid.rows)
        by_step[steps] = np.add.reduceat(by_step, np.append(0, steps[:-1] + 1))
        return by_step[grid.rows]

    def _exact_log_likelihood(self, X: TableLike, end: End) -> tuple[float, int]:
        check_is_fitted(self)
        if X is not None:
            grid, shards, _ = self._read(X, end, scoring=True)
            return float(self._log_predictive(grid, shards, 0.0).sum()), len(grid.rows)
        if not self._n_rows:
            raise ValueError("A model given by its parameters has no training data; pass X.")
        return self.log_likelihood_, self._n_rows

    def _heuristic(self, X: TableLike, method: str, state: str, levels: Floats, end: End) -> Floats:
        grid, shards, step = self._read(X, end)
        life = heuristics.heuristic_life(self._inference(), shards, method, state, levels)
        return step * life[grid.rows]

    @staticmethod
    def _is_exact(method: str, state: str) -> bool:
        check_option(method, "method", ("exact", *heuristics.METHODS))
        if check_option(state, "state", heuristics.STATES) == "viterbi" and method == "exact":
            raise ValueError("state='viterbi' goes with a heuristic: method='mean' or 'max'.")
        return method == "exact"
