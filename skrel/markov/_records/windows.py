"""The windows of successive states in a record, for a Markov chain of some order."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from skrel._core.checks import check_integer
from skrel._core.typing import Bools, Floats, Ints
from skrel.markov._records.counts import MAX_STEPS, AdditiveCounts, by_label
from skrel.markov._records.rows import NEW_UNIT, StateRows
from skrel.markov._records.sequence_kernel import roll_contexts
from skrel.markov._records.states import positions

MAX_ORDER = 22
#: Most entries in ``transmat_``.
MAX_ENTRIES = 10_000_000


def check_order(order: int, n_states: int) -> int:
    order = check_integer(order, "order", 1, MAX_ORDER)
    if n_states ** (order + 1) > MAX_ENTRIES:
        raise ValueError(
            f"order={order} with {n_states} states needs {n_states ** (order + 1):.3g} transition "
            f"probabilities, above the limit of {MAX_ENTRIES:,}. Lower order, or group the states."
        )
    return order


@dataclass
class WindowCounts(AdditiveCounts):
    """Keyed by tuples of labels, oldest first."""

    #: Each unit's first ``order`` states, or all if it has fewer.
    firsts: Counter[tuple] = field(default_factory=Counter)
    #: Windows of ``order`` states, and of one more.
    contexts: Counter[tuple] = field(default_factory=Counter)
    moves: Counter[tuple] = field(default_factory=Counter)


@dataclass
class Windows:
    """A record, step by step."""

    labels: list[Hashable]
    order: int
    states: Ints
    #: The number of the last ``depth`` states up to each step; depth grows to ``order``.
    contexts: Ints
    depths: Ints
    opens: Bools
    #: Whether no steps were skipped between the unit's start and each step.
    unbroken: Bools

    @classmethod
    def of(cls, rows: StateRows, order: int) -> Self:
        order, episodes = check_order(order, len(rows.labels)), rows.episodes()
        total = int(episodes.durations.sum())
        if total > MAX_STEPS:
            raise ValueError(
                f"The record has {total:,} steps, above the limit of {MAX_STEPS:,}. Set a longer "
                "time_step."
            )
        states, opens = np.repeat(episodes.states, episodes.durations), np.zeros(total, np.int8)
        opens[np.cumsum(episodes.durations) - episodes.durations] = episodes.opens
        contexts, depths = roll_contexts(states, opens, len(rows.labels), order)
        starts = np.flatnonzero(opens)
        unbroken = np.repeat(opens[starts] == NEW_UNIT, np.diff(starts, append=total))
        return cls(rows.labels, order, states, contexts, depths, opens > 0, unbroken)

    @property
    def before(self) -> tuple[Ints, Ints]:
        """The context and its depth just before each step."""
        return np.roll(self.contexts, 1) * ~self.opens, np.roll(self.depths, 1) * ~self.opens

    def count(self) -> WindowCounts:
        n, order, (contexts, depths) = len(self.labels), self.order, self.before
        heads = (
            self.unbroken & (depths < order) & ((self.depths == order) | np.roll(self.opens, -1))
        )
        firsts: Counter[tuple] = Counter()
        for depth in np.unique(self.depths[heads]):
            firsts += self._keyed(self.contexts[heads & (self.depths == depth)], depth)
        return WindowCounts(
            by_label(self.labels, np.bincount(self.states)),
            firsts,
            self._keyed(self.contexts[self.depths == order], order),
            self._keyed((contexts * n + self.states)[depths == order], order + 1),
        )

    def _keyed(self, numbers: Ints, depth: int) -> Counter[tuple]:
        counts, names = np.bincount(numbers), np.fromiter(self.labels, object, len(self.labels))
        seen = np.flatnonzero(counts)
        digits = np.unravel_index(seen, (len(names),) * depth)
        keys = zip(*(names[digit] for digit in digits), strict=True)
        return Counter(dict(zip(keys, counts[seen].tolist(), strict=True)))


def tabulate(counts: Counter[tuple], states: Sequence[Hashable], depth: int) -> Floats:
    """The counts of the windows of this length, by their number."""
    keys, n = [key for key in counts if len(key) == depth], len(states)
    digits = positions((label for key in keys for label in key), states, "The data")
    numbers = digits.reshape(-1, depth) @ n ** np.arange(depth)[::-1]
    return np.bincount(numbers, [counts[key] for key in keys], n**depth).astype(np.float64)
