"""The hidden hybrid Markov/semi-Markov model: its parameters and how it is fitted."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import (
    check_integer,
    check_number,
    check_option,
    check_options,
    check_probabilities,
    make_rng,
)
from skrel._core.nested import NestedDefaultsMixin
from skrel._core.parallel import threads
from skrel._core.persistence import Versioned
from skrel._core.typing import Array, ColumnKey, Floats, Ints, Seed, TableLike
from skrel._panel import Schema, is_partitioned, make_table, over_partitions
from skrel.durations import DurationLaw
from skrel.emissions import Emission, Gaussian
from skrel.hsmm._fit.cluster import ClusterData
from skrel.hsmm._fit.fitter import Fitter, LocalData, blind_spots, in_natural_order
from skrel.hsmm._fit.steps import Parameters
from skrel.hsmm._histories import End
from skrel.hsmm._readings import ReadingPredictions
from skrel.hsmm._starts import labelling
from skrel.hsmm._starts.starter import (
    Starter,
    check_max_duration,
    check_transmat,
    natural_max_duration,
)
from skrel.hsmm._structure.chain import MAX_SAMPLED_ROWS, Chain
from skrel.hsmm._structure.macro_states import with_macro_states
from skrel.hsmm._structure.topology import Topology

_PARTS = ("startprob", "transmat", "sojourn", "emission")


class HybridSemiMarkovHMM(
    ReadingPredictions, NestedDefaultsMixin, TransformerMixin, Versioned, BaseEstimator
):
    """A hidden Markov model in which any state may have its own law for the length of a stay.

    With a failure state, as in ``topology="left_to_right"``, it gives the exact distribution of
    each unit's remaining life at every row.

    Parameters
    ----------
    n_states : int, default=4
        States in all, the failure state included; with ``n_branches``, in each branch.
    topology : {"ergodic", "left_to_right"} or bool array (n_states, n_states), default="ergodic"
        The allowed transitions. Left to right starts in state 0, may skip ahead, never goes
        back, and ends in the failure state, which is the last.
    n_branches : int, default=1
        Parallel left-to-right chains, for fault modes and speeds, that share the failure state.
    macro_states : dict or list, default=None
        Networks of states that share one emission. ``{1: ("series", 3), 2: ("parallel", 2)}``
        replaces states 1 and 2 by such networks. A list such as ``[0, 0, 1]`` instead gives the
        macro-state of each state of the topology.
    semi : "auto", bool or bool array (n_states,), default="auto"
        Which states are semi-Markov. ``"auto"`` and ``True`` mean all that can be left.
    sojourn : str, law or list by state, default="gamma"
        A family of :mod:`skrel.durations`, ``"auto"`` for the family of lowest BIC at the start,
        or a law to start from.
    max_duration : int, default=None
        The longest stay, in steps. By default the longest training history, but at most the
        larger of 1,000 and four times the longest stay at the start.
    emission : Emission, default=None
        From :mod:`skrel.emissions`; ``Gaussian()`` by default.
    sequence_end : {"auto", "open", "alive", "failed"}, default="auto"
        How units end in ``fit`` and ``score``: nothing is known, they have not failed, or they
        failed at their last row. ``"auto"`` is ``"failed"`` if there is a failure state. Other
        methods assume ``"alive"``. Every method takes ``end=`` to say otherwise.
    event_col : column, default=None
        True on a failure row. It overrides ``sequence_end``, unit by unit.
    sequence_start : {"new", "midlife"}, default="new"
        Whether units were first seen new, or at an unknown state and age.
    midlife_col : column, default=None
        True for a unit first seen in mid-life. It overrides ``sequence_start``, unit by unit.
    state_col : column, default=None
        The state or macro-state of a row where it is known, else NaN. Only ``fit`` reads it.
    unit_col, time_col : column, default=None
        Whose row it is, and when. Without them, ``X`` is one sequence in row order.
    time_step : number, Timedelta or frequency, default=None
        The step of the time grid; learned by default.
    failure_state : "auto", int or None, default="auto"
        ``"auto"`` is the last absorbing state, if there is one.
    init : {"auto", "hotelling", "equal", "accelerating", "kmeans"}, default="auto"
        How rows are first labelled: by cutting each history at its changes in mean, into equal
        or into shortening pieces, or by clustering. ``"auto"`` is ``"hotelling"`` if states only
        move forward, else ``"kmeans"``.
    startprob_init, transmat_init : array, default=None
        Starting values. Their zeros stay zero.
    fixed : tuple of {"startprob", "transmat", "sojourn", "emission"}, default=()
        The parts that keep their starting values.
    tempering : float, default=1.0
        Multiplies the log densities in predictions, but not in ``fit`` or the scores. Below 1 it
        makes up for readings whose errors persist from row to row, which count too often.
    n_init : int, default=1
        Starts to try; the likeliest fit is kept.
    max_iter : int, default=200
        Most EM iterations. 0 keeps the start.
    tol : float, default=1e-4
        EM stops when the log-likelihood per row gains less than this.
    n_jobs : int, default=None
        Threads. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    startprob_ : ndarray of shape (n_states_,)
    transmat_ : ndarray of shape (n_states_, n_states_)
        The next state when a stay ends. Only Markov states have a diagonal.
    sojourn_ : list of law or None
        In steps, and renormalised on 1 to ``max_duration_``. None for a Markov state.
    emission_ : Emission
    macro_states_ : ndarray of shape (n_states_,)
        Each state's place in ``emission_``.
    state_places_ : dict of ndarray of shape (n_states_,)
        Each state's ``"branch"``, ``"fault_mode"`` and ``"stage"``. Failure is the last stage, in
        branch and mode -1.
    midlife_startprob_ : ndarray of shape (n_states_,)
        The state of a unit first seen in mid-life: fitted if training had such units, else the
        share of life spent in each state.
    n_states_, max_duration_, n_parameters_, n_iter_ : int
    failure_state_ : int or None
    time_step_ : number, Timedelta or DateOffset
    log_likelihood_ : float
        The total on the training data.
    history_ : ndarray of shape (n_iter_,)
        The log-likelihood after each iteration, less the emission's penalty if it has one.
    converged_ : bool

    Examples
    --------
    >>> from skrel import HybridSemiMarkovHMM
    >>> from skrel.datasets import make_degradation
    >>> fleet = make_degradation(20, random_state=0)
    >>> model = HybridSemiMarkovHMM(topology="left_to_right", unit_col="unit", time_col="cycle")
    >>> model.fit(fleet.X_train).predict_interval(fleet.X_test).shape[1]
    2
    """

    def __init__(
        self,
        n_states: int = 4,
        *,
        topology: str | ArrayLike = "ergodic",
        n_branches: int = 1,
        macro_states: Mapping[int, tuple[str, int]] | Sequence[int] | None = None,
        semi: str | bool | ArrayLike = "auto",
        sojourn: str | DurationLaw | Sequence[str | DurationLaw | None] = "gamma",
        max_duration: int | None = None,
        emission: Emission | None = None,
        sequence_end: str = "auto",
        event_col: ColumnKey = None,
        sequence_start: str = "new",
        midlife_col: ColumnKey = None,
        state_col: ColumnKey = None,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        time_step: Any = None,
        failure_state: int | str | None = "auto",
        init: str = "auto",
        startprob_init: ArrayLike | None = None,
        transmat_init: ArrayLike | None = None,
        fixed: Collection[str] = (),
        tempering: float = 1.0,
        n_init: int = 1,
        max_iter: int = 200,
        tol: float = 1e-4,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_states = n_states
        self.topology = topology
        self.n_branches = n_branches
        self.macro_states = macro_states
        self.semi = semi
        self.sojourn = sojourn
        self.max_duration = max_duration
        self.emission = emission
        self.sequence_end = sequence_end
        self.event_col = event_col
        self.sequence_start = sequence_start
        self.midlife_col = midlife_col
        self.state_col = state_col
        self.unit_col = unit_col
        self.time_col = time_col
        self.time_step = time_step
        self.failure_state = failure_state
        self.init = init
        self.startprob_init = startprob_init
        self.transmat_init = transmat_init
        self.fixed = fixed
        self.tempering = tempering
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @classmethod
    def from_params(
        cls,
        *,
        startprob: ArrayLike,
        transmat: ArrayLike,
        sojourn: Sequence[DurationLaw | None] | None = None,
        emission: Emission,
        failure_state: int | None = None,
        **params: Any,
    ) -> Self:
        """A known model, ready to predict. A later ``fit`` starts from these values.

        ``sojourn`` has a law for each semi-Markov state and None for each Markov one. ``params``
        go to the constructor. Numeric times advance by 1 unless ``time_step`` says otherwise.
        """
        n = np.size(startprob)
        start = check_probabilities(startprob, "startprob", (n,))
        matrix = check_probabilities(transmat, "transmat", (n, n))
        laws: list[DurationLaw | None] = [None] * n if sojourn is None else list(sojourn)
        if len(laws) != n or not all(isinstance(law, DurationLaw | None) for law in laws):
            raise ValueError(f"sojourn must list a law or None for each of the {n} states.")
        if params.get("max_duration") is None:
            params["max_duration"] = natural_max_duration(laws)
        implied: dict[str, Any] = {
            "n_states": n,
            "topology": matrix > 0,
            "semi": [law is not None for law in laws],
        }
        model = cls(
            sojourn=laws,
            emission=emission,
            failure_state=failure_state,
            startprob_init=start,
            transmat_init=matrix,
            **(implied | params),
        )
        topology = model._build_topology()
        if topology.semi.tolist() != implied["semi"]:
            raise ValueError("n_states and semi must agree with sojourn; leave them out.")
        if getattr(emission, "n_states_", None) != (count := topology.n_emissions):
            raise ValueError(f"emission must be fitted or from from_params, with {count} states.")
        check_transmat(matrix, "transmat", topology)
        topology = topology.fitted_to(start, matrix)
        limit = check_max_duration(params["max_duration"], topology)
        chain = Chain(start.copy(), matrix.copy(), list(laws), limit, topology)
        chain.log_tables()  # raises if a law has no mass within max_duration
        model._adopt(Parameters(chain, deepcopy(emission)), n_rows=0)
        model._schema = model._new_schema()
        model._schema.features = list(range(emission.n_features_in_))
        model._schema.coding = model.emission_._features
        return model

    def fit(self, X: TableLike, y: Any = None, *, end: End = None) -> Self:
        """Fit by EM.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time. NaN is a missing reading. A Dask DataFrame must be
            partitioned by unit.
        y : ignored
        end : str or mapping from unit to str, default=None
            ``"open"``, ``"alive"`` or ``"failed"``; overrides ``sequence_end`` and ``event_col``.
        """
        return self._fit(X, end, quietly=False)

    def _fit(self, X: TableLike, end: End, quietly: bool) -> Self:
        topology, schema = self._build_topology(), self._new_schema()
        method = check_option(self.init, "init", labelling.METHODS)
        self._tempering()
        if not isinstance(self.emission, Emission | None):
            raise ValueError(f"emission must come from skrel.emissions; got {self.emission!r}.")
        emission, reader = self._part("emission"), self._reader(topology)
        starts = self.startprob_init, self.transmat_init, self.sojourn, self.max_duration
        with threads(self.n_jobs) as run:
            source = X, schema, emission, reader, end
            data = ClusterData(*source) if is_partitioned(X) else LocalData(*source, run)
            starter = Starter(topology, data.emission, method, *starts)
            result = Fitter(data, starter, self._fixed(), make_rng(self.random_state)).fit(
                n_init=check_integer(self.n_init, "n_init", 1),
                max_iter=check_integer(self.max_iter, "max_iter", 0),
                tol=check_number(self.tol, "tol", 0),
                verbose=self.verbose,
            )
        if not quietly:
            if self.max_iter > 0 and not result.converged:
                warnings.warn(
                    f"EM did not reach tol={self.tol:g} in max_iter={self.max_iter} iterations. "
                    "The model is usable; raise max_iter or tol to let it converge.",
                    ConvergenceWarning,
                    stacklevel=3,
                )
            for warning in blind_spots(result.model.chain, data.totals, self.max_duration):
                warnings.warn(warning, stacklevel=3)

        by_state = self.startprob_init is not None or self.transmat_init is not None
        told_apart = by_state or isinstance(self.sojourn, list | tuple) or data.totals.n_labelled
        self._adopt(
            result.model if told_apart else in_natural_order(result.model), data.totals.n_rows
        )
        data.schema.publish(self)
        self.log_likelihood_, self.history_ = result.statistics.log_likelihood, result.history
        self.n_iter_, self.converged_ = len(result.history), result.converged
        return self

    @over_partitions
    def transform(self, X: TableLike, *, end: End = None) -> Floats:
        """The causal state probabilities of :meth:`filter_proba`."""
        return self.filter_proba(X, end=end)

    def fit_transform(self, X: TableLike, y: Any = None, *, end: End = None) -> Floats:
        """Fit, then filter as for new data: ``end`` informs the fit but not the features."""
        return self.fit(X, y, end=end).filter_proba(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """The names of the columns of :meth:`transform`: state_0, state_1 and so on."""
        check_is_fitted(self)
        self._schema.input_names(input_features)
        return np.array([f"state_{state}" for state in range(self.n_states_)], dtype=object)

    def sample(
        self,
        n_units: int = 1,
        n_steps: int | None = None,
        *,
        end: str | None = None,
        random_state: Seed = None,
    ) -> tuple[TableLike, Ints]:
        """Simulate units.

        Parameters
        ----------
        n_units : int, default=1
            More than one needs ``unit_col``.
        n_steps : int, default=None
            Most rows per unit. Needed unless units stop at failure.
        end : {"failed", "open"}, default=None
            Whether a unit stops at its first row in the failure state, as it does by default.
        random_state : int, RandomState or Generator, default=None
            The model's own by default.

        Returns
        -------
        X : table
            Laid out as the model reads it. Units start as new, and ``state_col`` is empty.
        states : ndarray of shape (n_rows,)
        """
        chain = self._chain()
        stops = (
            check_option("failed" if end is None else end, "end", ("failed", "open")) == "failed"
        )
        if n_steps is not None or not stops or self.failure_state_ is None:
            n_steps = check_integer(n_steps, "n_steps", 1, MAX_SAMPLED_ROWS)
        n_units = check_integer(n_units, "n_units", 1, MAX_SAMPLED_ROWS)
        rng = make_rng(self.random_state if random_state is None else random_state)
        states, offsets = chain.sample(n_units, n_steps, stops, rng)
        X = self._schema.write(
            self.emission_.sample(self.macro_states_[states], offsets, rng),
            offsets,
            event_col=np.isin(np.arange(len(states)), offsets - 1)
            & (states == self.failure_state_),
            midlife_col=np.zeros(len(states), dtype=bool),
            state_col=np.full(len(states), np.nan),
        )
        return X, states

    def summary(self) -> TableLike:
        """A DataFrame with each state's kind, start probability and stay, in steps.

        With branches it also has each state's branch, fault mode and stage.
        """
        mean, std = self._chain().stay_moments()
        kinds = np.where(self._topology.semi, "semi-Markov", "Markov")
        if self.failure_state_ is not None:
            kinds[self.failure_state_] = "failure"
        columns: dict[str, Any] = {
            "state": np.arange(self.n_states_),
            "kind": kinds,
            "startprob": self.startprob_,
            "mean_stay": mean,
            "std_stay": std,
            "sojourn": self.sojourn_,
        }
        if self._topology.n_branches > 1:
            columns |= self._topology.places()
        if self._topology.n_emissions < self.n_states_:
            columns["macro_state"] = self.macro_states_
        return make_table(columns, ["state"])

    @property
    def state_places_(self) -> dict[str, Ints]:
        check_is_fitted(self)
        return self._topology.places()

    @property
    def time_step_(self) -> Any:
        return self._schema.step

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _default_parts(self) -> dict[str, BaseEstimator]:
        return {"emission": Gaussian()}

    def _fixed(self) -> frozenset[str]:
        return check_options(self.fixed, "fixed", _PARTS)

    def _build_topology(self) -> Topology:
        semi = self.semi
        if isinstance(self.sojourn, list | tuple) and isinstance(semi, str) and semi == "auto":
            every = Topology.build(self.topology, self.n_states, self.n_branches, True, None).semi
            if len(every) == len(self.sojourn):
                semi = every & [law is not None for law in self.sojourn]
        topology = Topology.build(
            self.topology, self.n_states, self.n_branches, semi, self.failure_state
        )
        return with_macro_states(topology, self.macro_states)

    def _new_schema(self) -> Schema:
        reserved = {name: getattr(self, name) for name in ("event_col", "midlife_col", "state_col")}
        return Schema(type(self).__name__, self.unit_col, self.time_col, reserved, self.time_step)

    def _adopt(self, model: Parameters, n_rows: int) -> None:
        chain = model.chain
        counts = chain.topology.n_parameters()
        counts["sojourn"] = sum(
            law.n_parameters(chain.max_duration) for law in chain.sojourn if law
        )
        if chain.midlife_startprob is not None:
            counts["startprob"] += len(chain.topology.working) - 1
        counts["emission"] = model.emission.n_parameters_
        self.n_parameters_ = sum(counts[part] for part in _PARTS if part not in self._fixed())
        self.startprob_, self.transmat_ = chain.startprob, chain.transmat
        self.sojourn_, self.max_duration_ = chain.sojourn, chain.max_duration
        self.emission_ = model.emission
        self.n_states_, self.failure_state_ = chain.topology.n_states, chain.topology.failure
        self.macro_states_, self._midlife_startprob = chain.topology.emits, chain.midlife_startprob
        self._topology, self._n_rows = chain.topology, n_rows


def fit_quietly(model: HybridSemiMarkovHMM, X: TableLike) -> HybridSemiMarkovHMM:
    """Fit a hidden model without warnings about the quality of the fit.

    This is for estimators that hold a hidden model and judge it by other means. Unlike a warning
    filter, it is safe on several threads.

    Parameters
    ----------
    model : HybridSemiMarkovHMM
        The model, which is fitted in place.
    X : table of shape (n_rows, n_columns)
        As in :meth:`skrel.HybridSemiMarkovHMM.fit`.

    Returns
    -------
    HybridSemiMarkovHMM
        The same model.
    """
    return model._fit(X, None, quietly=True)


def require_failure_state(model: HybridSemiMarkovHMM) -> int:
    """Check that a hidden model's parameters give it a failure state, before it is fitted.

    Parameters
    ----------
    model : HybridSemiMarkovHMM
        Fitted or not.

    Returns
    -------
    int
        The failure state.

    Raises
    ------
    ValueError
        If there is none; the message says how to get one.
    """
    return model._build_topology().require_failure()
