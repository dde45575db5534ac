"""The hidden hybrid Markov/semi-Markov model: its whole public face."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core import criteria
from skrel._core.checks import (
    check_integer,
    check_number,
    check_option,
    check_options,
    check_probabilities,
    check_quantiles,
    check_result_size,
    check_sample_weight,
    interval_levels,
    make_rng,
)
from skrel._core.nested import NestedDefaultsMixin
from skrel._core.parallel import threads
from skrel._core.persistence import Versioned
from skrel._core.typing import Array, ColumnKey, Floats, Ints, Seed, TableLike
from skrel._core.warning import silenced
from skrel._panel import (
    Grid,
    LazyTransformMixin,
    Schema,
    SnappingStream,
    Table,
    is_partitioned,
    make_table,
    over_partitions,
)
from skrel.durations import DurationLaw
from skrel.emissions import Emission, Gaussian
from skrel.hsmm._fit.data import ClusterData, LocalData, TrainingReader
from skrel.hsmm._fit.diagnostics import warn_of_blind_spots
from skrel.hsmm._fit.evidence import ChainEvidence
from skrel.hsmm._fit.fitter import Fitter
from skrel.hsmm._fit.steps import Parameters
from skrel.hsmm._histories import End, HiddenHistories, HistoryReader
from skrel.hsmm._predict import heuristics, readings
from skrel.hsmm._predict.inference import (
    MAX_FORECAST_STEPS,
    PREDICTION_SMOOTHING,
    SCORE_SMOOTHING,
    Inference,
    by_row,
)
from skrel.hsmm._predict.latest import LatestStates
from skrel.hsmm._predict.life import NO_VALUES, LifeTables, whole_steps
from skrel.hsmm._predict.stream import HiddenStream
from skrel.hsmm._shards import Shard, make_shards
from skrel.hsmm._starts import labelling
from skrel.hsmm._starts.starter import (
    Starter,
    check_max_duration,
    check_transmat,
    natural_max_duration,
)
from skrel.hsmm._structure.chain import MAX_SAMPLED_ROWS, HiddenChain
from skrel.hsmm._structure.macro_states import with_macro_states
from skrel.hsmm._structure.midlife import occupancy, with_entry_states
from skrel.hsmm._structure.topology import Topology

_PARTS = ("startprob", "transmat", "sojourn", "emission")


class HybridSemiMarkovHMM(
    NestedDefaultsMixin, LazyTransformMixin, TransformerMixin, Versioned, BaseEstimator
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
        The state or macro-state of a row where it is known, else NaN. Only ``fit`` reads it,
        unless ``X`` has no sensors: then every method does.
    unit_col : column, default=None
        Whose row it is. Without it, ``X`` is one sequence.
    time_col : column, default=None
        When the row was recorded. Without it, each unit's rows are taken in order.
    time_step : number, Timedelta or frequency, default=None
        The step of the time grid; learned by default. Given, it also snaps each row to its
        nearest step.
    failure_state : "auto", int or None, default="auto"
        ``"auto"`` is the last absorbing state, if there is one.
    init : {"auto", "hotelling", "equal", "accelerating", "kmeans"}, default="auto"
        How rows are first labelled: by cutting each history at its changes in mean, into equal
        or into shortening pieces, or by clustering. ``"auto"`` is ``"hotelling"`` if states only
        move forward, else ``"kmeans"``.
    startprob_init : array of shape (n_states,), default=None
        Starting values of ``startprob_``. Its zeros stay zero.
    transmat_init : array of shape (n_states, n_states), default=None
        Starting values of ``transmat_``. Its zeros stay zero.
    fixed : tuple of {"startprob", "transmat", "sojourn", "emission"}, default=()
        The parts that keep their starting values.
    tempering : float, default=1.0
        Multiplies the log densities in predictions, but not in ``fit`` or the scores. Below 1 it
        makes up for readings whose errors persist from row to row, which count too often.
    n_init : int or "auto", default="auto"
        Starts to try; the likeliest fit is kept. ``"auto"`` makes 3 to 12 clustered starts, the
        more the smaller the table, but at most ``max_iter // 15``. It makes one if histories are
        cut into pieces, if the moves or the emission have starting values, or if ``tol`` is 0.
    max_iter : int, default=500
        Most EM iterations from one start. 0 keeps the start.
    tol : float, default=1e-4
        EM has converged when an iteration gains less log-likelihood per row than this. That can
        be a plateau, so the best starts go on, within ``max_iter``, until they gain a hundredth
        of it. 0 runs all iterations.
    n_jobs : int, default=None
        Threads. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Governs the starts, and ``sample``.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    startprob_ : ndarray of shape (n_states_,)
        The first state of a new unit.
    transmat_ : ndarray of shape (n_states_, n_states_)
        The next state when a stay ends. Only Markov states have a diagonal.
    sojourn_ : list of law or None
        In steps, and renormalised on 1 to ``max_duration_``. None for a Markov state.
    emission_ : Emission
        The fitted distribution of the readings in each state.
    macro_states_ : ndarray of shape (n_states_,)
        Each state's place in ``emission_``.
    state_places_ : dict of ndarray of shape (n_states_,)
        Each state's ``"branch"``, ``"fault_mode"`` and ``"stage"``. Failure is the last stage, in
        branch and mode -1.
    midlife_startprob_ : ndarray of shape (n_states_,)
        The state of a unit first seen in mid-life: fitted if training had such units, else the
        share of life spent in each state.
    n_states_ : int
        States in all, once branches and macro-states are expanded.
    failure_state_ : int or None
        The state whose entry ends a life.
    max_duration_ : int
        The longest stay, in steps.
    time_step_ : number, Timedelta or DateOffset
        The step of the time grid.
    log_likelihood_ : float
        The total on the training data.
    n_parameters_ : int
        The free parameters, as counted by ``aic`` and ``bic``.
    history_ : ndarray of shape (n_iter_,)
        The log-likelihood after each iteration, less the emission's penalty if it has one.
    n_iter_ : int
        The iterations from the start that was kept.
    converged_ : bool
        Whether the last of them gained less than ``tol``.

    See Also
    --------
    RULRegressor : Remaining life from sensors, with intervals calibrated on held-out units.
    SemiMarkovReliability : For states that are observed.
    skrel.emissions.Gaussian : The default distribution of the readings.

    References
    ----------
    .. [1] M. Amini, A. Bayat and R. Salehian, "hhsmm: an R package for hidden hybrid
       Markov/semi-Markov models", Computational Statistics 38, 2023.
    .. [2] Y. Guédon, "Hidden hybrid Markov/semi-Markov chains", Computational Statistics & Data
       Analysis 49(3), 2005.

    Examples
    --------
    >>> from skrel import HybridSemiMarkovHMM
    >>> from skrel.datasets import make_degradation
    >>> fleet = make_degradation(20, random_state=0)
    >>> model = HybridSemiMarkovHMM(topology="left_to_right", unit_col="unit", time_col="cycle")
    >>> model.fit(fleet.X_train).predict_interval(fleet.X_test).shape[1]
    2
    """

    _schema: Schema
    #: None for a model given by its parameters, or saved in format 1.
    _evidence: ChainEvidence | None
    _states_are_readings: bool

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
        n_init: int | str = "auto",
        max_iter: int = 500,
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
        """Build a known model, ready to predict. A later ``fit`` starts from these values.

        Parameters
        ----------
        startprob : array of shape (n_states,)
            The probability of starting in each state.
        transmat : array of shape (n_states, n_states)
            The next state when a stay ends. The diagonal is 0 for semi-Markov states.
        sojourn : list of DurationLaw or None, default=None
            A law for each semi-Markov state and None for each Markov one; by default all Markov.
        emission : Emission
            A fitted one, or one from its own ``from_params``.
        failure_state : int, default=None
            The absorbing state whose entry ends a life.
        **params : dict
            Passed to the constructor. Numeric times advance by 1 unless ``time_step`` is given.

        Returns
        -------
        HybridSemiMarkovHMM
            The model.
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
        chain = HiddenChain(start.copy(), matrix.copy(), list(laws), limit, topology)
        chain.log_tables()  # raises if a law has no mass within max_duration
        model._adopt(Parameters(chain, deepcopy(emission)), 0, model._fixed())
        model._evidence, model._states_are_readings = None, False
        model._schema = model._new_schema()
        model._schema.features = list(range(emission.n_features_in_))
        model._schema.coding = model.emission_.features_
        return model

    def fit(self, X: TableLike, y: Any = None, *, end: End = None) -> Self:
        """Fit the model by EM.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time. NaN is a missing reading. A Dask DataFrame must be
            partitioned by unit.
        y : None
            Ignored.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. It overrides ``sequence_end`` and ``event_col``.

        Returns
        -------
        HybridSemiMarkovHMM
            This model.
        """
        topology = self._build_topology()
        method = check_option(self.init, "init", labelling.METHODS)
        n_init = self._n_init()
        max_iter = check_integer(self.max_iter, "max_iter", 0)
        tol = check_number(self.tol, "tol", 0)
        self._tempering()
        if not isinstance(self.emission, Emission | None):
            raise ValueError(f"emission must come from skrel.emissions; got {self.emission!r}.")
        reader = TrainingReader(
            self._new_schema(), self._part("emission"), self._new_reader(topology), end
        )
        starts = self.startprob_init, self.transmat_init, self.sojourn, self.max_duration
        with threads(self.n_jobs) as mapper:
            data = ClusterData(X, reader) if is_partitioned(X) else LocalData(X, reader, mapper)
            reader, fixed = data.reader, self._fixed()
            if reader.histories.states_are_readings:
                fixed |= {"emission"}
            starter = Starter(topology, reader.emission, method, *starts)
            fitter = Fitter(data, starter, fixed, make_rng(self.random_state))
            run = fitter.fit(n_init, max_iter, tol, self.verbose)
            warn_of_blind_spots(run, data.totals, self.max_duration is not None)

        self._adopt(run.model, data.totals.n_rows, fixed)
        reader.schema.publish(self)
        self._states_are_readings = reader.histories.states_are_readings
        self._evidence = ChainEvidence.of(run.statistics, fixed)
        self.log_likelihood_, self.history_ = run.statistics.log_likelihood, np.array(run.history)
        self.n_iter_, self.converged_ = len(run.history), run.converged
        return self

    @over_partitions
    def predict(self, X: TableLike, *, end: End = None) -> Ints:
        """Find the most probable path of states (Viterbi). It uses later rows.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of int, of shape (n_rows,)
            The state of each row. For remaining life, see :meth:`predict_rul`.
        """
        return self.decode(X, end=end)[1]

    def decode(self, X: TableLike, *, end: End = None) -> tuple[float, Ints]:
        """Find the most probable path of states, and its probability.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        log_prob : float
            The joint log probability of the data and the path, summed over units.
        states : ndarray of int, of shape (n_rows,)
            As from :meth:`predict`.
        """
        grid, shards, _ = self._read(X, end)
        log_prob, path, _ = self._inference().decode(shards)
        return float(log_prob.sum()), path[grid.rows]

    @over_partitions
    def predict_proba(self, X: TableLike, *, end: End = None) -> Floats:
        """Give state probabilities from each unit's whole history, later rows included.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows, n_states_)
            In the row order of ``X``; each row sums to 1.
        """
        grid, shards, _ = self._read(X, end)
        return self._inference().smooth(shards)[grid.rows]

    @over_partitions
    def filter_proba(self, X: TableLike, *, end: End = None) -> Floats:
        """Give state probabilities from the rows up to each one.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows, n_states_)
            In the row order of ``X``; each row sums to 1.
        """
        grid, shards, _ = self._read(X, end)
        return self._inference().filter(shards)[0][grid.rows]

    def transform(self, X: TableLike, *, end: End = None) -> Floats:
        """Give the causal state probabilities of :meth:`filter_proba`, as features.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows, n_states_)
            In the row order of ``X``; each row sums to 1.
        """
        return self.filter_proba(X, end=end)

    def fit_transform(self, X: TableLike, y: Any = None, *, end: End = None) -> Floats:  # type: ignore[override]
        """Fit, and then filter as for new data.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time.
        y : None
            Ignored.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            As in :meth:`fit`. It informs the fit but not the features.

        Returns
        -------
        ndarray of shape (n_rows, n_states_)
            In the row order of ``X``; each row sums to 1.
        """
        return self.fit(X, y, end=end).filter_proba(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns of :meth:`transform`.

        Parameters
        ----------
        input_features : array of str, default=None
            Only checked against the training columns.

        Returns
        -------
        ndarray of str, of shape (n_states_,)
            ``state_0``, ``state_1`` and so on.
        """
        check_is_fitted(self)
        self._schema.input_names(input_features)
        return np.array([f"state_{state}" for state in range(self.n_states_)], dtype=object)

    @over_partitions
    def forecast_proba(
        self, X: TableLike, steps: int | Sequence[int] = 1, *, times: Any = None, end: End = None
    ) -> Floats:
        """Give state probabilities some time after each row, from the rows up to it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        steps : int or list of int, default=1
            How many steps ahead, at most 100,000.
        times : number, Timedelta or list of these, default=None
            In place of ``steps``, horizons as in :meth:`predict_survival_function`.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows, n_states_) or (n_rows, n_horizons, n_states_)
            The second shape is for a list of horizons.
        """
        histories, step = self._histories(X, end)
        if times is not None:
            if np.ndim(steps) or steps != 1:
                raise ValueError("Give either steps or times, not both.")
            horizons = whole_steps(self._schema.horizons(times), step)
            listed, name = [int(horizon) for horizon in horizons], "times, in steps,"
        else:
            listed, name = np.ravel(steps).tolist() or [None], "steps"
        ahead = np.array([check_integer(each, name, 0, MAX_FORECAST_STEPS) for each in listed])
        grid = histories.grid
        check_result_size(len(grid.values), len(ahead) * self.n_states_, name)
        proba = self._inference().forecast(make_shards(histories), ahead)[grid.rows]
        return proba if np.ndim(steps if times is None else times) else proba[:, 0]

    @over_partitions
    def predict_rul(
        self, X: TableLike, method: str = "exact", *, state: str = "filtered", end: End = None
    ) -> Floats:
        """Give the mean remaining life at each row, from the rows up to it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        method : {"exact", "mean", "max"}, default="exact"
            ``"exact"`` uses the distribution of life. The others are the hhsmm paper's heuristics,
            which add up each coming state's mean or most probable stay.
        state : {"filtered", "viterbi"}, default="filtered"
            Where a heuristic takes the present state from.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time column, else in steps. Infinite if the unit may never
            fail.
        """
        if not heuristics.is_exact(method, state):
            return self._heuristic(X, method, state, interval_levels(0.95), end)[:, 0]
        grid, shards, step = self._read(X, end)
        return step * LifeTables(self._inference()).predict(shards).mean[grid.rows]

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike, *, end: End = None) -> Floats:
        """Give quantiles of the remaining life at each row, from the rows up to it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        quantiles : array of shape (n_quantiles,)
            Levels q strictly between 0 and 1.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            The smallest life r with P(life <= r) >= q.
            In the unit of a numeric time column, else in steps.
        """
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
        """Give a central interval for the remaining life at each row, from the rows up to it.

        The heuristics add bounds stage by stage, so their intervals are not calibrated.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        coverage : float, default=0.9
            The probability that the interval holds.
        method : {"exact", "mean", "max"}, default="exact"
            ``"exact"`` uses the distribution of life. The others are the hhsmm paper's heuristics,
            which add up each coming state's mean or most probable stay.
        state : {"filtered", "viterbi"}, default="filtered"
            Where a heuristic takes the present state from.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            Lower and upper bounds. In the unit of a numeric time column, else in steps.
        """
        if heuristics.is_exact(method, state):
            return self.predict_quantiles(X, interval_levels(coverage), end=end)
        return self._heuristic(X, method, state, interval_levels(coverage), end)[:, 1:]

    @over_partitions
    def predict_survival_function(
        self, X: TableLike, times: ArrayLike, *, end: End = None
    ) -> Floats:
        """Give the probability of lasting more than each of several times after each row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        times : array of shape (n_times,)
            In the unit of a numeric time column, else in steps. With dated rows they may also be
            Timedeltas.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            P(remaining life > time), from the rows up to each.
        """
        grid, shards, step = self._read(X, end)
        steps = whole_steps(self._schema.horizons(times), step)
        check_result_size(len(grid.values), len(steps), "times")
        return LifeTables(self._inference()).predict(shards, times=steps).survival[grid.rows]

    @over_partitions
    def predict_readings(self, X: TableLike, *, end: End = None) -> TableLike:
        """Predict each row's readings from the unit's earlier rows.

        Numbers are predicted by their mean, and labels by the most probable one. A regression
        emission predicts its responses, from the row's own covariates as well.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        table of shape (n_rows, n_columns)
            ``X`` with each reading replaced by its prediction.
        """
        histories, _ = self._histories(X, end)
        predicted = readings.one_step_ahead(self._inference(), histories)
        return self._schema.rewrite(Table(X), predicted[histories.grid.rows])

    def forecast(self, X: TableLike, n_steps: int = 1, *, end: End = None) -> TableLike:
        """Predict the readings that follow each unit's last row.

        For a unit that is alive they are conditional on its still running then; ``end="open"``
        lets it fail. A regression's unknown covariates are held at their mean: to use planned
        ones, add rows with NaN responses and call :meth:`impute`.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        n_steps : int, default=1
            How many rows to predict for each unit, at most 100,000.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        DataFrame of shape (n_units * n_steps, n_features)
            Indexed by unit, if there is a unit column, and by ``step`` from 1.
        """
        n_steps = check_integer(n_steps, "n_steps", 1, MAX_FORECAST_STEPS)
        histories, _ = self._histories(X, end)
        return readings.forecast(self._inference(), histories, n_steps, self._schema)

    @over_partitions
    def impute(self, X: TableLike, *, causal: bool = False, end: End = None) -> TableLike:
        """Fill in missing readings.

        Skipped steps do not become rows; add them with NaN readings to have them filled.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        causal : bool, default=False
            Whether to use only the unit's rows so far, and not its whole history.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        table of shape (n_rows, n_columns)
            ``X`` with each NaN replaced by its mean, or by the most probable label.
        """
        histories, _ = self._histories(X, end)
        grid = histories.grid
        filled = readings.impute(self._inference(), histories, causal)[grid.rows]
        if grid.surplus is not None:  # rows that share a step keep their own readings
            panel = self._schema.read(X)
            own = panel.restore(panel.values)
            filled = np.where(np.isnan(own), filled, own)
        return self._schema.rewrite(Table(X), filled)

    @over_partitions
    def score_samples(self, X: TableLike, *, end: End = None) -> Floats:
        """Give the log density of each row, given the unit's earlier rows.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, units have not failed.

        Returns
        -------
        ndarray of shape (n_rows,)
            Low values mark rows that surprise the model.
        """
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
        """Give the mean log-likelihood per row.

        A fitted model gives probability 1e-10 to durations and moves that it never saw, so its
        score is finite. A model from ``from_params`` scores impossible data as minus infinity.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's history so far, with the training columns. Rows may come in any order.
        y : None
            Ignored.
        sample_weight : array of shape (n_rows,), default=None
            The weight of each row in the mean.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, as in ``fit``.

        Returns
        -------
        float
            Higher is better.
        """
        grid, shards, _ = self._read(X, end, scoring=True)
        weights = check_sample_weight(sample_weight, len(grid.rows))
        scores = self._log_predictive(grid, shards, SCORE_SMOOTHING)
        if weights is None:
            return float(scores.mean())
        return float(np.average(scores[weights > 0], weights=weights[weights > 0]))

    def aic(self, X: TableLike = None, *, end: End = None) -> float:
        """Give Akaike's information criterion.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            The histories to judge the model on; by default the training data.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, as in ``fit``.

        Returns
        -------
        float
            Lower is better.
        """
        log_likelihood, _ = self._exact_log_likelihood(X, end)
        return criteria.aic(log_likelihood, self.n_parameters_)

    def bic(self, X: TableLike = None, *, end: End = None) -> float:
        """Give the Bayesian information criterion, with the number of rows as the sample size.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            The histories to judge the model on; by default the training data.
        end : {"alive", "open", "failed"} or mapping from unit to these, default=None
            How each history ends. By default, as in ``fit``.

        Returns
        -------
        float
            Lower is better.
        """
        log_likelihood, n_rows = self._exact_log_likelihood(X, end)
        return criteria.bic(log_likelihood, self.n_parameters_, n_rows)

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
        X : DataFrame
            Laid out as the model reads it. Units start as new, and ``state_col`` is empty unless
            it is the only reading.
        states : ndarray of int, of shape (n_rows,)
            The hidden state of each row.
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
        """Tabulate the states.

        Returns
        -------
        DataFrame
            By state: its ``kind``, ``startprob``, the ``mean_stay`` and ``std_stay`` in steps, and
            its ``sojourn`` law. With branches it also has each state's branch, fault mode and
            stage, and with macro-states its macro-state.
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
    def midlife_startprob_(self) -> Floats:
        """The state of a unit first seen in mid-life, of shape (n_states_,)."""
        chain = self._chain()
        return occupancy(chain) if chain.midlife_startprob is None else chain.midlife_startprob

    @property
    def state_places_(self) -> dict[str, Ints]:
        """The branch, fault mode and stage of each state."""
        check_is_fitted(self)
        return self._topology.places()

    @property
    def time_step_(self) -> Any:
        """The step of the time grid."""
        return self._schema.step

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __skrel_stream__(self, levels: Floats, times: Floats = NO_VALUES) -> Any:
        stream = HiddenStream(self._inference(), self._reader(), levels, times)
        return SnappingStream.around(stream, self._schema, 1 + len(levels) + len(times))

    def __skrel_survival_draws__(
        self, X: TableLike, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        histories, step = self._histories(X, None)
        inference, chain, evidence = self._inference(), self._chain(), self._evidence
        if evidence is None and self._n_rows:
            evidence = ChainEvidence.typical(chain, self._n_rows, self._fixed())
        latest = LatestStates(inference, make_shards(histories))
        for _ in range(n_draws):
            drawn = chain if evidence is None else evidence.draw(chain, rng)
            yield latest.survival(self._working_chain(drawn), whole_steps(times, step))

    def _default_parts(self) -> dict[str, BaseEstimator]:
        return {"emission": Gaussian()}

    def _n_init(self) -> int | None:
        if isinstance(self.n_init, str):
            check_option(self.n_init, "n_init, unless it is a number,", ["auto"])
            return None
        return check_integer(self.n_init, "n_init", 1)

    def _fixed(self) -> frozenset[str]:
        return check_options(self.fixed, "fixed", _PARTS)

    def _tempering(self) -> float:
        return check_number(self.tempering, "tempering", 1e-6, 1)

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

    def _new_reader(self, topology: Topology) -> HistoryReader:
        columns = self.midlife_col, self.event_col, self.state_col
        return HistoryReader(topology, self.sequence_start, self.sequence_end, *columns)

    def _adopt(self, model: Parameters, n_rows: int, fixed: Collection[str]) -> None:
        chain = model.chain
        counts = chain.topology.n_parameters()
        counts["sojourn"] = sum(
            law.n_parameters(chain.max_duration) for law in chain.sojourn if law
        )
        if chain.midlife_startprob is not None:
            counts["startprob"] += len(chain.topology.working) - 1
        counts["emission"] = model.emission.n_parameters_
        self.n_parameters_ = sum(counts[part] for part in _PARTS if part not in fixed)
        self.startprob_, self.transmat_ = chain.startprob, chain.transmat
        self.sojourn_, self.max_duration_ = chain.sojourn, chain.max_duration
        self.emission_ = model.emission
        self.n_states_, self.failure_state_ = chain.topology.n_states, chain.topology.failure
        self.macro_states_, self._midlife_startprob = chain.topology.emits, chain.midlife_startprob
        self._topology, self._n_rows = chain.topology, n_rows

    def _reader(self) -> HistoryReader:
        reader = self._new_reader(self._topology)
        reader.states_are_readings = self._states_are_readings
        return reader

    def _chain(self) -> HiddenChain:
        check_is_fitted(self)
        laws, limit = self.sojourn_, self.max_duration_
        return HiddenChain(
            self.startprob_, self.transmat_, laws, limit, self._topology, self._midlife_startprob
        )

    def _working_chain(self, chain: HiddenChain) -> HiddenChain:
        return with_entry_states(chain) if self._reader().allows_midlife else chain

    def _inference(
        self, smoothing: float = PREDICTION_SMOOTHING, tempered: bool = True
    ) -> Inference:
        chain = self._working_chain(self._chain())
        tempering = self._tempering() if tempered else 1.0
        return Inference(
            chain, self.emission_, smoothing * bool(self._n_rows), self.n_jobs, tempering
        )

    def _histories(
        self, X: TableLike, end: End, *, scoring: bool = False
    ) -> tuple[HiddenHistories, float]:
        """The table's histories, and the length of a step in units of life."""
        check_is_fitted(self)
        schema, reader = self._schema, self._reader()
        panel = schema.read(X) if self.failure_state_ is None else schema.read_histories(X)
        read = reader.for_scoring if scoring else reader.for_predicting
        return read(panel, end), panel.clock.life_per_step

    def _read(
        self, X: TableLike, end: End, *, scoring: bool = False
    ) -> tuple[Grid, list[Shard], float]:
        histories, step = self._histories(X, end, scoring=scoring)
        return histories.grid, make_shards(histories), step

    def _log_predictive(self, grid: Grid, shards: list[Shard], smoothing: float) -> Floats:
        return by_row(self._inference(smoothing, tempered=False).log_predictive(shards), grid)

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
    with (
        silenced(ConvergenceWarning),
        silenced(UserWarning, "max_duration="),
        silenced(UserWarning, "State"),
    ):
        return model.fit(X)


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
