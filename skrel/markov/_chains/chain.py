"""The parameters of a semi-Markov chain, and what follows from them without any recursion."""

from dataclasses import dataclass

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel.durations import MAX_DURATION, DurationLaw, Nonparametric, Uniform, calculus
from skrel.markov._chains.graph import reachable, stationary_law
from skrel.markov._records.counts import CENSORED, ENDED, MOVED, check_table_size
from skrel.markov._records.rows import Episodes
from skrel.markov._records.sequence_kernel import walk_episodes

SOJOURN_BY = ("transition", "origin", "destination", "none")
#: Rows of the tables of a law.
MASS, TAIL = 0, 1
#: The log of a chance too small for a uniform draw of 53 bits to meet.
LOG_NEVER_DRAWN = -45.0


def log_of(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def share_laws(pairs: Ints, by: str) -> tuple[Ints, Ints]:
    """The states that identify each law, a row each, and the law of each transition."""
    if by == "none":
        return np.zeros((min(len(pairs), 1), 0), np.intp), np.zeros(len(pairs), np.intp)
    columns = {"transition": [0, 1], "origin": [0], "destination": [1]}[by]
    keys, law_of = np.unique(pairs[:, columns], axis=0, return_inverse=True)
    return keys, law_of.ravel()


def longest_duration(law: DurationLaw) -> float:
    if isinstance(law, Nonparametric):
        return int(np.flatnonzero(law.params["pmf"])[-1]) + 1
    if isinstance(law, Uniform):
        return law.n
    return 1 if law.log_tail(2**20) == -np.inf else np.inf


def reach_of(law: DurationLaw, log_level: float, limit: int) -> int:
    """A duration, at most ``limit``, that the law outlasts with a log chance below the level."""
    if isinstance(law, Nonparametric | Uniform):
        return int(min(longest_duration(law), limit))
    lengths = np.unique(np.geomspace(1, limit, 80).round())
    enough = law.log_tail(lengths + 1) < log_level
    return int(lengths[enough.argmax()]) if enough.any() else limit


def cumulative(probabilities: Floats) -> Floats:
    """Running sums along the last axis that end at exactly 1, or are all 0."""
    sums = probabilities.cumsum(axis=-1)
    return sums / np.where(sums[..., -1:] > 0, sums[..., -1:], 1)


@saved_as("markov.chain")
@dataclass
class Chain:
    start: Floats
    #: The possible transitions, as sorted rows of (origin, destination), and their chances.
    pairs: Ints
    chances: Floats
    laws: list[DurationLaw]
    law_of: Ints

    @property
    def n_states(self) -> int:
        return len(self.start)

    @property
    def transmat(self) -> Floats:
        return self.spread(self.chances)

    @property
    def absorbing(self) -> Bools:
        return np.bincount(self.pairs[:, 0], minlength=self.n_states) == 0

    def spread(self, by_pair: Floats) -> Floats:
        """Values by transition along the last axis, as matrices."""
        matrices = np.zeros((*by_pair.shape[:-1], self.n_states, self.n_states))
        matrices[..., self.pairs[:, 0], self.pairs[:, 1]] = by_pair
        return matrices

    def leaving(self, state: int) -> Ints:
        return np.flatnonzero(self.pairs[:, 0] == state)

    def log_tables(self, pairs: Ints, n: int) -> Floats:
        """The log chance of each transition after exactly, and at least, 1..n steps."""
        check_table_size(len(pairs), n, "This horizon or age", "Use a longer time_step.")
        tables = np.full((len(pairs), 2, n), -np.inf)
        for law in np.unique(self.law_of[pairs]):
            tables[self.law_of[pairs] == law] = calculus.log_tables(self.laws[law], n)
        return tables + np.log(self.chances[pairs])[:, None, None]

    def log_kernel_at(self, durations: Ints, row: int) -> Floats:
        """One row of :meth:`log_tables` for all transitions, of shape (n_durations, n_pairs)."""
        logs = [(law.log_pmf, law.log_tail)[row](durations) for law in self.laws]
        by_law = np.reshape(logs, (len(logs), len(durations)))
        return by_law[self.law_of].T + np.log(self.chances)

    def log_laws_at(self, durations: Ints, row: int) -> Floats:
        """As :meth:`log_kernel_at`, given the transition."""
        return np.minimum(self.log_kernel_at(durations, row) - np.log(self.chances), 0)

    def longest_stay(self, pairs: Ints) -> float:
        """The most steps that a stay before one of these transitions can last."""
        return max((longest_duration(self.laws[i]) for i in set(self.law_of[pairs])), default=1)

    def mean_stays(self) -> Floats:
        """By transition."""
        return np.array([calculus.mean(law) for law in self.laws])[self.law_of]

    def mean_sojourn(self) -> Floats:
        weighted = self.chances * self.mean_stays()
        means = np.bincount(self.pairs[:, 0], weighted, self.n_states)
        return np.where(self.absorbing, np.inf, means)

    def stationary(self) -> Floats:
        return stationary_law(self.transmat, self.start > 0)

    def limit(self) -> Floats:
        visits = self.stationary()
        time = visits * np.where(self.absorbing | (visits == 0), 1.0, self.mean_sojourn())
        return time / time.sum()

    def mean_recurrence(self) -> Floats:
        visits = self.stationary()
        cycle = visits[visits > 0] @ self.mean_sojourn()[visits > 0]
        return np.divide(cycle, visits, out=np.full(self.n_states, np.inf), where=visits > 0)

    def exits(self, side: Bools) -> tuple[Floats, Bools]:
        """Where the chain first lands outside ``side`` from each state, and if it surely does."""
        transmat = self.transmat
        inward = ((transmat > 0) & side[:, None]).T
        can_leave = reachable(inward, ~side)
        inner = side & can_leave
        landing = np.diag(np.where(side, 0.0, 1.0))
        landing[inner] = self.visits(inner) @ (transmat[inner] * ~side)
        return landing, ~reachable(inward, ~can_leave)

    def visits(self, inner: Bools) -> Floats:
        """Expected stays in each of these states, from each, before the chain leaves them."""
        transmat = self.transmat[inner]
        return np.maximum(np.linalg.inv(np.eye(inner.sum()) - transmat[:, inner]), 0)

    def first_landing(self, side: Bools) -> Floats:
        """Where the chain first lands outside ``side`` from its start law, if it does."""
        entry = self.start @ self.exits(side)[0]
        if not entry.any():
            raise ValueError("No down state can be reached from the start. Name one with state=.")
        return entry / entry.sum()

    def mean_exit_times(self, side: Bools) -> Floats:
        """Expected steps until the first outside ``side``, by state."""
        inner = side & self.exits(side)[1]
        times = np.where(side, np.inf, 0.0)
        times[inner] = self.visits(inner) @ self.mean_sojourn()[inner]
        return times

    def log_stays(self, episodes: Episodes, roles: Ints) -> Floats:
        """The log-likelihood of each episode's stay."""
        states, stays = episodes.states, np.zeros(len(roles))
        following = np.roll(states, -1)
        for state in np.unique(states):
            here, pairs = states == state, self.leaving(state)
            moved = here & (roles == MOVED)
            if not len(pairs):
                stays[moved] = -np.inf
                continue
            tables = self.log_tables(pairs, episodes.durations[here].max())
            for role, row in ((ENDED, MASS), (CENSORED, TAIL)):
                last = here & (roles == role)
                stays[last] = np.logaddexp.reduce(tables[:, row, episodes.durations[last] - 1])
            position = np.full(self.n_states, -1)
            position[self.pairs[pairs, 1]] = np.arange(len(pairs))
            pair = position[following[moved]]
            stays[moved] = np.where(
                pair < 0, -np.inf, tables[pair, MASS, episodes.durations[moved] - 1]
            )
        return stays

    def stay_cdfs(self, n_steps: int) -> Floats:
        """A row for each law, as far as it or ``n_steps`` reaches."""
        width = max((reach_of(law, LOG_NEVER_DRAWN, n_steps) for law in self.laws), default=1)
        check_table_size(len(self.laws), width, "n_steps", "Ask for fewer steps.")
        cdf = np.ones((len(self.laws), width))
        for row, law in zip(cdf, self.laws, strict=True):
            row[:] = -np.expm1(calculus.log_tables(law, width + 1)[TAIL, 1:])
        return cdf

    def simulate(self, n_units: int, n_steps: int, rng: np.random.Generator) -> Ints:
        """The state of each unit at each step."""
        cdf = self.stay_cdfs(n_steps)
        law_of = np.full((self.n_states, self.n_states), -1, dtype=np.intp)
        law_of[tuple(self.pairs.T)] = self.law_of
        paths = np.empty((n_units, n_steps), dtype=np.intp)
        paths[:, 0] = rng.choice(self.n_states, n_units, p=self.start)
        position, next_cdf = 0, cumulative(self.transmat)
        while position < paths.size:
            uniforms = rng.random((min(paths.size - position, MAX_DURATION // 16), 2))
            position = walk_episodes(paths, position, next_cdf, law_of, cdf, uniforms)
        return paths
