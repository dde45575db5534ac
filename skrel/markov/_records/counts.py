"""All that a fit needs to know of a record: counts keyed by state label.

The counts of tables that hold different units add with ``+``.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.markov._records.rows import AFTER_GAP, NEW_UNIT, Episodes
from skrel.markov._records.states import positions

#: Most cells in the tables of one model: transitions or states, times steps (400 MB).
MAX_TABLE_CELLS = 50_000_000
#: Most steps in one simulation, and in the record of a Markov chain.
MAX_STEPS = 100_000_000
#: What an episode tells: its end and next state, a lower bound, its end alone, or nothing.
MOVED, CENSORED, ENDED, IGNORED = range(4)


@dataclass
class AdditiveCounts:
    """Fields that are all Counters."""

    #: Time steps by state. Its keys are the states seen.
    steps: Counter[Hashable] = field(default_factory=Counter)

    def __add__(self, other: Self) -> Self:
        if type(other) is not type(self):
            return NotImplemented
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@dataclass
class EpisodeCounts(AdditiveCounts):
    #: Units by first state.
    firsts: Counter[Hashable] = field(default_factory=Counter)
    #: Episodes by (state, next state, duration).
    moves: Counter[tuple] = field(default_factory=Counter)
    #: Last episodes by (state, duration): those that lasted at least, and exactly, so long.
    censored: Counter[tuple] = field(default_factory=Counter)
    ended: Counter[tuple] = field(default_factory=Counter)


def roles_of(episodes: Episodes, censored_start: bool, censored_end: bool | str) -> Ints:
    if not isinstance(censored_start, bool | np.bool_):
        raise ValueError(f"censored_start must be True or False; got {censored_start!r}.")
    drops = isinstance(censored_end, str) and censored_end == "drop"
    if not drops and not isinstance(censored_end, bool | np.bool_):
        raise ValueError(f"censored_end must be True, False or 'drop'; got {censored_end!r}.")
    following = np.append(episodes.opens[1:], NEW_UNIT)
    roles = np.full(len(following), MOVED)
    if drops:
        roles[following > 0] = IGNORED
    else:
        roles[following == NEW_UNIT] = CENSORED if censored_end else ENDED
        roles[following == AFTER_GAP] = CENSORED
    roles[episodes.opens >= (NEW_UNIT if censored_start else AFTER_GAP)] = IGNORED
    return roles


def count_episodes(episodes: Episodes, roles: Ints) -> EpisodeCounts:
    labels, states, durations = episodes.labels, episodes.states, episodes.durations
    names = np.fromiter(labels, object, len(labels))

    def tally(role: int, *columns: Ints) -> Counter[tuple]:
        shape = [len(labels)] * len(columns) + [int(durations.max()) + 1]
        keys = np.ravel_multi_index([c[roles == role] for c in (*columns, durations)], shape)
        distinct, counts = np.unique(keys, return_counts=True)
        *codes, lengths = np.unravel_index(distinct, shape)
        cells = zip(*(names[code] for code in codes), lengths.tolist(), strict=True)
        return Counter(dict(zip(cells, counts.tolist(), strict=True)))

    return EpisodeCounts(
        by_label(labels, np.bincount(states, durations)),
        by_label(labels, np.bincount(states[episodes.opens == NEW_UNIT])),
        tally(MOVED, states, np.roll(states, -1)),
        tally(CENSORED, states),
        tally(ENDED, states),
    )


def by_label(labels: Sequence[Hashable], counts: Floats | Ints) -> Counter[Hashable]:
    return Counter({labels[i]: int(counts[i]) for i in np.flatnonzero(counts).tolist()})


def check_table_size(n_rows: int, n_steps: int, what: str, remedy: str) -> None:
    if n_rows * n_steps > MAX_TABLE_CELLS:
        raise ValueError(
            f"{what} needs {n_rows:,} tables of {n_steps:,} steps, above the limit of "
            f"{MAX_TABLE_CELLS:,} cells in all. {remedy}"
        )


@saved_as("markov.tally")
@dataclass
class Tally:
    """The same counts as arrays, with duration d at index d - 1."""

    steps: Floats
    firsts: Floats
    #: The transitions seen, as sorted rows of (origin, destination).
    pairs: Ints
    #: By transition and duration.
    moves: Floats
    #: By state, then ended or censored, then duration. Zero for a state that is never left.
    lasts: Floats

    @classmethod
    def of(cls, counts: EpisodeCounts, states: Sequence[Hashable]) -> Self:
        n = len(states)

        def columns(counter: Counter[tuple], n_labels: int) -> list[Ints]:
            codes = [
                positions((key[i] for key in counter), states, "The data") for i in range(n_labels)
            ]
            lengths = np.array([key[-1] - 1 for key in counter], dtype=np.intp)
            return [*codes, lengths, np.array(list(counter.values()), dtype=np.intp)]

        origin, destination, length, count = columns(counts.moves, 2)
        codes, pair = np.unique(origin * n + destination, return_inverse=True)
        ends = [np.array(columns(counter, 1)) for counter in (counts.ended, counts.censored)]
        ends = [cells[:, np.isin(cells[0], origin)] for cells in ends]
        width = 1 + max(int(a.max(initial=0)) for a in (length, ends[0][1], ends[1][1]))
        check_table_size(len(codes) + 2 * n, width, "The record", "Set a longer time_step.")
        moves, lasts = np.zeros((len(codes), width)), np.zeros((n, 2, width))
        moves[pair, length] = count
        for kind, (state, last_length, last_count) in enumerate(ends):
            lasts[state, kind, last_length] = last_count
        steps, firsts = ([float(c[s]) for s in states] for c in (counts.steps, counts.firsts))
        pairs = np.column_stack(np.divmod(codes, n))
        return cls(np.array(steps), np.array(firsts), pairs, moves, lasts)
