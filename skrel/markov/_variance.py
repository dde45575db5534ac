"""The sampling error of a fit, carried to any indicator by the delta method."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.durations import Nonparametric, calculus
from skrel.markov._chain import MASS, TAIL, Chain, reach_of
from skrel.markov._counts import check_table_size
from skrel.markov._estimation import MAX_JOINT_PARAMETERS, at_risk
from skrel.markov._influence import Influence
from skrel.markov._likelihood import Block, support_of

#: Derivatives held at a time: few enough for the cache, or many where each pass is costly.
_TABLE_CHUNK, _INFORMATION_CHUNK = 50_000, 20_000_000
#: Less information than this marks a direction that the data do not fix at all.
_FLAT = 1e-6


def _parts(size: int, length: int) -> list[slice]:
    length = max(length, 8)
    return [slice(first, first + length) for first in range(0, size, length)]


def _multinomial(chances: Floats, slopes: Floats) -> Floats:
    return chances @ (slopes - chances @ slopes) ** 2


@saved_as("markov.hazards")
@dataclass
class Hazards:
    """Greenwood's formula for competing risks: masses by cause and duration, and those at risk."""

    durations: Ints
    masses: Floats
    at_risk: Floats

    @classmethod
    def of(cls, masses: Floats, risk: Floats) -> Self:
        cells = np.flatnonzero(masses.any(axis=0))
        return cls(cells + 1, masses[:, cells], risk[cells])

    def variance(self, slopes: Floats) -> Floats:
        mass = self.masses.sum(axis=0)[:, None]
        reaching = mass[::-1].cumsum(axis=0)[::-1]
        weighted = np.einsum("jd,jdn->dn", self.masses, slopes)
        # The mean slope of the stays that go on; after the last duration any centre will do.
        centre = weighted[::-1].cumsum(axis=0)[::-1] / reaching
        centre = np.concatenate([centre[1:], centre[-1:]])
        gaps = slopes - centre
        spread = reaching * np.einsum("jd,jdn,jdn->dn", self.masses, gaps, gaps)
        spread -= (weighted - mass * centre) ** 2
        return np.maximum(1 / np.where(self.at_risk > 0, self.at_risk, np.inf) @ spread, 0)


