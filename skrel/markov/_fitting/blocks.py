"""The likelihood of a group of transitions that shares no parameter with any other.

A last episode's next state is unseen, so its term is a mixture over its state's transitions.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from skrel._core.typing import Floats, Ints
from skrel.durations import DurationLaw, Nonparametric, calculus
from skrel.markov._chains.chain import MASS, TAIL
from skrel.markov._records.counts import Tally


class SmoothLaw:
    """Derivatives by the coordinates of a parametric law."""

    def __init__(self, law: DurationLaw, width: int) -> None:
        self._gradient, self._hessian = calculus.log_derivatives(law, width)
        self.size = len(self._gradient)

    def scores(self, row: int, cells: Ints) -> Floats:
        return self._gradient[:, row, cells]

    def totals(self, counts: Floats) -> tuple[Floats, Floats]:
        return np.tensordot(self._gradient, counts), np.tensordot(self._hessian, counts)


class TabulatedLaw:
    """Derivatives by the logs of the masses of a table, before they are normalised."""

    def __init__(self, law: DurationLaw) -> None:
        self.cells, self.masses = support_of(law)
        self.size = len(self.cells)

    def scores(self, row: int, cells: Ints) -> Floats:
        return self._given(row, cells) - self.masses[:, None]

    def totals(self, counts: Floats) -> tuple[Floats, Floats]:
        cells = np.flatnonzero(counts[TAIL])
        given, weights = self._given(TAIL, cells), counts[TAIL, cells]
        spare = given @ weights - counts.sum() * self.masses
        hessian = np.diag(spare) - (given * weights) @ given.T
        hessian += counts.sum() * np.outer(self.masses, self.masses)
        return counts[MASS, self.cells] + spare, hessian

    def _given(self, row: int, cells: Ints) -> Floats:
        """The law given that a stay lasted exactly, or at least, each duration."""
        compare = np.equal if row == MASS else np.greater_equal
        masses = compare(self.cells[:, None], cells) * self.masses[:, None]
        return masses / np.maximum(masses.sum(axis=0), 1e-300)


def support_of(law: DurationLaw) -> tuple[Ints, Floats]:
    """The cells of a table that have mass, and that mass."""
    pmf = law.params["pmf"]
    cells = np.flatnonzero(pmf > 1e-12)
    return cells, pmf[cells] / pmf[cells].sum()


class ParameterBlock:
    """Methods take the chances of the block's own transitions, and its own laws."""

    def __init__(self, tally: Tally, pairs: Ints, law_of: Ints) -> None:
        self.pairs = pairs
        self.laws, self.law_of = np.unique(law_of[pairs], return_inverse=True)
        self.origins, self.row_of = np.unique(tally.pairs[pairs, 0], return_inverse=True)
        moves, lasts = tally.moves[pairs], tally.lasts[self.origins]
        self.width = int(np.flatnonzero(moves.any(axis=0) | lasts.any(axis=(0, 1)))[-1]) + 1
        self.moves, self.lasts = moves[:, : self.width], lasts[..., : self.width]
        self.rows = [np.flatnonzero(self.row_of == row) for row in range(len(self.origins))]
        #: For each origin and kind of last episode: transitions, table row, cells and counts.
        self._mixtures = [
            (members, kind, cells, counts[cells])
            for members, both in zip(self.rows, self.lasts, strict=True)
            for kind, counts in enumerate(both)
            if len(cells := np.flatnonzero(counts))
        ]
        #: Whether some last episode could belong to more than one law.
        self.is_coupled = any(len(set(self.law_of[m[0]])) > 1 for m in self._mixtures)

    def tables(self, laws: Sequence[DurationLaw]) -> Floats:
        return np.array([calculus.log_tables(law, self.width) for law in laws])

    def normalised(self, weights: Floats) -> Floats:
        return weights / np.bincount(self.row_of, weights)[self.row_of]

    def by_law(self, counts: Floats) -> Floats:
        pooled = np.zeros((len(self.laws), 2, self.width))
        np.add.at(pooled, self.law_of, counts)
        return pooled

    def share(self, chances: Floats, tables: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and expected complete and censored counts by transition."""
        counts = np.stack([self.moves, np.zeros_like(self.moves)], axis=1)
        logs = np.where(self.moves > 0, tables[self.law_of, MASS], 0.0)
        value = np.vdot(self.moves, logs) + self.moves.sum(axis=1) @ np.log(chances)
        for members, kind, cells, weights, total, shares in self._posteriors(chances, tables):
            value += weights @ total
            counts[members[:, None], kind, cells] += weights * shares
        return float(value), counts

    def derivatives(
        self, chances: Floats, laws: Sequence[DurationLaw], *, of_tables: bool = False
    ) -> tuple[Floats, Floats, list[Ints]]:
        """Gradient and Hessian, and where each law's coordinates lie in them.

        The first coordinates are the logs of the chances before each row is normalised.
        """
        parts: list[SmoothLaw | TabulatedLaw] = [
            TabulatedLaw(law)
            if of_tables and isinstance(law, Nonparametric)
            else SmoothLaw(law, self.width)
            for law in laws
        ]
        n = len(chances)
        ends = n + np.cumsum([part.size for part in parts])
        places = [np.arange(end - part.size, end) for part, end in zip(parts, ends, strict=True)]
        gradient, hessian = np.zeros(ends[-1]), np.zeros((ends[-1], ends[-1]))

        tables = self.tables(laws)
        counts = self.share(chances, tables)[1]
        totals = counts.sum(axis=(1, 2))
        expected = chances * np.bincount(self.row_of, totals)[self.row_of]
        gradient[:n] = totals - expected
        same_row = self.row_of[:, None] == self.row_of
        hessian[:n, :n] = same_row * np.outer(expected, chances) - np.diag(expected)
        for part, place, pooled in zip(parts, places, self.by_law(counts), strict=True):
            gradient[place], hessian[np.ix_(place, place)] = part.totals(pooled)

        # Not knowing the next state takes the variance of the scores off the information.
        for members, kind, cells, weights, _, shares in self._posteriors(chances, tables):
            mean = np.zeros((ends[-1], len(cells)))
            for pair, share in zip(members, shares, strict=True):
                law = self.law_of[pair]
                place = np.append(pair, places[law])
                scores = np.vstack([np.ones(len(cells)), parts[law].scores(kind, cells)])
                mean[place] += scores * share
                hessian[np.ix_(place, place)] += (scores * (share * weights)) @ scores.T
            hessian -= (mean * weights) @ mean.T
        return gradient, hessian, places

    def _posteriors(
        self, chances: Floats, tables: Floats
    ) -> Iterator[tuple[Ints, int, Ints, Floats, Floats, Floats]]:
        for members, kind, cells, weights in self._mixtures:
            logs = tables[self.law_of[members, None], kind, cells] + np.log(chances[members, None])
            total = np.logaddexp.reduce(logs)
            shares = np.exp(logs - np.where(total > -np.inf, total, 0.0))
            yield members, kind, cells, weights, total, shares


def blocks_of(tally: Tally, law_of: Ints, by: str) -> list[ParameterBlock]:
    origins = tally.pairs[:, 0]
    groups = origins if by in ("transition", "origin") else np.zeros_like(origins)
    return [
        ParameterBlock(tally, np.flatnonzero(groups == group), law_of)
        for group in np.unique(groups)
    ]
