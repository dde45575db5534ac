"""Chances and laws as one vector of real numbers, and the rates that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from skrel._core.typing import Floats, Ints
from skrel.durations import DurationLaw, Geometric, calculus
from skrel.markov._chains.hazards import age_cells, log_rates_of, with_end

#: The spacing of central differences: their error is then about 1e-10.
SPACING = 1e-5
#: The bound of a log chance, against the commonest transition of its origin.
MAX_LOG_ODDS = 25.0
#: Without a floor, a last piece in which no stay happened to end would give an endless mean.
LEAST_ENDS_PER_LONGEST_STAY = 0.1


@dataclass
class PiecewiseStay:
    """A law whose hazard is constant between knots, where a rate for each age cannot be told."""

    #: The steps outlasted at the start of each piece.
    knots: Ints
    log_rates: Floats
    longest_stay: int

    @classmethod
    def of(cls, mean: float, longest_stay: int, n_pieces: int) -> Self:
        """The geometric law of this mean, cut into pieces that should see equally many ends."""
        seen = -np.expm1(-longest_stay / mean)
        knots = np.unique(np.ceil(-mean * np.log1p(-seen * np.arange(n_pieces) / n_pieces)))
        rate = -np.log1p(-1 / max(mean, 1.01))
        return cls(knots.astype(np.intp), np.full(len(knots), np.log(rate)), longest_stay)

    def log_tail(self, durations: Ints) -> Floats:
        spent = (durations[:, None] - 1 - self.knots).clip(0, np.diff(self.knots, append=np.inf))
        return -spent @ np.exp(self.log_rates)


Stay: TypeAlias = DurationLaw | PiecewiseStay


def _coordinates(law: Stay) -> Floats:
    return law.log_rates if isinstance(law, PiecewiseStay) else calculus.coordinates(law)


def _bounds(law: Stay) -> Floats:
    if not isinstance(law, PiecewiseStay):
        return calculus.bounds(law)
    limits = np.log([LEAST_ENDS_PER_LONGEST_STAY / law.longest_stay, 20])
    return np.outer(limits, np.ones(len(law.knots)))


def _moved(law: Stay, point: Floats) -> Stay:
    if isinstance(law, PiecewiseStay):
        return replace(law, log_rates=point)
    return calculus.moved(law, point)


@dataclass
class LawCoordinates:
    """The log chances, before each origin's are normalised, and then each law's coordinates."""

    pairs: Ints
    chances: Floats
    laws: list[Stay]
    law_of: Ints

    def __post_init__(self) -> None:
        origins = self.pairs[:, 0]
        self._rows = [np.flatnonzero(origins == state) for state in np.unique(origins)]
        ends = len(origins) + np.cumsum([0, *(len(_coordinates(law)) for law in self.laws)])
        self.places = list(map(np.arange, ends[:-1], ends[1:]))

    @property
    def n_parameters(self) -> int:
        return len(self.pairs) - len(self._rows) + sum(map(len, self.places))

    def box(self) -> tuple[Floats, Floats, Floats]:
        """The present point and its bounds, which hold each origin's commonest transition still."""
        log_odds, reach = np.log(self.chances), np.full(len(self.pairs), MAX_LOG_ODDS)
        for own in self._rows:
            log_odds[own] -= log_odds[own].max()
            reach[own[log_odds[own].argmax()]] = 0
        lower, upper = np.hstack([[-reach, reach], *map(_bounds, self.laws)])
        point = np.concatenate([log_odds, *map(_coordinates, self.laws)])
        return point.clip(lower, upper), lower, upper

    def moved(self, point: Floats) -> Self:
        weights, origins = np.exp(point[: len(self.pairs)]), self.pairs[:, 0]
        laws = [
            _moved(law, point[place]) for law, place in zip(self.laws, self.places, strict=True)
        ]
        return replace(self, chances=weights / np.bincount(origins, weights)[origins], laws=laws)

    def cell_starts(self, n_single: int, *, far: bool) -> Ints:
        """As few cells as the hazards need. ``far`` ones follow the laws beyond ``n_single``."""
        tables = [law for law in self.laws if isinstance(law, PiecewiseStay)]
        others = [law for law in self.laws if not isinstance(law, PiecewiseStay)]
        unmixed = all(len(set(self.law_of[own])) == 1 for own in self._rows)
        knots = np.unique(np.concatenate([[0], *(law.knots for law in tables)]))
        if unmixed and all(isinstance(law, Geometric) for law in others):
            return knots
        if not far:
            return np.arange(n_single)
        slowest = [Geometric(-np.expm1(-np.exp(law.log_rates.min()))) for law in tables]
        return np.union1d(knots, age_cells([*others, *slowest], n_single))

    def log_rates(self, starts: Ints) -> Floats:
        edges = with_end(starts)
        survival = self._log_survival(edges)
        return np.vstack(
            [self._of_origin(own, self.chances, survival, edges) for own in self._rows]
        )

    def slopes(self, starts: Ints) -> Iterator[tuple[int, Ints, Floats]]:
        """Each coordinate with an origin's transitions, and the derivative of their log rates."""
        edges = with_end(starts)
        survival = self._log_survival(edges)

        def slope(own: Ints, sides: list[tuple[Floats, Floats]]) -> Floats:
            ahead, behind = (self._of_origin(own, *side, edges) for side in sides)
            return (ahead - behind) / (2 * SPACING)

        for own in self._rows:
            for pair in own if len(own) > 1 else ():
                factors = np.exp(np.outer([SPACING, -SPACING], np.arange(len(self.pairs)) == pair))
                yield int(pair), own, slope(own, [(self.chances * f, survival) for f in factors])
        for index, (law, place) in enumerate(zip(self.laws, self.places, strict=True)):
            point, users = _coordinates(law), [r for r in self._rows if index in self.law_of[r]]
            for coordinate, step in zip(place, SPACING * np.eye(len(place)), strict=True):
                sides = [(self.chances, survival.copy()) for _ in range(2)]
                for sign, (_, table) in zip((1, -1), sides, strict=True):
                    table[index] = _moved(law, point + sign * step).log_tail(edges + 1)
                for own in users:
                    yield int(coordinate), own, slope(own, sides)

    def _log_survival(self, edges: Ints) -> Floats:
        return np.array([law.log_tail(edges + 1) for law in self.laws])

    def _of_origin(self, own: Ints, chances: Floats, survival: Floats, edges: Ints) -> Floats:
        return log_rates_of(np.log(chances[own]), survival[self.law_of[own]], edges)
