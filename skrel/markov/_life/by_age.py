"""Remaining life, given the state and the time spent in it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import numpy as np

from skrel._core.typing import Bools, Floats, Ints
from skrel.durations import DurationLaw, calculus
from skrel.markov._chains.chain import MASS, TAIL, Chain
from skrel.markov._curves.curves import Curves
from skrel.markov._curves.renewal import MAX_HORIZON
from skrel.markov._curves.renewal_kernel import life_quantiles, life_survival
from skrel.markov._life.row_states import (
    RowStates,
    first_step_below,
    quantile_too_far,
    warn_of_great_age,
)

# Logs below this have too few digits left to be compared with each other.
_LOG_IMPOSSIBLE = -1e8
#: Where life is the rest of one stay, the laws are searched sooner than tabulated further.
MAX_TABULATED_STAY = 20_000


def _rounded_up(n: int) -> int:
    """A table length that will serve many later calls."""
    return max(256, 1 << int(n - 1).bit_length())


def _oldest(law: DurationLaw, age: int) -> int:
    """This age, or the greatest that the law allows."""
    if law.log_tail(age) > _LOG_IMPOSSIBLE:
        return age
    return int((calculus.log_tables(law, age)[TAIL] > _LOG_IMPOSSIBLE).sum())


def distinct_ages(
    chain: Chain, labels: Sequence[Hashable], states: Ints, ages: Ints, wanted: Bools
) -> Iterator[tuple[int, Ints, Ints, Ints]]:
    """Each wanted state with its rows, their distinct ages, and each row's place among those."""
    for state in np.unique(states[wanted[states]]):
        rows, laws = np.flatnonzero(states == state), chain.law_of[chain.leaving(state)]
        oldest = max((_oldest(chain.laws[law], ages[rows].max()) for law in laws), default=1)
        if len(laws) and ages[rows].max() > oldest:
            warn_of_great_age(labels[state], oldest)
        clipped = np.minimum(ages[rows], oldest).astype(np.intp)
        present = np.bincount(clipped) > 0
        yield int(state), rows, np.flatnonzero(present), (np.cumsum(present) - 1)[clipped]


