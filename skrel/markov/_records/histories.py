"""What a fit needs beyond counts: spells under fixed covariates, or visits."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np

from skrel._core.typing import Bools, Floats, Ints
from skrel.markov._records.counts import CENSORED, ENDED, IGNORED, MOVED
from skrel.markov._records.rows import NEW_UNIT, Episodes, StateRows
from skrel.markov._records.states import positions

#: In place of a state: none, and one that is not known.
NO_STATE, UNSEEN_STATE = -1, -2


@dataclass
class StateSpells:
    """The parts of stays during which the covariates did not change."""

    states: Ints
    #: The state that ends the spell, UNSEEN_STATE, or NO_STATE if the stay goes on.
    other_states: Ints
    covariates: Floats
    #: The steps of the stay that were outlasted before the spell, and by its end.
    lasted_before: Ints
    lasted: Ints
    episodes: Ints

    @classmethod
    def of(cls, rows: StateRows, episodes: Episodes, roles: Ints) -> Self:
        spans = rows.spans
        kept = np.flatnonzero((spans > 0) & (roles[episodes.of_row] != IGNORED))
        episode, covariates, spans = episodes.of_row[kept], rows.covariates[kept], spans[kept]
        opens = np.diff(episode, prepend=-1) > 0
        elapsed = np.cumsum(spans) - spans
        ages = elapsed - np.maximum.accumulate(elapsed * opens)
        firsts = np.flatnonzero(opens | (covariates != np.roll(covariates, 1, axis=0)).any(axis=1))
        episode, before = episode[firsts], ages[firsts]
        closes = np.roll(opens[firsts], -1)
        lasted = np.where(closes, episodes.durations[episode] - 1, np.roll(before, -1))
        role = np.where(closes, roles[episode], CENSORED)
        following = np.roll(episodes.states, -1)[episode]
        ending = np.select([role == MOVED, role == ENDED], [following, UNSEEN_STATE], NO_STATE)
        return cls(episodes.states[episode], ending, covariates[firsts], before, lasted, episode)


@dataclass
class Visits:
    """Inspections, in order of unit and time."""

    states: Ints
    #: The state at the visit before: NO_STATE at a unit's first, UNSEEN_STATE if a stream has it.
    other_states: Ints
    #: They hold until the next visit.
    covariates: Floats
    #: Steps since the visit before.
    gaps: Ints
    #: Whether that is rounded, because the visits lie off the grid.
    is_rounded: Bools

    @classmethod
    def of(cls, rows: StateRows) -> Self:
        before = np.where(rows.opens == NEW_UNIT, NO_STATE, np.roll(rows.codes, 1))
        is_rounded = rows.advance != (rows.advance if rows.exact is None else rows.exact)
        return cls(rows.codes, before, rows.covariates, rows.advance, is_rounded).spaced()

    def spaced(self) -> Self:
        """A change takes a step, even if both visits fall into one."""
        gaps = np.maximum(self.gaps, self.states != self.other_states) * (self.other_states >= 0)
        return replace(self, gaps=gaps)

    def successions(self, n_states: int) -> Floats:
        """How often each state was followed by each at the next visit."""
        cells = (self.other_states * n_states + self.states)[self.other_states >= 0]
        return np.bincount(cells, minlength=n_states**2).reshape(n_states, -1).astype(np.float64)

    def longest_stay(self) -> int:
        """The most steps of one stay that the visits allow."""
        starts = np.flatnonzero(self.states != self.other_states)
        return (
            int((np.add.reduceat(self.gaps, starts) + np.append(self.gaps[starts[1:]], 0)).max())
            + 1
        )

    def by_whole_units(self, n_rows: int) -> Iterator[slice]:
        """Slices of about so many rows."""
        firsts = np.flatnonzero(self.other_states < 0)
        cuts = firsts[np.unique(firsts // max(n_rows, 1), return_index=True)[1]]
        return (slice(*ends) for ends in pairwise([*cuts.tolist(), len(self.states)]))


History = TypeVar("History", StateSpells, Visits)


def joined(parts: Sequence[tuple[list[Hashable], History]], labels: list[Hashable]) -> History:
    """One history from those of several tables, each of which numbers its own labels."""
    recoded = []
    for own, part in parts:
        codes = np.append(positions(own, labels, "The data"), [UNSEEN_STATE, NO_STATE])
        recoded.append(
            replace(part, states=codes[part.states], other_states=codes[part.other_states])
        )
    names = [field.name for field in fields(recoded[0])]
    return type(recoded[0])(
        *(np.concatenate([getattr(p, name) for p in recoded]) for name in names)
    )
