"""MarkovChain."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import check_floats, check_option, check_probabilities, check_result_size
from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints, TableLike
from skrel._panel import Panel, make_table, over_partitions
from skrel.markov._base import ObservedChain
from skrel.markov._chain import cumulative, log_of
from skrel.markov._graph import stationary_law
from skrel.markov._layout import RecordSchema
from skrel.markov._records import Rows
from skrel.markov._sequence_kernel import walk_contexts
from skrel.markov._states import as_array, choose_states, name_states
from skrel.markov._windows import WindowCounts, Windows, check_order, tabulate

INITIAL = ("mle", "stationary", "frequency", "product", "uniform")
#: A state that only ever ends histories brings a warning once it has ended this many.
MIN_DEAD_ENDS = 3


class MarkovChain(ObservedChain):
    """A chain whose next state depends on the last ``order`` states.

    A context is ``order`` successive states. Contexts are numbered in base ``n_states``, with
    the oldest state as the leading digit.

    Parameters
    ----------
    order : int, default=1
        ``n_states ** (order + 1)`` may be at most 10,000,000.
    state_col, duration_col, unit_col, time_col, rows, time_step, states
        As in :class:`SemiMarkovReliability`. Windows span neither units nor skipped steps.
    initial : {"mle", "stationary", "frequency", "product", "uniform"}, default="mle"
        The law of the first context: shares of the units' first contexts, the stationary law,
        shares of all windows, products of the shares of single states, or equal.

    Attributes
    ----------
    states_ : ndarray of shape (n_states,)
    startprob_ : ndarray of shape (n_states ** order,)
    transmat_ : ndarray of shape (n_states ** order, n_states)
        A context that was never continued has a uniform row.
    counts_ : ndarray of shape (n_states ** order, n_states)
        How often each state followed each context.
    log_likelihood_ : float
    n_parameters_ : int
    time_step_ : number, Timedelta or offset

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
        """A known chain, ready to use.

        Parameters
        ----------
        transmat : array-like of shape (n_states ** order, n_states)
        startprob : array-like of shape (n_states ** order,), default=None
            The stationary law by default.
        **params
            For the constructor. ``states`` are 0, 1, ... by default.

        Returns
        -------
        MarkovChain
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
        model._schema, model._n_steps, model._n_units = model._given_schema(), 0, 0
        model._adopt(labels, order, start, matrix, start)
        return model

    @over_partitions
    def predict(self, X: TableLike) -> Array:
        """The most probable state at the step after each row, of shape (n_rows,)."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.states_[best]

    @over_partitions
    def predict_proba(self, X: TableLike) -> Floats:
        """The chance of each state at the step after each row, of shape (n_rows, n_states).

        Until a unit has ``order`` states, the start law says what comes next. After skipped
        steps, the shares of all windows do.
        """
        rows = self._read(X)
        check_result_size(len(rows.codes), len(self.states_), "X")
        windows, steps = Windows.of(rows, self._order), _step_of_each_row(rows)
        contexts, depths = windows.contexts[steps], windows.depths[steps]
        proba, short = self.transmat_[contexts], depths < self._order
        proba[short] = self._opening(contexts[short], depths[short], windows.unbroken[steps][short])
        return rows.panel.restore(proba)

    def stationary_distribution(self, *, by_context: bool = False) -> TableLike:
        """A Series of the long-run share of the time in each state, or in each context."""
        n = len(self._labels)
        law = _stationary(self.transmat_, self.startprob_ > 0)
        if by_context:
            index = self._context_columns()
        else:
            index, law = {"state": self.states_}, law.reshape(-1, n).sum(axis=0)
        return make_table(index | {"stationary": law}, list(index))["stationary"]

    def summary(self) -> TableLike:
        """``transmat_`` as a DataFrame, indexed by the states of each context, oldest first."""
        check_is_fitted(self)
        index = self._context_columns()
        table = make_table(index | dict(enumerate(self.transmat_.T)), list(index))
        return table.set_axis(self._labels, axis=1)

    def _count(self, schema: RecordSchema, panel: Panel) -> WindowCounts:
        return Windows.of(self._training_rows(schema, panel), self.order).count()

    def _fit_counts(self, counts: WindowCounts, schema: RecordSchema) -> Self:
        initial = check_option(self.initial, "initial", INITIAL)
        labels = choose_states(self.states, counts.steps)
        n, order = len(labels), check_order(self.order, len(labels))
        if not counts.moves:
            raise ValueError(
                f"order={order} needs a unit with more than {order} successive steps, but X has "
                f"none among its {counts.steps.total()} sample(s). Lower order."
            )
        moves = tabulate(counts.moves, labels, order + 1).reshape(-1, n)
        _warn_of_dead_ends(labels, [counts.steps[label] for label in labels], moves)
        transmat, shares = _shares(moves), _shares(tabulate(counts.contexts, labels, order))
        firsts = [tabulate(counts.firsts, labels, depth) for depth in range(1, order + 1)]
        start = np.ones(n**order)
        if (
            initial == "mle"
        ):  # a unit too short for a context counts towards all that it could begin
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
        self._n_steps, self._n_units = counts.steps.total(), counts.firsts.total()
        starts = [special.xlogy(f, start.reshape(len(f), -1).sum(axis=1)).sum() for f in firsts]
        self.log_likelihood_ = float(sum(starts) + special.xlogy(moves, transmat).sum())
        return self

    def _score_rows(self, rows: Rows, *, smooth: bool) -> Floats:
        """Smoothing treats what never followed a context as having followed it half a time."""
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


def _warn_of_dead_ends(labels: list[Hashable], n_steps: list[int], moves: Floats) -> None:
    followed = moves.reshape(-1, len(labels), len(labels)).any(axis=(0, 2))
    for state in np.flatnonzero(~followed & (np.array(n_steps) >= MIN_DEAD_ENDS))[:1]:
        warnings.warn(
            f"No step ever follows state {labels[state]!r}, so any state is taken to be equally "
            "likely after it. If it is absorbing, end each such history with order + 1 rows of it.",
            UserWarning,
            stacklevel=4,
        )


def _shares(counts: Floats) -> Floats:
    """Along the last axis; equal where there are no counts."""
    counts = counts + ~counts.any(axis=-1, keepdims=True)
    return counts / counts.sum(axis=-1, keepdims=True)


def _step_of_each_row(rows: Rows) -> Ints:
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