def next_chances(chain: Chain, state: int, ages: Ints) -> Floats:
    """The chance of each way out of a state, at each age."""
    tails = chain.log_tables(chain.leaving(state), int(ages.max()))[:, TAIL, ages - 1].T
    weights = np.exp(tails - tails.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


class LifeByAge:
    """Life in steps. Its tables grow as later ages and longer lives are asked for."""

    def __init__(self, chain: Chain, labels: Sequence[Hashable], up: Bools) -> None:
        self._chain, self._labels, self._up = chain, labels, up
        self._mean_after = chain.mean_exit_times(up)
        landing, sure = chain.exits(up)
        self._never_after = np.where(sure, 0.0, 1 - landing.sum(axis=1))
        self._after: dict[int, Floats] = {}
        self._by_age: dict[int, Floats] = {}
        self._hazards: dict[int, tuple[Floats, Floats, Floats]] = {}

    def mean(self, at: RowStates) -> Floats:
        return self._table(at, 1, np.inf, lambda s, a: self._moments(s, a)[:, :1])[:, 0]

    def survival(self, at: RowStates, times: Ints) -> Floats:
        steps = np.maximum(times, 0)

        def of(state: int, ages: Ints) -> Floats:
            return life_survival(*self._reaching(state, ages[-1], steps.max()), ages, steps)

        result = self._table(at, len(times), 1.0, of)
        result[:, times < 0] = 1
        return result

    def quantiles(self, at: RowStates, levels: Floats) -> Floats:
        def of(state: int, ages: Ints) -> Floats:
            return np.column_stack([self._quantile(state, ages, level) for level in levels])

        return self._table(at, len(levels), np.inf, of)

    def next_states(self, at: RowStates) -> Floats:
        """Zero in an absorbing state."""
        chain, proba = self._chain, np.zeros((len(at), len(self._up)))
        groups = distinct_ages(chain, self._labels, at.states, at.ages, ~chain.absorbing)
        for state, rows, distinct, places in groups:
            following = chain.pairs[chain.leaving(state), 1]
            proba[np.ix_(rows, following)] = next_chances(chain, state, distinct)[places]
        return proba

    def _table(
        self,
        at: RowStates,
        width: int,
        lasting: float,
        of: Callable[[int, Ints], Floats],
    ) -> Floats:
        """Zero in a down state, and ``lasting`` in an up state that is never left."""
        result, absorbing = np.zeros((len(at), width)), self._chain.absorbing
        groups = distinct_ages(self._chain, self._labels, at.states, at.ages, self._up)
        for state, rows, distinct, places in groups:
            result[rows] = lasting if absorbing[state] else of(state, distinct)[places]
        return result

    def _moments(self, state: int, ages: Ints) -> Floats:
        """The mean life and the chance of never failing."""
        if len(self._by_age.get(state, ())) < ages[-1]:
            chain, n = self._chain, _rounded_up(ages[-1])
            pairs = chain.leaving(state)
            tails = chain.log_tables(pairs, n)[:, TAIL]
            total = np.maximum(np.logaddexp.reduce(tails), -1e300)
            excess = [calculus.log_excess(chain.laws[law], n) for law in chain.law_of[pairs]]
            wait = np.maximum(chain.chances[pairs] @ np.exp(np.array(excess) - total), 1)
            chances, following = np.exp(tails - total), chain.pairs[pairs, 1]
            later = np.where(chances > 0, self._mean_after[following, None], 0.0)
            mean = wait + (chances * later).sum(axis=0)
            self._by_age[state] = np.column_stack([mean, self._never_after[following] @ chances])
        return self._by_age[state][ages - 1]

    def _quantile(self, state: int, ages: Ints, level: float) -> Floats:
        mean, never = self._moments(state, ages).T
        # The slack keeps rounding from pushing a level that sits on a jump to the next step.
        target = (1 - level) * (1 + 1e-12)
        result, pending = np.full(len(ages), np.inf), np.flatnonzero(never < target)
        horizon = int(min(4 * mean[np.isfinite(mean)].max(initial=1), MAX_HORIZON))
        pairs = self._chain.leaving(state)
        while len(pending):
            if horizon > MAX_TABULATED_STAY and not self._up[self._chain.pairs[pairs, 1]].any():
                staying = partial(self._staying, pairs, ages[pending])
                result[pending] = first_step_below(staying, target, len(pending))
                break
            tables = self._reaching(state, ages[-1], horizon)
            found = life_quantiles(*tables, ages[pending], target)
            result[pending[found > 0]], pending = found[found > 0], pending[found < 0]
            if len(pending) and len(tables[2]) >= MAX_HORIZON:
                raise quantile_too_far(level, MAX_HORIZON)
            horizon = min(4 * len(tables[2]), MAX_HORIZON)
        return result

    def _staying(self, pairs: Ints, ages: Ints, steps: Ints) -> Floats:
        tails = self._chain.log_kernel_at(np.append(ages, ages + steps), TAIL)[:, pairs]
        now, later = np.split(np.logaddexp.reduce(tails, axis=1), 2)
        return np.exp(later - now)

    def _reaching(self, state: int, age: int, horizon: int) -> tuple[Floats, Floats, Floats]:
        """The arguments of the life kernels."""
        stay, _, after = self._hazards.get(state, (np.zeros(0),) * 3)
        if len(after) < max(horizon, 1) or len(stay) < age + len(after):
            chain, horizon = self._chain, max(_rounded_up(horizon), len(after))
            pairs = chain.leaving(state)
            logs = chain.log_tables(pairs, _rounded_up(age) + horizon + 1)
            total = np.logaddexp.reduce(logs[:, TAIL])
            reached, inner = np.maximum(total[:-1], -1e200), self._up[chain.pairs[pairs, 1]]
            curves = [self._reliability(j, horizon) for j in chain.pairs[pairs[inner], 1]]
            self._hazards[state] = (
                np.exp(total[1:] - reached),
                np.ascontiguousarray(np.exp(logs[inner, MASS, :-1] - reached).T),
                np.ascontiguousarray(np.reshape(curves, (len(curves), horizon)).T),
            )
        return self._hazards[state]

    def _reliability(self, state: int, n: int) -> Floats:
        if len(self._after.get(state, ())) < n:
            curves = Curves(self._chain, np.eye(1, len(self._up), state)[0])
            self._after[state] = curves.occupancy(self._up, self._up, np.arange(n))[0]
        return self._after[state][:n]
