"""SemiMarkovReliability."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core import criteria
from skrel._core.checks import (
    check_floats,
    check_number,
    check_option,
    check_probabilities,
    check_quantiles,
    check_result_size,
    interval_levels,
    make_rng,
)
from skrel._core.persistence import Versioned
from skrel._core.typing import Bools, ColumnKey, Floats, Ints, Seed, TableLike
from skrel._core.warning import silenced
from skrel._panel import make_table, over_partitions
from skrel.durations import DurationLaw
from skrel.markov import _reports as reports
from skrel.markov._chains.chain import MASS, TAIL, share_laws
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._chains.sojourn import family_names, key_label, known_chain
from skrel.markov._common import (
    NO_TRAINING_DATA,
    check_simulation_size,
    gather_evidence,
    mean_score,
    n_observations,
)
from skrel.markov._curves.curves import CurveEstimate, cumulative_hazard_step
from skrel.markov._curves.indicators import Indicators
from skrel.markov._curves.renewal import MAX_HORIZON
from skrel.markov._curves.variance import SamplingError
from skrel.markov._fitting.scoring import LOG_SCORE_FLOOR, score_episodes, score_visits
from skrel.markov._fitting.visits import VisitRules
from skrel.markov._life.lives import ChainLives, ChainStream
from skrel.markov._life.row_states import RowStates
from skrel.markov._records.counts import Tally, count_episodes, roles_of
from skrel.markov._records.rows import Purpose, StateRows, read_rows
from skrel.markov._records.schema import RecordSchema
from skrel.markov._records.states import as_array, mask_of, name_states, positions
from skrel.markov._training import (
    TrainedChain,
    Training,
    check_inspection_options,
    check_states,
    count_parameters,
    evidence_of,
)


class SemiMarkovReliability(Versioned, BaseEstimator):
    """Reliability of a system whose state is observed and whose stays may follow any law.

    A unit stays in a state for a random time and then moves to another. From a record of that,
    the model gives reliability, availability and mean times with intervals, and the remaining
    life of each unit given its state and how long it has been there.

    Parameters
    ----------
    up_states : label or list of labels, default=None
        The states in which the system works. Only questions of reliability and life need them.
    state_col : column, default=None
        Holds the states, as labels of any type. By default the only column without another role.
    duration_col : column, default=None
        Holds the length of each episode.
    unit_col : column, default=None
        Says whose row it is. Without it, the table is one unit.
    time_col : column, default=None
        Holds the time of each row. Without it, rows are in order. It only orders episodes.
    rows : {"auto", "step", "episode", "change", "inspection"}, default="auto"
        What a row is: a time step, where skipped steps split the record; an episode; a change of
        state, where a unit's last row is the last time that it was seen; or an inspection, with
        unknown changes in between. ``"auto"`` is ``"episode"`` if there is a ``duration_col``,
        else ``"step"``. A table that looks like another kind is refused.
    time_step : number, Timedelta or frequency, default=None
        The grid on which time is counted. By default the record's own or, for changes, episodes
        and inspections that have none, a round step. A shorter stay counts as one step.
    states : list of labels, default=None
        All states, in the order wanted. By default those seen, sorted.
    absorbing_states : label or list of labels, default=None
        States that cannot be left. Any other that is never left gets a warning.
    sojourn : str, dict or list, default="nonparametric"
        ``"nonparametric"``, ``"uniform"``, ``"geometric"``, ``"poisson"``, ``"discrete_weibull"``,
        ``"negative_binomial"``, ``"auto"`` to choose among these for each law by BIC, or another
        key of ``skrel.durations.FAMILIES``. A dict maps states or (origin, destination) pairs to
        families, and None to a default. A list or a matrix follows the order of the states.
        On inspections, ``"nonparametric"`` is a hazard in as many pieces as AIC supports.
    sojourn_by : {"transition", "origin", "destination", "none"}, default="transition"
        What the law of a stay depends on.
    censored_start : bool, default=False
        Whether units were first seen part-way through a stay. That stay is then left out or, on
        inspections, taken to be of a random age.
    censored_end : bool or "drop", default=True
        Whether the last stay lasted at least, or exactly, as long as seen, or is left out.
    initial : {"mle", "limit", "frequency", "uniform"}, default="mle"
        The start law: shares of first states, the limit law, shares of all steps, or equal.
    covariate_cols : column or list of columns, default=None
        Numbers or text that scale the hazard of each transition by ``exp(coef * value)``. A row's
        values hold until the next row, and predictions take them to hold from then on.
    transitions : list of (origin, destination), default=None
        For inspections: the moves that can happen directly. By default those seen from one visit
        to the next, less any that a passage through other states explains as well. On a one-way
        scale of four or more grades, only overwhelming evidence lets a unit skip one.
    timed_states : label or list of labels, default=None
        For inspections: states whose entry is always recorded when it happens, such as a death
        or a breakdown, and not only found at the next visit.

    Attributes
    ----------
    states_ : ndarray of shape (n_states,)
        The labels, in the order of all arrays.
    startprob_ : ndarray of shape (n_states,)
        The chance of starting in each state.
    transmat_ : ndarray of shape (n_states, n_states)
        The chance of each next state; zeros for an absorbing state. With covariates, this and
        ``sojourn_`` describe a unit with the mean covariates of the training units.
    absorbing_states_ : ndarray
        The states that are never left.
    coef_ : ndarray of shape (n_states, n_states, n_covariates)
        With ``covariate_cols``: the log hazard ratios by origin and destination.
    covariate_names_ : ndarray of shape (n_covariates,)
        With ``covariate_cols``: a text column gives ``"column=label"`` for all but its first label.
    log_likelihood_ : float
        The total, on the training data.
    n_parameters_ : int
        It leaves out the start law.
    converged_ : bool
        Whether the maximum was reached.

    See Also
    --------
    MarkovChain : Predicts the next state from the last few.
    HybridSemiMarkovHMM : For states that are seen only through sensors.
    PiecewiseExponentialHazard : For a single time to failure per unit.

    References
    ----------
    V. S. Barbu and N. Limnios (2008). *Semi-Markov Chains and Hidden Semi-Markov Models toward
    Applications: Their Use in Reliability and DNA Analysis*. Lecture Notes in Statistics 191,
    Springer.

    V. S. Barbu, F. Lecocq and C. Lothode (2023). *smmR: Simulation, Estimation and
    Reliability of Semi-Markov Models*. R package, version 1.0.4.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrel import SemiMarkovReliability
    >>> log = pd.DataFrame({"state": ["up", "down"] * 3, "hours": [30, 2, 50, 4, 40, 1]})
    >>> model = SemiMarkovReliability("up", duration_col="hours").fit(log)
    >>> round(float(model.mttf()["estimate"]), 1)
    40.0
    """

    def __init__(
        self,
        up_states: Any = None,
        *,
        state_col: ColumnKey = None,
        duration_col: ColumnKey = None,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        rows: str = "auto",
        time_step: Any = None,
        states: Sequence[Hashable] | None = None,
        absorbing_states: Any = None,
        sojourn: Any = "nonparametric",
        sojourn_by: str = "transition",
        censored_start: bool = False,
        censored_end: bool | str = True,
        initial: str = "mle",
        covariate_cols: Any = None,
        transitions: Sequence[tuple[Hashable, Hashable]] | None = None,
        timed_states: Any = None,
    ) -> None:
        self.up_states = up_states
        self.state_col = state_col
        self.duration_col = duration_col
        self.unit_col = unit_col
        self.time_col = time_col
        self.rows = rows
        self.time_step = time_step
        self.states = states
        self.absorbing_states = absorbing_states
        self.sojourn = sojourn
        self.sojourn_by = sojourn_by
        self.censored_start = censored_start
        self.censored_end = censored_end
        self.initial = initial
        self.covariate_cols = covariate_cols
        self.transitions = transitions
        self.timed_states = timed_states

    @classmethod
    def from_params(
        cls,
        *,
        startprob: ArrayLike,
        transmat: ArrayLike,
        sojourn: Any,
        record_steps: float | None = None,
        **params: Any,
    ) -> Self:
        """Build a known model, ready to use.

        Parameters
        ----------
        startprob : array-like of shape (n_states,)
            The chance of starting in each state.
        transmat : array-like of shape (n_states, n_states)
            With zeros on the diagonal. A row of zeros is an absorbing state.
        sojourn : DurationLaw, dict or list
            Laid out as in the constructor, with laws in place of families. Unless ``sojourn_by``
            is given, laws by state belong to the origin.
        record_steps : float, default=None
            Standard errors are 0, unless this is given: then they are those to expect of a
            nonparametric fit to one record of so many steps.
        **params
            For the constructor. ``states`` are 0, 1, ... by default.

        Returns
        -------
        SemiMarkovReliability
            Fitted, without training data.
        """
        n = check_floats(startprob, "startprob").size
        start = check_probabilities(startprob, "startprob", (n,))
        labels = name_states(params.pop("states", None), n)
        chain, by = known_chain(start, transmat, sojourn, labels, params.pop("sojourn_by", None))
        keys = share_laws(chain.pairs, by)[0]
        params.setdefault("absorbing_states", as_array(labels)[chain.absorbing].tolist() or None)
        model = cls(states=labels, sojourn=family_names(chain, keys), sojourn_by=by, **params)
        if model.covariate_cols is not None:
            raise ValueError("from_params takes no covariate_cols: their effects come from fit.")
        check_inspection_options(model)
        check_states(model, labels, chain.pairs)
        known = TrainedChain(chain, labels, keys, SamplingError([]), count_parameters(chain))
        if record_steps is not None:
            known.error = SamplingError.of_plan(
                chain, check_number(record_steps, "record_steps", 1)
            )
        model._schema = RecordSchema.of_known(model, keeps_short_stays=True)
        if model.rows == "inspection":
            timed = mask_of(model.timed_states, labels, "timed_states")
            known.visit_rules = VisitRules.of_known(chain, timed, bool(model.censored_start))
            known.hazards = HazardModel.restating(chain, known.visit_rules.n_ages)
        model._adopt(known)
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
        schema = RecordSchema.of(self, keeps_short_stays=True)
        check_inspection_options(self)
        evidence, schema = gather_evidence(
            X, schema, self.states, partial(evidence_of, clone(self))
        )
        trained = Training(self, evidence, schema).run()
        schema.publish(self)
        self._adopt(trained)
        self.log_likelihood_, self.converged_ = trained.log_likelihood, trained.converged
        return self

    @property
    def time_step_(self) -> Any:
        """The length of one step: a number, a Timedelta or an offset."""
        return self._schema.step_clock.step

    @property
    def sojourn_(self) -> dict[Hashable, DurationLaw]:
        """Laws in steps, by (origin, destination), by state or by None, as ``sojourn_by`` says."""
        labels = self._labels
        keys = [key_label(key, labels) for key in self._keys]
        return dict(zip(keys, self._chain.laws, strict=True))

    # The life of each unit

    @over_partitions
    def predict(self, X: TableLike) -> Floats:
        """Predict the mean time to failure at each row, given its state, age and covariates.

        A row's age is the time that its unit has spent in its state. An episode is taken at its
        last step, and age restarts after skipped steps. At an inspection, each age has the chance
        that the visits so far give it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time, else in steps. It is 0 in a down state, and infinite if
            the unit may never fail.
        """
        life = self._lives(self._up()).calculator()
        return self._at_each_row(X, life.mean, 1, "X") * self._life_per_step

    def predict_rul(self, X: TableLike) -> Floats:
        """Predict the mean remaining life at each row; the same as :meth:`predict`.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time, else in steps.
        """
        return self.predict(X)

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        """Predict quantiles of the remaining life at each row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.
        quantiles : float or array-like of shape (n_quantiles,)
            Levels q, strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            The smallest life r with P(life <= r) >= q, in the unit of :meth:`predict`.
        """
        life, levels = self._lives(self._up()).calculator(), check_quantiles(quantiles)
        steps = self._at_each_row(
            X, lambda at: life.quantiles(at, levels), len(levels), "quantiles"
        )
        return steps * self._life_per_step

    @over_partitions
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        """Predict a central interval for the remaining life at each row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.
        coverage : float, default=0.9
            The chance that the life falls inside, if the fitted model is right.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper bound, in the unit of :meth:`predict`.
        """
        return self.predict_quantiles(X, interval_levels(coverage))

    @over_partitions
    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats:
        """Predict the chance that each row's unit stays up for more than each time.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            P(remaining life > time).
        """
        life, steps = self._lives(self._up()).calculator(), self._steps(times, signed=True)
        return self._at_each_row(X, lambda at: life.survival(at, steps), len(steps), "times")

    @over_partitions
    def next_state_proba(self, X: TableLike) -> Floats:
        """Predict where each row's stay will lead, given its age and covariates.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's record so far, laid out as in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            The chance of each next state. An absorbing state leads to itself.
        """
        n = len(self._labels)
        life, staying = self._lives(np.zeros(n, bool)).calculator(), np.diag(self._chain.absorbing)
        return self._at_each_row(X, lambda at: life.next_states(at) + staying[at.states], n, "X")

    # Curves and means, from the start of a stay

    def reliability(
        self,
        times: ArrayLike,
        *,
        state: Hashable = None,
        coverage: float | None = 0.95,
        X: TableLike = None,
    ) -> TableLike:
        """Estimate the chance of being up at every step from 0 to each time.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        state : label, default=None
            The state that the unit enters at time 0. By default it is drawn from ``startprob_``.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        DataFrame of shape (n_times, 4)
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by time.
        """
        up, steps, unit = self._up(), self._steps(times), self._indicators(X, coverage)
        return reports.by_time(
            unit.probability(up, up, steps, self._start_in(state)), times, coverage
        )

    def availability(
        self,
        times: ArrayLike,
        *,
        state: Hashable = None,
        coverage: float | None = 0.95,
        X: TableLike = None,
    ) -> TableLike:
        """Estimate the chance of being up at each time.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        state : label, default=None
            The state that the unit enters at time 0. By default it is drawn from ``startprob_``.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        DataFrame of shape (n_times, 4)
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by time.
        """
        return reports.by_time(self._downtime(times, state, coverage, X).flipped(), times, coverage)

    def unavailability(
        self,
        times: ArrayLike,
        *,
        state: Hashable = None,
        coverage: float | None = 0.95,
        X: TableLike = None,
    ) -> TableLike:
        """Estimate one minus the availability, with all its digits however small it is.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        state : label, default=None
            The state that the unit enters at time 0. By default it is drawn from ``startprob_``.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        DataFrame of shape (n_times, 4)
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by time.
        """
        return reports.by_time(self._downtime(times, state, coverage, X), times, coverage)

    def maintainability(
        self,
        times: ArrayLike,
        *,
        state: Hashable = None,
        coverage: float | None = 0.95,
        X: TableLike = None,
    ) -> TableLike:
        """Estimate the chance that a unit which goes down at time 0 is up again by each time.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        state : label, default=None
            The down state that the unit enters at time 0. By default the down states are
            weighted by :meth:`failure_entry`.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        DataFrame of shape (n_times, 4)
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by time.
        """
        up, steps, unit = self._up(), self._steps(times), self._indicators(X, coverage)
        start = unit.chain.first_landing(up) if state is None else self._start_in(state)
        return reports.by_time(unit.probability(~up, ~up, steps, start).flipped(), times, coverage)

    def failure_rate(
        self,
        times: ArrayLike,
        kind: str = "bmp",
        *,
        state: Hashable = None,
        coverage: float | None = 0.95,
        X: TableLike = None,
    ) -> TableLike:
        """Estimate the failure rate per step; 0 once the unit has surely failed.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        kind : {"bmp", "rg"}, default="bmp"
            With R the reliability, ``"bmp"`` is 1 - R(k) / R(k - 1), the chance of a first failure
            at step k given none before. ``"rg"`` is log(R(k - 1) / R(k)).
        state : label, default=None
            The state that the unit enters at time 0. By default it is drawn from ``startprob_``.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        DataFrame of shape (n_times, 4)
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by time.
        """
        up, steps, kind = self._up(), self._steps(times), check_option(kind, "kind", ("bmp", "rg"))
        rate = self._indicators(X, coverage).failure_rate(up, steps, self._start_in(state))
        return reports.by_time(
            rate if kind == "bmp" else cumulative_hazard_step(rate), times, coverage
        )

    def mttf(
        self,
        *,
        state: Hashable = None,
        by_state: bool = False,
        coverage: float | None = 0.95,
        X: TableLike = None,
    ) -> TableLike:
        """Estimate the mean time to failure; infinite if the unit may never fail.

        Parameters
        ----------
        state : label, default=None
            The state that the unit enters at time 0. By default it is drawn from ``startprob_``.
        by_state : bool, default=False
            Give a row for each up state.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        Series, or DataFrame by state
            ``estimate``, ``std_error``, ``lower`` and ``upper``, in the unit of a numeric time,
            else in steps.
        """
        return self._mean_time("mttf", self._up(), state, by_state, coverage, X)

    def mttr(
        self,
        *,
        state: Hashable = None,
        by_state: bool = False,
        coverage: float | None = 0.95,
        X: TableLike = None,
    ) -> TableLike:
        """Estimate the mean time to repair; infinite if the unit may never be repaired.

        Parameters
        ----------
        state : label, default=None
            The down state that the unit enters at time 0. By default the down states are
            weighted by :meth:`failure_entry`.
        by_state : bool, default=False
            Give a row for each down state.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        Series, or DataFrame by state
            ``estimate``, ``std_error``, ``lower`` and ``upper``, in the unit of a numeric time,
            else in steps.
        """
        return self._mean_time("mttr", ~self._up(), state, by_state, coverage, X)

    def failure_entry(self, *, X: TableLike = None) -> TableLike:
        """Compute where the first failure lands, if one comes.

        Parameters
        ----------
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        Series of shape (n_down_states,)
            The chance of each down state.
        """
        up, chain = self._up(), self._indicators(X).chain
        return reports.by_state(self.states_, "failure_entry", chain.first_landing(up))[~up]

    def mean_sojourn(self, *, X: TableLike = None) -> TableLike:
        """Compute the mean stay in each state.

        Parameters
        ----------
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        Series of shape (n_states,)
            In the unit of a numeric time, else in steps. Infinite in an absorbing state.
        """
        means = self._indicators(X).chain.mean_sojourn()
        return reports.by_state(self.states_, "mean_sojourn", means * self._life_per_step)

    def mean_recurrence(self, *, X: TableLike = None) -> TableLike:
        """Compute the mean time between entries into each state.

        Parameters
        ----------
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        Series of shape (n_states,)
            In the unit of a numeric time, else in steps. Infinite if the entries cease.
        """
        means = self._indicators(X).chain.mean_recurrence()
        return reports.by_state(self.states_, "mean_recurrence", means * self._life_per_step)

    def stationary_distribution(self, *, X: TableLike = None) -> TableLike:
        """Compute the long-run share of the stays that are in each state.

        Parameters
        ----------
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        Series of shape (n_states,)
            The shares, which sum to 1.
        """
        shares = self._indicators(X).chain.stationary()
        return reports.by_state(self.states_, "stationary", shares)

    def limit_distribution(self, *, X: TableLike = None) -> TableLike:
        """Compute the long-run share of the time that is spent in each state.

        Parameters
        ----------
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        Series of shape (n_states,)
            The shares. Those of the up states sum to the long-run availability.
        """
        shares = self._indicators(X).chain.limit()
        return reports.by_state(self.states_, "limit", shares)

    # Arrays by time and state

    def kernel(self, times: ArrayLike, *, merge_down: bool = False, X: TableLike = None) -> Floats:
        """Compute the chance that a stay in i lasts exactly each time and is followed by j.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        merge_down : bool, default=False
            Merge the down states into one absorbing state, which comes after the up states.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
            By time, i and j, in the order of ``states_``.
        """
        return self._indicators(X).kernel(*self._matrix_layout(times, merge_down)).value

    def kernel_variance(
        self, times: ArrayLike, *, merge_down: bool = False, X: TableLike = None
    ) -> Floats:
        """Estimate the sampling variance of each entry of :meth:`kernel`.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        merge_down : bool, default=False
            Merge the down states into one absorbing state, which comes after the up states.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
            By time, i and j, in the order of ``states_``.
        """
        unit = self._uncertain_indicators(X)
        return unit.kernel(*self._matrix_layout(times, merge_down)).std_error ** 2

    def transition_function(
        self, times: ArrayLike, *, merge_down: bool = False, X: TableLike = None
    ) -> Floats:
        """Compute the chance of being in j at each time, after a stay in i began at 0.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        merge_down : bool, default=False
            Merge the down states into one absorbing state, which comes after the up states.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
            By time, i and j, in the order of ``states_``.
        """
        return self._indicators(X).occupancy(*self._matrix_layout(times, merge_down)).value

    def transition_variance(
        self, times: ArrayLike, *, merge_down: bool = False, X: TableLike = None
    ) -> Floats:
        """Estimate the sampling variance of each entry of :meth:`transition_function`.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        merge_down : bool, default=False
            Merge the down states into one absorbing state, which comes after the up states.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
            By time, i and j, in the order of ``states_``.
        """
        unit = self._uncertain_indicators(X)
        return unit.occupancy(*self._matrix_layout(times, merge_down)).std_error ** 2

    def renewal_matrix(self, times: ArrayLike, *, X: TableLike = None) -> Floats:
        """Compute the chance that a stay in j begins at each time, after one in i began at 0.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
            By time, i and j, in the order of ``states_``.
        """
        return self._indicators(X).occupancy(*self._matrix_layout(times), arrival=True).value

    def sojourn_pmf(self, times: ArrayLike, *, X: TableLike = None) -> Floats:
        """Compute the chance that a stay in i before j lasts exactly each time, or 0 if none can.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
            By time, i and j, in the order of ``states_``.
        """
        chain, steps = self._indicators(X).chain, self._matrix_layout(times)[0]
        return chain.spread(np.exp(chain.log_laws_at(steps, MASS)))

    def sojourn_cdf(self, times: ArrayLike, *, X: TableLike = None) -> Floats:
        """Compute the chance that a stay in i before j lasts at most each time, or 0 if none can.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
            By time, i and j, in the order of ``states_``.
        """
        chain, steps = self._indicators(X).chain, self._matrix_layout(times)[0]
        return chain.spread(np.abs(np.expm1(chain.log_laws_at(steps + 1, TAIL))))

    def sojourn_survival(self, times: ArrayLike, *, X: TableLike = None) -> Floats:
        """Compute the chance that a stay in each state outlasts each time.

        Parameters
        ----------
        times : number, Timedelta or array-like of shape (n_times,)
            In the unit of a numeric time, else in steps or as lengths of time. From 0 to
            1,000,000 steps.
        X : table of one row or dict, default=None
            The unit's ``covariate_cols``. By default, their means over the training units.

        Returns
        -------
        ndarray of shape (n_times, n_states)
            In the order of ``states_``.
        """
        chain, steps = self._indicators(X).chain, self._matrix_layout(times)[0]
        beyond = chain.spread(np.exp(chain.log_kernel_at(steps + 1, TAIL))).sum(axis=-1)
        return np.minimum(beyond + chain.absorbing, 1)

    # The fit and its data

    def summary(self, table: str = "auto", *, coverage: float = 0.95) -> TableLike:
        """Tabulate the fitted transitions, or the effects of the covariates on them.

        Parameters
        ----------
        table : {"auto", "transitions", "coefficients"}, default="auto"
            ``"auto"`` gives the coefficients if there are ``covariate_cols``.
        coverage : float, default=0.95
            Of the coefficients' intervals.

        Returns
        -------
        DataFrame
            Transitions are indexed by origin and destination, with their ``probability``, and the
            ``mean_stay`` and ``sojourn`` law in steps. Coefficients are also indexed by covariate,
            with the log hazard ratio as ``estimate``, its ``std_error``, ``z``, ``p_value``,
            ``lower`` and ``upper``, and the ``hazard_ratio``.
        """
        check_is_fitted(self)
        check_option(table, "table", ("auto", "transitions", "coefficients"))
        covariates, hazards = self._schema.covariates, self._hazards
        if table != "transitions" and covariates is not None and hazards is not None:
            return reports.coefficient_table(self.states_, covariates.names, hazards, coverage)
        if table == "coefficients":
            raise ValueError("This model has no coefficients: fit it with covariate_cols.")
        return reports.transition_table(self.states_, self._chain)

    def counting_tables(self) -> Bunch:
        """Tabulate the counts that the fit used, with durations in steps.

        Inspections show no stays, so they have only the first two tables. There, a state is taken
        to last until the visit that finds another.

        Returns
        -------
        Bunch of DataFrames
            ``states``: for each state its time ``steps``, the units that ``started`` there, and
            its episodes that ``moved`` on, ``ended`` the record or were ``censored``.
            ``transitions``: the moves by origin and destination. ``moves``: their count by origin,
            destination and duration. ``lasts``: the last episodes by state and duration.
        """
        check_is_fitted(self)
        if self._tally is None:
            raise ValueError("A model given by its parameters has no training data to count.")
        return reports.counting_tables(
            self.states_, self._tally, with_stays=self._visit_rules is None
        )

    def empirical_sojourns(self, X: TableLike = None) -> dict[Hashable, Floats]:
        """Estimate each law without a family or covariates, to compare with ``sojourn_``.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), default=None
            A record, laid out as in :meth:`fit`. By default, the training data.

        Returns
        -------
        dict of ndarray
            Keyed like ``sojourn_``: the chance of each duration from 1 step, allowing for censored
            stays. Empty for inspections, which show no stays.
        """
        labels, tally = self._labels, self._tally
        if self._visit_rules is not None:
            return {}
        if X is not None:
            episodes = self._read(X, "score").episodes()
            roles = roles_of(episodes, self.censored_start, self.censored_end)
            tally = Tally.of(count_episodes(episodes, roles), labels)
        if tally is None:
            raise ValueError(NO_TRAINING_DATA)
        return reports.empirical_laws(labels, tally, self.sojourn_by)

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
            An episode's term is split evenly over its rows. An inspection has the log chance of
            its state, given the earlier ones.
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
        self,
        n_units: int = 1,
        n_steps: int = 100,
        *,
        random_state: Seed = None,
        X: TableLike = None,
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
        X : table of one row or dict, default=None
            The ``covariate_cols`` of all units. By default, the training units' mean of each
            number and their commonest label of each text.

        Returns
        -------
        table
            Laid out as the model reads it. Inspections come at every step.
        """
        check_is_fitted(self)
        sizes, covariates = check_simulation_size(n_units, n_steps), self._schema.covariates
        values = self._covariates_of(X)
        if covariates is not None:
            X = covariates.cells(values)
        paths = self._indicators(X).chain.simulate(*sizes, make_rng(random_state))
        return self._schema.write_paths(paths, self.states_, values)

    def __skrel_stream__(self, levels: Floats, times: ArrayLike = ()) -> ChainStream:
        steps = self._steps(times, signed=True) if np.size(times) else np.zeros(0, np.intp)
        return ChainStream(self._lives(self._up()), self._schema, levels, steps)

    def __skrel_survival_draws__(
        self, X: TableLike, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        lives, steps = self._lives(self._up()), self._steps(times, signed=True)
        latest = lives.locate_latest(self._read(X))
        for _ in range(n_draws):
            life = lives.draw(self._error, rng).calculator()
            with silenced(UserWarning, "Some units"):  # the estimate itself warns of those
                survival = np.concatenate([life.survival(at, steps) for at in latest])
            yield survival

    def __skrel_outcomes__(self, X: TableLike, y: Any) -> tuple[Floats, Bools]:
        down, rows = ~self._up(), self._read(X)
        steps, failed = rows.time_until(down)
        return rows.panel.restore(steps * self._life_per_step), rows.panel.restore(failed)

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

    @property
    def _life_per_step(self) -> float:
        return self._schema.step_clock.life_per_step

    def _adopt(self, trained: TrainedChain) -> None:
        self._chain, self._keys, self._tally = trained.chain, trained.keys, trained.tally
        self._error, self._hazards = trained.error, trained.hazards
        self._visit_rules, self._n_steps = trained.visit_rules, trained.n_observations
        self.states_, self.n_parameters_ = as_array(trained.labels), trained.n_parameters
        self.startprob_, self.transmat_ = trained.chain.start.copy(), trained.chain.transmat
        self.absorbing_states_ = self.states_[trained.chain.absorbing]
        for name in ("coef_", "covariate_names_"):
            self.__dict__.pop(name, None)
        if self._schema.covariates is not None and trained.hazards is not None:
            self.coef_ = np.moveaxis(trained.chain.spread(trained.hazards.coef.T), 0, -1)
            self.covariate_names_ = np.array(self._schema.covariates.names, dtype=object)

    def _score_rows(self, rows: StateRows, *, smooth: bool) -> Floats:
        floor = LOG_SCORE_FLOOR if smooth else -np.inf
        if self._visit_rules is not None and self._hazards is not None:
            return score_visits(rows, self._visit_rules, self._chain, self._hazards, floor)
        censoring = self.censored_start, self.censored_end
        return score_episodes(rows, censoring, self._chain, self._hazards, floor)

    def _lives(self, up: Bools) -> ChainLives:
        return ChainLives(self._chain, self._labels, up, self._hazards, self._visit_rules)

    def _at_each_row(
        self, X: TableLike, answer: Callable[[RowStates], Floats], width: int, name: str
    ) -> Floats:
        rows = self._read(X)
        check_result_size(len(rows.codes), width, name)
        parts = self._lives(np.zeros(len(self.states_), bool)).locate(rows)
        return rows.panel.restore(np.concatenate([answer(at) for at in parts]))

    def _covariates_of(self, X: TableLike) -> Floats:
        if X is None:
            return np.zeros(0) if self._hazards is None else self._hazards.centre
        if self._schema.covariates is None:
            raise ValueError("X gives a unit's covariates, but this model has no covariate_cols.")
        return self._schema.covariates.read_one(X)

    def _uncertain_indicators(self, X: TableLike) -> Indicators:
        check_is_fitted(self)
        covariates = self._covariates_of(X)
        if self._hazards is None or not self._hazards.gives_curves:
            return Indicators(self._chain, self._error)
        return Indicators.of_unit(self._hazards, covariates, self._chain.start, self._error.n_units)

    def _indicators(self, X: TableLike, coverage: float | None = None) -> Indicators:
        if coverage is None:
            return self._uncertain_indicators(X).without_error()
        interval_levels(coverage)
        return self._uncertain_indicators(X)

    def _downtime(
        self, times: ArrayLike, state: Hashable, coverage: float | None, X: TableLike
    ) -> CurveEstimate:
        up, steps, unit = self._up(), self._steps(times), self._indicators(X, coverage)
        return unit.probability(np.ones_like(up), ~up, steps, self._start_in(state))

    def _mean_time(
        self,
        name: str,
        side: Bools,
        state: Hashable,
        by_state: bool,
        coverage: float | None,
        X: TableLike,
    ) -> TableLike:
        if by_state and state is not None:
            raise ValueError("Give state or by_state=True, not both.")
        unit, starts = self._indicators(X, coverage), self._start_in(state)
        if by_state:
            starts = np.eye(len(side))[side]
        elif starts is None and name == "mttr":
            starts = unit.chain.first_landing(~side)
        steps = unit.mean_exit(side, None if starts is None else np.atleast_2d(starts))
        mean = CurveEstimate(
            steps.value * self._life_per_step, None, steps.std_error * self._life_per_step
        )
        columns = reports.estimate_columns(mean, coverage)
        if by_state:
            return make_table({"state": self.states_[side]} | columns, ["state"])
        return make_table(columns, []).iloc[0].rename(name)

    def _up(self) -> Bools:
        labels = self._labels
        up = mask_of(self.up_states, labels, "up_states")
        if not up.any():
            raise ValueError(f"This needs up states: set up_states to some of {labels[:12]}.")
        if up.all():
            raise ValueError("This needs a down state, but up_states lists every state.")
        return up

    def _start_in(self, state: Hashable) -> Floats | None:
        if state is None:
            return None
        if not isinstance(state, Hashable):
            raise ValueError(f"state must be one label; got {state!r}.")
        return np.eye(1, self._chain.n_states, positions([state], self._labels, "state")[0])[0]

    def _steps(self, times: ArrayLike, *, signed: bool = False) -> Ints:
        if isinstance(times, range) and len(times) > 10 * MAX_HORIZON:
            times = [times[0], times[-1]]  # refused below, without building it
        steps = np.floor(self._schema.horizons(times) / self._life_per_step + 1e-9)
        if steps.max() > MAX_HORIZON or (steps.min() < 0 and not signed):
            raise ValueError(
                f"times must lie from 0 to the horizon limit of {MAX_HORIZON:,} steps; they run "
                f"from step {steps.min():,.0f} to {steps.max():,.0f}. A longer time_step "
                "reaches further."
            )
        return np.maximum(steps, -1).astype(np.intp)

    def _matrix_layout(
        self, times: ArrayLike, merge_down: bool = False
    ) -> tuple[Ints, Bools, Bools]:
        """The steps, the states that can be left, and the members of each state of the result."""
        alone, steps = np.eye(len(self._labels), dtype=bool), self._steps(times)
        check_result_size(len(steps), alone.size, "times")
        if not merge_down:
            return steps, alone.any(axis=0), alone
        up = self._up()
        return steps, up, np.vstack([alone[up], ~up])
