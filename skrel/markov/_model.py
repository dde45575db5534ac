"""SemiMarkovReliability."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skrel._core.checks import check_floats, check_number, check_option, check_probabilities
from skrel._core.typing import ColumnKey, Floats, Ints, TableLike
from skrel._panel import Panel
from skrel.durations import Nonparametric, Poisson
from skrel.markov._chain import MASS, SOJOURN_BY, TAIL, Chain, log_of, share_laws
from skrel.markov._counts import EpisodeCounts, Tally, count_episodes, roles_of
from skrel.markov._estimation import fit_block, n_parameters
from skrel.markov._layout import RecordSchema
from skrel.markov._likelihood import Block, blocks_of
from skrel.markov._predictions import Predictions
from skrel.markov._records import Episodes, Rows
from skrel.markov._sojourn import families_of, family_names, key_label, known_chain
from skrel.markov._states import as_array, check_labels, choose_states, mask_of, name_states
from skrel.markov._variance import SamplingError

INITIAL = ("mle", "limit", "frequency", "uniform")
#: The least probability that a fitted model gives to a start or an episode when it scores.
SCORE_FLOOR = 1e-10


class SemiMarkovReliability(Predictions):
    """Reliability of a system whose state is observed and whose stays may follow any law.

    Parameters
    ----------
    up_states : label or list of labels, default=None
        The states in which the system works. Only questions of reliability and life need them.
    state_col : column, default=None
        Holds the states, as labels of any type. By default the only column without another role.
    duration_col : column, default=None
        Holds the length of each episode.
    unit_col, time_col : column, default=None
        Without them, the table is one unit, in row order. Times only order episodes.
    rows : {"auto", "step", "episode", "change"}, default="auto"
        A row per time step, where skipped steps split the record; a row per episode; or a log of
        changes, whose last row is the last time that the unit was seen. ``"auto"`` is
        ``"episode"`` if there is a ``duration_col``, else ``"step"``, and refuses a likely log.
    time_step : number, Timedelta or frequency, default=None
        Learned by default. If given, times and durations off its grid are binned.
    states : list of labels, default=None
        All states, in the order wanted. By default those seen, sorted.
    absorbing_states : label or list of labels, default=None
        States that cannot be left. Any other that is never left gets a warning.
    sojourn : str, dict or list, default="nonparametric"
        ``"nonparametric"``, ``"uniform"``, ``"geometric"``, ``"poisson"``, ``"discrete_weibull"``,
        ``"negative_binomial"``, ``"auto"`` to choose among these for each law by BIC, or another
        key of ``skrel.durations.FAMILIES``. A dict maps states or (origin, destination) pairs to
        families, and None to a default. A list or a matrix follows the order of the states.
    sojourn_by : {"transition", "origin", "destination", "none"}, default="transition"
        What the law of a stay depends on.
    censored_start : bool, default=False
        Whether units were first seen part-way through a stay. That stay is then left out.
    censored_end : bool or "drop", default=True
        Whether the last stay lasted at least, or exactly, as long as seen, or is left out.
    initial : {"mle", "limit", "frequency", "uniform"}, default="mle"
        The start law: shares of first states, the limit law, shares of all steps, or equal.

    Attributes
    ----------
    states_ : ndarray of shape (n_states,)
    startprob_ : ndarray of shape (n_states,)
    transmat_ : ndarray of shape (n_states, n_states)
        The chance of each next state. An absorbing state has a row of zeros.
    sojourn_ : dict
        Laws in steps, keyed by (origin, destination), by state or by None, as ``sojourn_by`` says.
    absorbing_states_ : ndarray
    log_likelihood_ : float
    n_parameters_ : int
        It leaves out the start law.
    converged_ : bool
    time_step_ : number, Timedelta or offset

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
        """A known model, ready to use.

        Parameters
        ----------
        startprob : array-like of shape (n_states,)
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
        """
        n = check_floats(startprob, "startprob").size
        start = check_probabilities(startprob, "startprob", (n,))
        labels = name_states(params.pop("states", None), n)
        chain, by = known_chain(start, transmat, sojourn, labels, params.pop("sojourn_by", None))
        keys = share_laws(chain.pairs, by)[0]
        params.setdefault("absorbing_states", as_array(labels)[chain.absorbing].tolist() or None)
        model = cls(states=labels, sojourn=family_names(chain, keys), sojourn_by=by, **params)
        model._check_states(labels, chain.pairs)
        model._schema, model._error = model._given_schema(), SamplingError([])
        if record_steps is not None:
            model._error = SamplingError.of_plan(
                chain, check_number(record_steps, "record_steps", 1)
            )
        model._adopt(chain, labels, keys, None)
        return model

    def _count(self, schema: RecordSchema, panel: Panel) -> EpisodeCounts:
        episodes = self._training_rows(schema, panel).episodes()
        final = check_labels(self.absorbing_states, "absorbing_states")
        is_final = np.array([label in final for label in episodes.labels])
        left = np.flatnonzero(is_final[episodes.states[:-1]] & (episodes.opens[1:] == 0))
        if left.size:
            raise ValueError(
                f"absorbing_states lists {episodes.labels[episodes.states[left[0]]]!r}, but it is "
                f"left by {panel.describe(int(np.argmax(episodes.of_row > left[0])))}. Take it off "
                "the list, or give the repaired unit a new id."
            )
        return count_episodes(episodes, self._roles(episodes))

    def _fit_counts(self, counts: EpisodeCounts, schema: RecordSchema) -> Self:
        by = check_option(self.sojourn_by, "sojourn_by", SOJOURN_BY)
        initial = check_option(self.initial, "initial", INITIAL)
        labels = choose_states(self.states, counts.steps)
        tally = Tally.of(counts, labels)
        self._check_states(labels, tally.pairs)
        keys, law_of = share_laws(tally.pairs, by)
        families = families_of(self.sojourn, labels, keys, by)

        blocks, penalty = blocks_of(tally, law_of, by), np.log(tally.steps.sum())
        fits = [fit_block(block, [families[i] for i in block.laws], penalty) for block in blocks]
        chances = np.concatenate([np.zeros(0), *(fit.chances for fit in fits)])
        laws = [law for fit in fits for law in fit.laws]
        chain = Chain(tally.steps / tally.steps.sum(), tally.pairs, chances, laws, law_of)
        if initial == "limit":
            chain.start = chain.limit()
        elif initial != "frequency":
            weights = tally.firsts if initial == "mle" else np.ones(len(labels))
            chain.start = weights / weights.sum()
        error = SamplingError.of_fit(chain, blocks, tally.firsts.sum() * (initial == "mle"))

        self._warn_of_weak_spots(chain, labels, keys, families, blocks)
        converged = all(fit.converged for fit in fits)
        if not converged:
            warnings.warn(
                "The fit did not converge: the last episodes leave the laws ill determined. Try "
                "a family with fewer parameters, or sojourn_by='origin'.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self._adopt(chain, labels, keys, tally)
        schema.publish(self)
        seen = tally.firsts > 0
        starts = tally.firsts[seen] @ log_of(chain.start[seen])
        self.log_likelihood_ = float(starts + sum(fit.value for fit in fits))
        self.converged_, self._error = converged, error
        return self

    def _score_rows(self, rows: Rows, *, smooth: bool) -> Floats:
        """An episode's term is split evenly over its rows."""
        episodes = rows.episodes()
        factors = np.array(self._chain.log_factors(episodes, self._roles(episodes)))
        total = (np.maximum(factors, np.log(SCORE_FLOOR)) if smooth else factors).sum(axis=0)
        return (total / np.bincount(episodes.of_row))[episodes.of_row]

    def _simulate(self, n_units: int, n_steps: int, rng: np.random.Generator) -> Ints:
        return self._chain.simulate(n_units, n_steps, rng)

    def _observed_sojourns(self, X: TableLike) -> dict[Hashable, Floats]:
        """The nonparametric counterpart of each law, from ``X`` or the training data."""
        labels, tally = self._labels, self._tally
        if X is not None:
            episodes = self._read(X).episodes()
            tally = Tally.of(count_episodes(episodes, self._roles(episodes)), labels)
        if tally is None:
            raise ValueError("A model given by its parameters has no training data; pass X.")
        keys, law_of = share_laws(tally.pairs, self.sojourn_by)
        tables = {}
        for block in blocks_of(tally, law_of, self.sojourn_by):
            laws = fit_block(block, ["nonparametric"] * len(block.laws), 0.0).laws
            for key, law in zip(keys[block.laws], laws, strict=True):
                tables[key_label(key, labels)] = law.params["pmf"]
        return tables

    def _roles(self, episodes: Episodes) -> Ints:
        start, end = self.censored_start, self.censored_end
        if not isinstance(start, bool | np.bool_):
            raise ValueError(f"censored_start must be True or False; got {start!r}.")
        if not isinstance(end, bool | np.bool_) and not (isinstance(end, str) and end == "drop"):
            raise ValueError(f"censored_end must be True, False or 'drop'; got {end!r}.")
        return roles_of(episodes, start, end)

    def _check_states(self, labels: list[Hashable], pairs: Ints) -> None:
        mask_of(self.up_states, labels, "up_states")
        left = pairs[mask_of(self.absorbing_states, labels, "absorbing_states")[pairs[:, 0]], 0]
        if left.size:
            raise ValueError(f"absorbing_states lists {labels[left[0]]!r}, but it can be left.")

    def _adopt(self, chain: Chain, labels: list[Hashable], keys: Ints, tally: Tally | None) -> None:
        self._chain, self._keys, self._tally = chain, keys, tally
        self._n_steps = 0 if tally is None else int(tally.steps.sum())
        self.states_ = as_array(labels)
        self.startprob_, self.transmat_ = chain.start.copy(), chain.transmat
        self.absorbing_states_ = self.states_[chain.absorbing]
        free_chances = len(chain.pairs) - int((~chain.absorbing).sum())
        self.n_parameters_ = free_chances + sum(map(n_parameters, chain.laws))

    def _warn_of_weak_spots(
        self,
        chain: Chain,
        labels: list[Hashable],
        keys: Ints,
        families: list[str],
        blocks: list[Block],
    ) -> None:
        stuck = chain.absorbing & ~mask_of(self.absorbing_states, labels, "absorbing_states")
        narrow = [
            key_label(key, labels)
            for key, law, family in zip(keys, chain.laws, families, strict=True)
            if family == "negative_binomial" and isinstance(law, Poisson)
        ]
        open_ended = [labels[i] for block in blocks for i in _open_ended(block, chain)]
        for subjects, message in (
            (
                as_array(labels)[stuck].tolist(),
                "The states {} are never seen to be left, so they are treated as absorbing. If "
                "that is right, list them in absorbing_states.",
            ),
            (
                narrow,
                "The stays of {} are under-dispersed for a negative binomial law, so they get its "
                "Poisson limit. Consider 'discrete_weibull'.",
            ),
            (
                open_ended,
                "The longest stay in each of {} is censored. The nonparametric law ends it where "
                "it was last seen, so mean times are probably too low. Consider a parametric law.",
            ),
        ):
            if subjects:
                warnings.warn(message.format(subjects[:12]), UserWarning, stacklevel=4)


def _open_ended(block: Block, chain: Chain) -> Ints:
    """The origins whose tables must reach past every complete stay."""
    if not all(isinstance(chain.laws[law], Nonparametric) for law in block.laws):
        return block.origins[:0]
    durations = np.arange(1, block.width + 1)
    ended, censored = ((block.lasts[:, row] > 0) * durations for row in (MASS, TAIL))
    complete = np.maximum(((block.moves > 0) * durations).max(axis=1), ended.max(1)[block.row_of])
    by_law = np.zeros(len(block.laws), dtype=np.intp)
    np.maximum.at(by_law, block.law_of, complete)
    longest = [by_law[block.law_of[members]].max() for members in block.rows]
    return block.origins[censored.max(axis=1) > longest]