@saved_as("markov.row_error")
@dataclass
class RowError:
    """One origin, with a table for each of its transitions."""

    pairs: Ints
    hazards: Hazards

    def variance(self, chain: Chain, influence: Influence) -> Floats:
        def of(part: slice) -> Floats:
            cells = [influence.of_cells(pair, self.hazards.durations, part) for pair in self.pairs]
            return self.hazards.variance(np.array(cells))

        parts = _parts(influence.size, _TABLE_CHUNK // self.hazards.masses.size)
        return np.concatenate([of(part) for part in parts])


@saved_as("markov.pooled_error")
@dataclass
class PooledError:
    """Tables shared by several transitions, estimated apart from the chances."""

    #: The transitions and the hazards of each law.
    sharing: list[Ints]
    hazards: list[Hazards]
    #: The transitions of each origin, and how often it was left.
    rows: list[Ints]
    sizes: Floats

    def variance(self, chain: Chain, influence: Influence) -> Floats:
        longest = max(hazards.masses.size for hazards in self.hazards)
        parts = _parts(influence.size, _TABLE_CHUNK // longest)
        return np.concatenate([self._variance(chain, influence, part) for part in parts])

    def _variance(self, chain: Chain, influence: Influence, part: slice) -> Floats:
        terms = []
        by_chance: dict[int, Floats] = {}
        for pairs, hazards in zip(self.sharing, self.hazards, strict=True):
            pooled, means = _pool(
                chain, influence, pairs, hazards.durations, hazards.masses[0], part
            )
            by_chance |= means
            terms.append(hazards.variance(pooled[None]))
        for pairs, size in zip(self.rows, self.sizes, strict=True):
            slopes = np.array([by_chance[pair] for pair in pairs])
            terms.append(_multinomial(chain.chances[pairs], slopes) / size)
        return np.sum(terms, axis=0)


def _pool(
    chain: Chain, influence: Influence, pairs: Ints, durations: Ints, masses: Floats, part: slice
) -> tuple[Floats, dict[int, Floats]]:
    """Derivatives by the masses of a shared table, and by the chance of each transition."""
    pooled, by_chance = np.zeros((1, 1)), {}
    for pair in pairs:
        cells = influence.of_cells(pair, durations, part)
        pooled, by_chance[pair] = pooled + chain.chances[pair] * cells, masses @ cells
    return pooled, by_chance


@saved_as("markov.information_error")
@dataclass
class InformationError:
    """Any other block, by the observed information of the coordinates of ``Block.derivatives``."""

    pairs: Ints
    laws: Ints
    places: list[Ints]
    #: Its product with its own transpose is the covariance. None if there are too many.
    root: Floats | None

    @classmethod
    def of(cls, block: Block, chain: Chain) -> Self:
        laws = [chain.laws[law] for law in block.laws]
        sizes = [len(support_of(law)[0]) if isinstance(law, Nonparametric) else 2 for law in laws]
        if len(block.pairs) + sum(sizes) > MAX_JOINT_PARAMETERS:
            return cls(block.pairs, block.laws, [], None)
        _, hessian, places = block.derivatives(chain.chances[block.pairs], laws, of_tables=True)
        free = np.ones(len(hessian), dtype=bool)
        free[[members[0] for members in block.rows]] = False
        for law, place in zip(laws, places, strict=True):
            if isinstance(law, Nonparametric):
                free[place[support_of(law)[1].argmax()]] = False
            else:
                free[place] = (np.abs(calculus.bounds(law) - calculus.coordinates(law)) > 1e-6).all(
                    0
                )
        information, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        known = information > _FLAT
        root = np.zeros((len(hessian), known.sum()))
        root[free] = axes[:, known] / np.sqrt(information[known])
        return cls(block.pairs, block.laws, places, root)

    def variance(self, chain: Chain, influence: Influence) -> Floats:
        if self.root is None:
            raise ValueError(
                f"These laws tie more than {MAX_JOINT_PARAMETERS:,} parameters together, too many "
                "for standard errors. Pass coverage=None, or fit with a longer time_step."
            )
        result = np.zeros(influence.size)
        for part in _parts(influence.size, _INFORMATION_CHUNK // len(self.root)):
            slopes = np.zeros((len(self.root), len(result[part])))
            self._differentiate(chain, influence, part, slopes)
            result[part] = ((self.root.T @ slopes) ** 2).sum(axis=0)
        return result

    def _differentiate(self, chain: Chain, influence: Influence, part: slice, out: Floats) -> None:
        for index, place in zip(self.laws, self.places, strict=True):
            law, own = chain.laws[index], np.flatnonzero(chain.law_of[self.pairs] == index)
            pairs = self.pairs[own]
            if isinstance(law, Nonparametric):
                cells, masses = support_of(law)
                pooled, _ = _pool(chain, influence, pairs, cells + 1, masses, part)
                out[place] = masses[:, None] * (pooled - masses @ pooled)
            for position, pair in zip(own, pairs, strict=True):
                slopes = influence.of_law(pair, part)
                out[position] = slopes[0]
                out[place[: len(slopes) - 1]] += slopes[1:]
        origins = chain.pairs[self.pairs, 0]
        for origin in np.unique(origins):
            row = np.flatnonzero(origins == origin)
            out[row] -= np.outer(chain.chances[self.pairs[row]], out[row].sum(axis=0))


@saved_as("markov.sampling_error")
@dataclass
class SamplingError:
    """Independent sources of error. With none, the model is known exactly."""

    sources: list[RowError | PooledError | InformationError]
    #: The units behind the start law, or 0 if it counts as known.
    n_units: float = 0.0

    @classmethod
    def of_fit(cls, chain: Chain, blocks: list[Block], n_units: float) -> Self:
        return cls([_error_of(block, chain) for block in blocks], n_units)

    @classmethod
    def of_plan(cls, chain: Chain, n_steps: float) -> Self:
        """That of a nonparametric fit by transition to one long record of this chain."""
        sources: list[RowError | PooledError | InformationError] = []
        visits = n_steps / chain.mean_recurrence()
        if not visits.all():
            raise ValueError("record_steps needs a chain that keeps returning to every state.")
        width = max(reach_of(law, -50.0, 10**6) for law in chain.laws)
        check_table_size(len(chain.pairs), width, "record_steps", "Use laws with shorter tails.")
        for state in range(chain.n_states):
            pairs = chain.leaving(state)
            tables = np.exp(chain.log_tables(pairs, width))
            masses = np.where(tables[:, TAIL] > 1e-22, tables[:, MASS], 0.0)
            risk = visits[state] * tables[:, TAIL].sum(axis=0)
            sources.append(RowError(pairs, Hazards.of(masses, risk)))
        return cls(sources)

    def variance(self, chain: Chain, influence: Influence, *, with_start: bool = False) -> Floats:
        total = np.zeros(influence.size)
        for source in self.sources if influence.size else []:
            total += source.variance(chain, influence)
        if with_start and self.n_units:
            total += _multinomial(chain.start, influence.of_start(slice(None))) / self.n_units
        return total


def _error_of(block: Block, chain: Chain) -> RowError | PooledError | InformationError:
    laws = [chain.laws[law] for law in block.laws]
    if not all(isinstance(law, Nonparametric) for law in laws):
        return InformationError.of(block, chain)
    chances, tables = chain.chances[block.pairs], block.tables(laws)
    masses = np.exp(tables[:, MASS])
    if len(block.origins) == 1 and len(laws) == len(chances):
        ended, censored = block.lasts[0]
        risk = at_risk(block.moves.sum(axis=0) + ended, censored)
        return RowError(block.pairs, Hazards.of(masses[block.law_of] * chances[:, None], risk))
    if block.is_coupled:
        return InformationError.of(block, chain)
    pooled = block.by_law(block.share(chances, tables)[1])
    return PooledError(
        [block.pairs[block.law_of == law] for law in range(len(laws))],
        [Hazards.of(f[None], at_risk(*counts)) for f, counts in zip(masses, pooled, strict=True)],
        [block.pairs[members] for members in block.rows],
        np.array([block.moves[members].sum() for members in block.rows]),
    )
