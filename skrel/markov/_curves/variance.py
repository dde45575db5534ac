"""The sampling error of a fit, carried to any indicator by the delta method."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.durations import DurationLaw, Nonparametric, calculus
from skrel.markov._chains.chain import MASS, TAIL, Chain, reach_of
from skrel.markov._curves.influence import Influence
from skrel.markov._fitting.block_fit import MAX_JOINT_PARAMETERS, at_risk, covariance_root
from skrel.markov._fitting.blocks import ParameterBlock, support_of
from skrel.markov._records.counts import check_table_size

#: Derivatives held at a time: few enough for the cache, or many where each pass is costly.
_TABLE_CHUNK, _INFORMATION_CHUNK = 50_000, 20_000_000
#: Keeps a drawn chance positive wherever the fitted one is.
_LEAST_WEIGHT = 1e-12
#: The furthest that a draw moves a log parameter. The normal approximation fails long before.
MAX_LOG_DRAW = 10.0


def _table_of(masses: Floats) -> DurationLaw:
    return Nonparametric(np.trim_zeros(masses, "b") / masses.sum())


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
    #: By duration. Covariates weigh those at risk differently for each cause.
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
        gaps = (slopes - centre) / np.sqrt(np.where(self.at_risk > 0, self.at_risk, np.inf))[
            ..., None
        ]
        shifts = np.einsum("jd,jdn->dn", self.masses, gaps)
        spread = np.einsum("jd,jdn,jdn->n", self.masses * reaching.T, gaps, gaps)
        return np.maximum(spread - (shifts**2).sum(axis=0), 0)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Masses by cause and duration from 1, by the Bayesian bootstrap of each risk set."""
        reaching = self.masses.sum(axis=0)[::-1].cumsum()[::-1]
        shares = np.vstack([self.masses, np.append(reaching[1:], 0)]) / reaching
        weights = rng.gamma(shares * self.at_risk) + _LEAST_WEIGHT * shares
        weights /= weights.sum(axis=0)
        masses = np.zeros((len(self.masses), self.durations[-1]))
        masses[:, self.durations - 1] = weights[:-1] * np.cumprod(np.append(1, weights[-1, :-1]))
        return masses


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

    def perturb(self, chain: Chain, drawn: Chain, rng: np.random.Generator) -> None:
        for pair, masses in zip(self.pairs, self.hazards.draw(rng), strict=True):
            drawn.chances[pair], drawn.laws[pair] = masses.sum(), _table_of(masses)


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

    def perturb(self, chain: Chain, drawn: Chain, rng: np.random.Generator) -> None:
        for pairs, hazards in zip(self.sharing, self.hazards, strict=True):
            law = _table_of(hazards.draw(rng)[0])
            for pair in pairs:
                drawn.laws[pair] = law
        for pairs, size in zip(self.rows, self.sizes, strict=True):
            drawn.chances[pairs] = rng.gamma(size * chain.chances[pairs]) + _LEAST_WEIGHT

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
    """Any other block, by the observed information in ``ParameterBlock.derivatives``."""

    pairs: Ints
    laws: Ints
    places: list[Ints]
    #: Its product with its own transpose is the covariance. None if there are too many.
    root: Floats | None

    @classmethod
    def of(cls, block: ParameterBlock, chain: Chain) -> Self:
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
        known = covariance_root(hessian[np.ix_(free, free)])
        root = np.zeros((len(hessian), known.shape[1]))
        root[free] = known
        return cls(block.pairs, block.laws, places, root)

    def perturb(self, chain: Chain, drawn: Chain, rng: np.random.Generator) -> None:
        root = self._checked_root()
        step = (root @ rng.standard_normal(root.shape[1])).clip(-MAX_LOG_DRAW, MAX_LOG_DRAW)
        drawn.chances[self.pairs] *= np.exp(step[: len(self.pairs)])
        for index, place in zip(self.laws, self.places, strict=True):
            law = chain.laws[index]
            if isinstance(law, Nonparametric):
                cells, masses = support_of(law)
                law = _table_of(np.bincount(cells, masses * np.exp(step[place])).astype(np.float64))
            else:
                point = (calculus.coordinates(law) + step[place]).clip(*calculus.bounds(law))
                law = calculus.moved(law, point)
            for pair in np.flatnonzero(chain.law_of == index):
                drawn.laws[pair] = law

    def _checked_root(self) -> Floats:
        if self.root is None:
            raise ValueError(
                f"These laws tie more than {MAX_JOINT_PARAMETERS:,} parameters together, too many "
                "for standard errors. Pass coverage=None, or fit with a longer time_step."
            )
        return self.root

    def variance(self, chain: Chain, influence: Influence) -> Floats:
        root = self._checked_root()
        result = np.zeros(influence.size)
        for part in _parts(influence.size, _INFORMATION_CHUNK // len(root)):
            slopes = np.zeros((len(root), len(result[part])))
            self._differentiate(chain, influence, part, slopes)
            result[part] = ((root.T @ slopes) ** 2).sum(axis=0)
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
    def of_fit(cls, chain: Chain, blocks: list[ParameterBlock]) -> Self:
        return cls([_error_of(block, chain) for block in blocks])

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

    def draw(self, chain: Chain, rng: np.random.Generator) -> Chain:
        """A chain that the data make plausible, with a law of its own for each transition."""
        laws, law_of = [chain.laws[law] for law in chain.law_of], np.arange(len(chain.pairs))
        drawn = replace(chain, chances=chain.chances.copy(), laws=laws, law_of=law_of)
        for source in self.sources:
            source.perturb(chain, drawn, rng)
        origins = chain.pairs[:, 0]
        drawn.chances /= np.bincount(origins, drawn.chances)[origins]
        return drawn

    def variance(self, chain: Chain, influence: Influence, *, with_start: bool = False) -> Floats:
        total = np.zeros(influence.size)
        for source in self.sources if influence.size else []:
            total += source.variance(chain, influence)
        if with_start and self.n_units:
            total += _multinomial(chain.start, influence.of_start(slice(None))) / self.n_units
        return total


def _error_of(block: ParameterBlock, chain: Chain) -> RowError | PooledError | InformationError:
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
