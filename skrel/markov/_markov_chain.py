"""MarkovChain."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core import criteria
from skrel._core.checks import (
    check_floats,
    check_option,
    check_probabilities,
    check_result_size,
    make_rng,
)
from skrel._core.persistence import Versioned
from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints, Seed, TableLike
from skrel._core.warning import warn
from skrel._panel import make_table, over_partitions
from skrel.markov._chains.chain import cumulative, log_of
from skrel.markov._chains.graph import stationary_law
from skrel.markov._common import (
    NO_TRAINING_DATA,
    Evidence,
    check_simulation_size,
    gather_evidence,
    mean_score,
    n_observations,
)
from skrel.markov._fitting.inspections import markov_transmat
from skrel.markov._fitting.visits import gaps_with_room
from skrel.markov._records.histories import Visits, joined
from skrel.markov._records.rows import Purpose, StateRows, read_rows
from skrel.markov._records.schema import RecordSchema
from skrel.markov._records.sequence_kernel import walk_contexts
from skrel.markov._records.states import as_array, choose_states, name_states
from skrel.markov._records.windows import WindowCounts, Windows, check_order, tabulate

INITIAL = ("mle", "stationary", "frequency", "product", "uniform")
#: A state that only ever ends histories brings a warning once it has ended this many.
MIN_DEAD_ENDS = 3


class MarkovChain(Versioned, BaseEstimator):
    """A chain whose next state depends on the last ``order`` states.

    A context is ``order`` successive states. Contexts are numbered in base ``n_states``, with
    the oldest state as the leading digit.

    Parameters
    ----------
    order : int, default=1
        ``n_states ** (order + 1)`` may be at most 10,000,000.
    state_col : column, default=None
        Holds the states, as labels of any type. By default the only column without another role.
    duration_col : column, default=None
        Holds the length of each episode.
    unit_col : column, default=None
        Says whose row it is. Without it, the table is one unit.
    time_col : column, default=None
        Holds the time of each row. Without it, rows are in order.
    rows : {"auto", "step", "episode", "change", "inspection"}, default="auto"
        As in :class:`SemiMarkovReliability`. Windows span neither units nor skipped steps.
        Inspections need ``order=1``.
    time_step : number, Timedelta or frequency, default=None
        Learned by default. If given, each step takes the last state recorded in it.
    states : list of labels, default=None
        All states, in the order wanted. By default those seen, sorted.
    initial : {"mle", "stationary", "frequency", "product", "uniform"}, default="mle"
        The law of the first context: shares of the units' first contexts, the stationary law,
        shares of all windows, products of the shares of single states, or equal.

    Attributes
    ----------
    states_ : ndarray of shape (n_states,)
        The labels, in the order of all arrays.
    startprob_ : ndarray of shape (n_states ** order,)
        The chance of each first context.
    transmat_ : ndarray of shape (n_states ** order, n_states)
        The chance of each next state. A context that was never continued has a uniform row.
    counts_ : ndarray of shape (n_states ** order, n_states)
        How often each state followed each context, at the next step or the next inspection.
    log_likelihood_ : float
        The total, on the training data.
    n_parameters_ : int
        It leaves out the start law.

    See Also
    --------
    SemiMarkovReliability : Stays of any law, with reliability and remaining life.

    References
    ----------
    V. S. Barbu and N. Limnios (2008). *Semi-Markov Chains and Hidden Semi-Markov Models toward
    Applications: Their Use in Reliability and DNA Analysis*. Lecture Notes in Statistics 191,
    Springer.

    V. S. Barbu, F. Lecocq and C. Lothode (2023). *smmR: Simulation, Estimation and
    Reliability of Semi-Markov Models*. R package, version 1.0.4.

    Examples
    --------
    >>> from skrel import MarkovChain
    >>> days = [[state] for state in "aabaabaab"]
    >>> MarkovChain(order=2).fit(days).predict(days)[-3:].tolist()
    ['a', 'b', 'a']
    """

    def __init__(
        self,
        order: int = 1,
        *,
        state_col: ColumnKey = None,
        duration_col: ColumnKey = None,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        rows: str = "auto",
        time_step: Any = None,
        states: Sequence[Hashable] | None = None,
        initial: str = "mle",
    ) -> None:
        self.order = order
        self.state_col = state_col
        self.duration_col = duration_col
        self.unit_col = unit_col
        self.time_col = time_col
        self.rows = rows
        self.time_step = time_step
        self.states = states
        self.initial = initial

    @classmethod
    def from_params(
        cls, *, transmat: ArrayLike, startprob: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Build a known chain, ready to use.

        Parameters
        ----------
        transmat : array-like of shape (n_states ** order, n_states)
            The chance of each next state after each context.
        startprob : array-like of shape (n_states ** order,), default=None
            The chance of each first context; by default the stationary law.
        **params
            For the constructor. ``states`` are 0, 1, ... by default.

        Returns
        -------
        MarkovChain
            Fitted, without training data.
        """
        shape = check_floats(transmat, "transmat").shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"transmat must be a matrix; got shape {shape}.")
        n = shape[1]
        implied = max(round(np.log(shape[0]) / np.log(max(n, 2))), 1)
        order = check_order(params.pop("order", implied), n)
        matrix = check_probabilities(transmat, "transmat", (n**order, n))
        if startprob is None:
            startprob = _stationary(matrix, np.ones(len(matrix), dtype=bool))
        start = check_probabilities(startprob, "startprob", (len(matrix),))
        labels = name_states(params.pop("states", None), n)
        model = cls(order, states=labels, **params)
        model._schema, model._n_steps, model._n_units = RecordSchema.of_known(model), 0, 0
        _check_inspected_order(model.rows, order)
        model._adopt(labels, order, start, matrix, start)
        return model

    def fit(self, X: TableLike, y: Any = None) -> Self:
        """Fit by maximum likelihood.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The record, laid out as ``rows`` says. Columns without a role are ignored. A Dask
            DataFrame must be partitioned by unit.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted model.
        """
        gather = partial(_evidence_of, self.order)
        return self._fit_evidence(*gather_evidence(X, RecordSchema.of(self), self.states, gather))

    @property
    def time_step_(self) -> Any:
        """The length of one step: a number, a Timedelta or an offset."""
        return self._schema.step_clock.step

    @over_partitions
    def predict(self, X: TableLike) -> Array:
        """Predict the most probable state at the step after each row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            Labels from ``states_``.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.states_[best]

    @over_partitions
    def predict_proba(self, X: TableLike) -> Floats:
        """Predict the chance of each state at the step after each row.

        Until a unit has ``order`` states, the start law says what comes next. After skipped
        steps, the shares of all windows do.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            In the order of ``states_``.
        """
        rows = self._read(X)
        check_result_size(len(rows.codes), len(self.states_), "X")
        if rows.kind == "inspection":
            return rows.panel.restore(self.transmat_[rows.codes])
        windows, steps = Windows.of(rows, self._order), _step_of_each_row(rows)
        contexts, depths = windows.contexts[steps], windows.depths[steps]
        proba, short = self.transmat_[contexts], depths < self._order
        proba[short] = self._opening(contexts[short], depths[short], windows.unbroken[steps][short])
        return rows.panel.restore(proba)

    def stationary_distribution(self, *, by_context: bool = False) -> TableLike:
        """Compute the long-run share of the time in each state.

        Parameters
        ----------
        by_context : bool, default=False
            Give the share of each context instead.

        Returns
        -------
        Series of shape (n_states,) or (n_states ** order,)
            The shares, which sum to 1.
        """
        n = len(self._labels)
        law = _stationary(self.transmat_, self.startprob_ > 0)
        if by_context:
            index = self._context_columns()
        else:
            index, law = {"state": self.states_}, law.reshape(-1, n).sum(axis=0)
        return make_table(index | {"stationary": law}, list(index))["stationary"]

    def summary(self) -> TableLike:
        """Tabulate ``transmat_``.

        Returns
        -------
        DataFrame of shape (n_states ** order, n_states)
            Indexed by the states of each context, oldest first.
        """
        check_is_fitted(self)
        index = self._context_columns()
        table = make_table(index | dict(enumerate(self.transmat_.T)), list(index))
        return table.set_axis(self._labels, axis=1)

    def score(self, X: TableLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Compute the mean log-likelihood per row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            A record, laid out as in :meth:`fit`.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row.

        Returns
        -------
        float
            The mean of :meth:`score_samples`. Higher is better.
        """
        return mean_score(self.score_samples(X), sample_weight)

    def score_samples(self, X: TableLike) -> Floats:
        """Compute each row's share of the log-likelihood.

        A fitted model gives a small chance to what it never saw, so its scores are finite. A model
        from :meth:`from_params` scores impossible data as minus infinity.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            A record, laid out as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The log chance of the steps that the row fills, or of the state at an inspection.
        """
        rows = self._read(X, "score")
        return rows.panel.restore(self._score_rows(rows, smooth=self._n_steps > 0))

    def aic(self, X: TableLike = None) -> float:
        """Compute Akaike's information criterion.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            A record, laid out as in :meth:`fit`. By default, the training data.

        Returns
        -------
        float
            Lower is better.
        """
        return criteria.aic(self._exact_log_likelihood(X)[0], self.n_parameters_)

    def bic(self, X: TableLike = None) -> float:
        """Compute the Bayesian information criterion.

        Its sample size is the number of time steps, or of inspections.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            A record, laid out as in :meth:`fit`. By default, the training data.

        Returns
        -------
        float
            Lower is better.
        """
        log_likelihood, size = self._exact_log_likelihood(X)
        return criteria.bic(log_likelihood, self.n_parameters_, size)

    def sample(
        self, n_units: int = 1, n_steps: int = 100, *, random_state: Seed = None
    ) -> TableLike:
        """Simulate units for exactly ``n_steps`` steps each.

        Parameters
        ----------
        n_units : int, default=1
            More than one needs ``unit_col``.
        n_steps : int, default=100
            All units together may have 100,000,000.
        random_state : int, RandomState or Generator, default=None
            Seeds the simulation.

        Returns
        -------
        table
            Laid out as the model reads it. Inspections come at every step.
        """
        check_is_fitted(self)
        paths = self._simulate(*check_simulation_size(n_units, n_steps), make_rng(random_state))
        return self._schema.write_paths(paths, self.states_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    @property
    def _labels(self) -> list[Hashable]:
        check_is_fitted(self)
        return self.states_.tolist()

    def _read(self, X: TableLike, purpose: Purpose = "predict") -> StateRows:
        labels = self._labels
        return read_rows(self._schema, self._schema.read(X), labels, purpose=purpose)

    def _exact_log_likelihood(self, X: TableLike) -> tuple[float, int]:
        check_is_fitted(self)
        if X is not None:
            rows = self._read(X, "score")
            return float(self._score_rows(rows, smooth=False).sum()), n_observations(rows)
        if not self._n_steps:
            raise ValueError(NO_TRAINING_DATA)
        return self.log_likelihood_, self._n_steps

    def _fit_evidence(self, evidence: Evidence, schema: RecordSchema) -> Self:
        counts: WindowCounts = evidence.counts
        initial = check_option(self.initial, "initial", INITIAL)
        labels = choose_states(self.states, counts.steps)
        n, order = len(labels), check_order(self.order, len(labels))
        if not counts.moves:
            raise ValueError(
                f"order={order} needs a unit with more than {order} successive steps, but X has "
                f"none among its {counts.steps.total()} sample(s). Lower order."
            )
        moves = tabulate(counts.moves, labels, order + 1).reshape(-1, n)
        shares, size = _shares(tabulate(counts.contexts, labels, order)), counts.steps.total()
        if schema.rows == "inspection":
            visits = joined(evidence.histories, labels)
            moves, size = visits.successions(n), len(visits.states)
            transmat, of_moves = markov_transmat(visits, labels)
        else:
            _warn_of_dead_ends(labels, [counts.steps[label] for label in labels], moves)
            transmat = _shares(moves)
            of_moves = special.xlogy(moves, transmat).sum()
        firsts = [tabulate(counts.firsts, labels, depth) for depth in range(1, order + 1)]
        start = np.ones(n**order)
        if initial == "mle":
            # A unit too short for a context counts towards all that it could begin.
            start = sum(np.repeat(f * len(f), n**order // len(f)) for f in firsts) * start
        elif initial == "stationary":
            start = _stationary(transmat, shares > 0)
        elif initial == "frequency":
            start = shares
        elif initial == "product":
            singles = _shares(np.array([float(counts.steps[label]) for label in labels]))
            for depth in range(order):
                start = (start.reshape(n**depth, n, -1) * singles[:, None]).ravel()
        start = _shares(start)

        self._adopt(labels, order, start, transmat, shares)
        schema.publish(self)
        self.counts_ = moves.astype(np.int64)
        self._n_steps, self._n_units = size, counts.firsts.total()
        starts = [special.xlogy(f, start.reshape(len(f), -1).sum(axis=1)).sum() for f in firsts]
        self.log_likelihood_ = float(sum(starts) + of_moves)
        return self

    def _score_rows(self, rows: StateRows, *, smooth: bool) -> Floats:
        """Smoothing treats what never followed a context as having followed it half a time."""
        if rows.kind == "inspection":
            return self._score_visits(Visits.of(rows), smooth=smooth)
        windows = Windows.of(rows, self._order)
        contexts, depths = windows.before
        chances, short = self.transmat_[contexts, windows.states], depths < self._order
        opening = self._opening(contexts[short], depths[short], windows.unbroken[short])
        chances[short] = opening[np.arange(len(opening)), windows.states[short]]
        if smooth:
            seen = np.where(short, self._n_units, self.counts_.sum(axis=1)[contexts])
            chances = np.where(chances > 0, chances, 0.5 / (seen + 1))
        else:
            chances[short & ~windows.unbroken] = 1  # the likelihood conditions on these
        row_of_step = np.repeat(np.arange(len(rows.codes)), rows.spans)
        return np.bincount(row_of_step, log_of(chances), len(rows.codes)).astype(np.float64)

    def _score_visits(self, visits: Visits, *, smooth: bool) -> Floats:
        chances, follows = self.startprob_[visits.states], visits.other_states >= 0
        gaps = gaps_with_room(visits, np.argwhere(self.transmat_), len(self.states_))
        for gap in np.unique(gaps[follows]):
            rows = np.flatnonzero(follows & (gaps == gap))
            power = np.linalg.matrix_power(self.transmat_, gap)
            chances[rows] = power[visits.other_states[rows], visits.states[rows]]
        if smooth:
            seen = np.where(follows, self.counts_.sum(axis=1)[visits.other_states], self._n_units)
            chances = np.where(chances > 0, chances, 0.5 / (seen + 1))
        return log_of(chances)

    def _simulate(self, n_units: int, n_steps: int, rng: np.random.Generator) -> Ints:
        contexts = rng.choice(len(self.startprob_), n_units, p=self.startprob_).astype(np.intp)
        heads = np.unravel_index(contexts, (len(self.states_),) * self._order)
        uniforms = rng.random((n_units, max(n_steps - self._order, 0)))
        tails = walk_contexts(contexts, cumulative(self.transmat_), uniforms)
        return np.column_stack([*heads, tails])[:, :n_steps]

    def _adopt(
        self, labels: list[Hashable], order: int, start: Floats, transmat: Floats, shares: Floats
    ) -> None:
        self.states_, self.startprob_, self.transmat_ = as_array(labels), start, transmat
        self.n_parameters_ = (len(labels) - 1) * len(transmat)
        self._order, self._window_shares = order, shares

    def _opening(self, contexts: Ints, depths: Ints, unbroken: Bools) -> Floats:
        """The chance of each next state after fewer than ``order`` states."""
        n = len(self.states_)
        proba = np.zeros((len(contexts), n))
        for law, chosen in ((self.startprob_, unbroken), (self._window_shares, ~unbroken)):
            for depth in np.unique(depths[chosen]):
                rows = chosen & (depths == depth)
                proba[rows] = _shares(law.reshape(n**depth, n, -1).sum(axis=2))[contexts[rows]]
        return proba

    def _context_columns(self) -> dict[str, Array]:
        order = self._order
        digits = np.unravel_index(np.arange(len(self.transmat_)), (len(self.states_),) * order)
        return {f"lag_{order - i}": self.states_[digit] for i, digit in enumerate(digits)}


def _check_inspected_order(rows: str, order: int) -> None:
    if rows == "inspection" and order != 1:
        raise ValueError(
            "rows='inspection' needs order=1: the steps before a visit are not seen. For stays "
            "with a memory, use SemiMarkovReliability."
        )


def _evidence_of(order: int, rows: StateRows) -> Evidence:
    _check_inspected_order(rows.kind, order)
    histories = [(rows.labels, Visits.of(rows))] if rows.kind == "inspection" else []
    return Evidence(Windows.of(rows, order).count(), [*histories])


def _warn_of_dead_ends(labels: list[Hashable], n_steps: list[int], moves: Floats) -> None:
    followed = moves.reshape(-1, len(labels), len(labels)).any(axis=(0, 2))
    for state in np.flatnonzero(~followed & (np.array(n_steps) >= MIN_DEAD_ENDS))[:1]:
        warn(
            f"No step ever follows state {labels[state]!r}, so any state is taken to be equally "
            "likely after it. If it is absorbing, end each such history with order + 1 rows of it."
        )


def _shares(counts: Floats) -> Floats:
    """Along the last axis; equal where there are no counts."""
    counts = counts + ~counts.any(axis=-1, keepdims=True)
    return counts / counts.sum(axis=-1, keepdims=True)


def _step_of_each_row(rows: StateRows) -> Ints:
    """The step at which each sorted row is taken: the last of an episode, else the row's own."""
    spans = rows.spans
    ends = np.cumsum(spans)
    if rows.kind != "episode":
        return ends - spans
    firsts = (ends - spans)[rows.panel.offsets[:-1]]
    return np.maximum(ends - 1, np.repeat(firsts, rows.panel.lengths))


def _stationary(transmat: Floats, sources: Bools) -> Floats:
    """The stationary law of the chain that shifts each context by its next state."""
    size, entries = len(transmat), np.arange(transmat.size)
    moves = (transmat.ravel(), (entries // transmat.shape[1], entries % size))
    return stationary_law(sparse.csr_array(moves, shape=(size, size)), sources)
