"""Maximum likelihood for one block of transitions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skrel._core.newton import uphill_step
from skrel._core.typing import Floats
from skrel.durations import (
    FAMILIES,
    MAX_DURATION,
    DurationLaw,
    NegativeBinomial,
    Nonparametric,
    Poisson,
    Uniform,
    calculus,
)
from skrel.markov._chains.chain import MASS, TAIL, longest_duration
from skrel.markov._fitting.blocks import ParameterBlock

#: What "auto" chooses from. A tie goes to the first.
CANDIDATES = ("geometric", "poisson", "uniform", "weibull", "negative_binomial", "nonparametric")
#: Most parameters in one block whose Hessian is formed.
MAX_JOINT_PARAMETERS = 2_500
MAX_EM_ROUNDS = 5_000
MAX_NEWTON_STEPS = 200
_TOLERANCE = 1e-9
#: Less information than this marks a direction that the data do not fix at all.
MIN_INFORMATION = 1e-6
#: With less of the time than this in last episodes, it hardly matters which law claims them.
MIN_CENSORED_SHARE = 0.05
#: Most laws of a block, the commonest first, that get a start of their own.
MAX_STARTS = 6
#: A gain in log-likelihood that marks another summit, and not the same one climbed further.
MIN_SUMMIT_GAIN = 0.01


class BlockFit(NamedTuple):
    chances: Floats
    laws: list[DurationLaw]
    value: float
    converged: bool = True


def n_parameters(law: DurationLaw) -> int:
    return int(longest_duration(law)) - 1 if isinstance(law, Nonparametric) else law.n_parameters()


def fit_block(block: ParameterBlock, families: Sequence[str], penalty: float) -> BlockFit:
    """``penalty`` is what one parameter adds to the BIC."""
    chances = block.normalised(block.moves.sum(axis=1))
    # Under equal laws, last episodes are shared out in proportion to the moves seen.
    pooled = block.by_law(block.share(chances, np.zeros((len(families), 2, block.width)))[1])
    separate = len(block.origins) == 1 and len(families) == len(chances)
    if block.is_coupled and separate and set(families) == {"nonparametric"}:
        return _competing_risks(block)
    laws = [_fit_law(name, counts, penalty) for name, counts in zip(families, pooled, strict=True)]
    if not block.is_coupled:
        return _scored(block, chances, laws)

    def bic(fit: BlockFit) -> float:
        return penalty * sum(map(n_parameters, fit.laws)) - 2 * fit.value

    best = _highest_summit(block, _fit_jointly(block, _scored(block, chances, laws)))
    first_choice = [law.family for law in best.laws]
    undecided = [i for i, name in enumerate(families) if name == "auto"]
    for index in undecided:
        for name in CANDIDATES[:-1]:
            if name != best.laws[index].family:
                trial = _replaced(best.laws, index, _fit_law(name, pooled[index], penalty))
                best = min(best, _fit_jointly(block, _scored(block, chances, trial)), key=bic)
    if [law.family for law in best.laws] != first_choice:
        best = _highest_summit(block, best)
    limits = [_at_poisson_limit(law) for law in best.laws]
    if limits != best.laws:
        rival = _fit_jointly(block, _scored(block, best.chances, limits))
        best = rival if rival.value > best.value - 1e-6 else best
    return best


def _highest_summit(block: ParameterBlock, best: BlockFit) -> BlockFit:
    """Any one law can account for the long last episodes, and each choice may be a summit."""
    durations = np.arange(block.width)
    unfinished, finished = (block.lasts @ durations).sum(), (block.moves @ durations).sum()
    has_smooth_law = any(len(calculus.coordinates(law)) for law in best.laws)
    if unfinished <= MIN_CENSORED_SHARE * finished or not has_smooth_law:
        return best
    families, seen = [law.family for law in best.laws], block.moves.sum(axis=1)
    for law in np.argsort(-np.bincount(block.law_of, seen), kind="stable")[:MAX_STARTS]:
        claims = block.normalised(seen * np.where(block.law_of == law, 1.0, _TOLERANCE))
        counts = block.share(claims, np.zeros((len(families), 2, block.width)))[1]
        laws = [
            FAMILIES[name].from_counts(*pooled)
            for name, pooled in zip(families, block.by_law(counts), strict=True)
        ]
        rival = _fit_jointly(block, _scored(block, block.normalised(counts.sum(axis=(1, 2))), laws))
        if rival.value > best.value + MIN_SUMMIT_GAIN:
            best = rival
    return best


def _fit_law(name: str, counts: Floats, penalty: float) -> DurationLaw:
    def bic(law: DurationLaw) -> float:
        return penalty * n_parameters(law) - 2 * law.log_likelihood(*counts)

    if name == "auto":
        return min((_fit_law(each, counts, penalty) for each in CANDIDATES), key=bic)
    law = FAMILIES[name].from_counts(*counts)
    if isinstance(law, NegativeBinomial) and _at_poisson_limit(law) is not law:
        rival = Poisson.from_counts(*counts)
        if rival.log_likelihood(*counts) > law.log_likelihood(*counts) - 1e-6:
            return rival
    return law


def _at_poisson_limit(law: DurationLaw) -> DurationLaw:
    if isinstance(law, NegativeBinomial) and law.size > 100 * law.mu:
        return Poisson(law.mu)
    return law


def _replaced(laws: list[DurationLaw], index: int, law: DurationLaw) -> list[DurationLaw]:
    return [*laws[:index], law, *laws[index + 1 :]]


def _scored(block: ParameterBlock, chances: Floats, laws: list[DurationLaw]) -> BlockFit:
    return BlockFit(chances, laws, block.share(chances, block.tables(laws))[0])


def covariance_root(hessian: Floats) -> Floats:
    """A matrix whose product with its own transpose is the inverse of the information."""
    information, axes = np.linalg.eigh(-hessian)
    known = information > MIN_INFORMATION
    return axes[:, known] / np.sqrt(information[known])


def at_risk(ended: Floats, censored: Floats) -> Floats:
    """The stays that could be seen to end at each duration."""
    return (ended + censored)[::-1].cumsum()[::-1] - censored


def _competing_risks(block: ParameterBlock) -> BlockFit:
    """The Aalen-Johansen estimate for one origin."""
    moves, lasts = block.moves, block.lasts[0]
    weights = np.where(moves.any(axis=0), moves, moves.sum(axis=1, keepdims=True))
    ends = moves + lasts[MASS] * weights / weights.sum(axis=0)
    total = moves.sum(axis=0) + lasts[MASS]
    risk = np.maximum(at_risk(total, lasts[TAIL]), 1)
    survival = np.cumprod(1 - total / risk)
    kernel = np.append(1.0, survival[:-1]) * ends / risk
    kernel[:, -1] += survival[-1] * kernel.sum(axis=1) / kernel.sum()
    laws: list[DurationLaw] = [Nonparametric(np.trim_zeros(q, "b") / q.sum()) for q in kernel]
    return _scored(block, kernel.sum(axis=1) / kernel.sum(), laws)


def _fit_jointly(block: ParameterBlock, fit: BlockFit) -> BlockFit:
    """Takes turns at the smooth parameters, the ends of uniform laws, and the tables."""
    kinds = {type(law) for law in fit.laws}
    smooth = kinds - {Nonparametric, Uniform}
    for _ in range(MAX_EM_ROUNDS):
        before = fit.value
        if smooth:
            fit = _climb(block, fit)
        if kinds == smooth:
            return fit
        if Uniform in kinds:
            fit = _search_uniform_ends(block, fit)
        if Nonparametric in kinds:
            fit = _refit_tables(block, fit)
        if fit.value - before < _TOLERANCE:
            return fit
    return fit._replace(converged=False)


def _climb(block: ParameterBlock, fit: BlockFit) -> BlockFit:
    """Newton's method on the chances and all real parameters, within their bounds."""
    n = len(fit.chances)
    limits = [np.outer([-1, 1], np.full(n, 200.0)), *map(calculus.bounds, fit.laws)]
    lower, upper = np.hstack(limits)
    if len(lower) > MAX_JOINT_PARAMETERS:
        raise ValueError(
            f"These laws tie {len(lower):,} parameters together, above the limit of "
            f"{MAX_JOINT_PARAMETERS:,}. Group the states, or set sojourn_by='origin'."
        )
    for _ in range(MAX_NEWTON_STEPS):
        point = np.concatenate([np.log(fit.chances), *map(calculus.coordinates, fit.laws)])
        gradient, hessian, places = block.derivatives(fit.chances, fit.laws)
        free = np.where(gradient > 0, point < upper - 1e-9, point > lower + 1e-9)
        free[[members[0] for members in block.rows]] = False
        step = np.zeros(len(point))
        if free.any():
            step[free] = uphill_step(gradient[free], hessian[np.ix_(free, free)])
        if gradient @ step < _TOLERANCE:
            return fit
        for scale in 0.4 ** np.arange(20):
            trial = (point + scale * step).clip(lower, upper)
            laws = [calculus.moved(a, trial[b]) for a, b in zip(fit.laws, places, strict=True)]
            moved = _scored(block, block.normalised(np.exp(trial[:n])), laws)
            if moved.value > fit.value:
                break
        if moved.value - fit.value < _TOLERANCE:
            return max(fit, moved, key=lambda each: each.value)
        fit = moved
    return fit._replace(converged=False)


def _refit_tables(block: ParameterBlock, fit: BlockFit) -> BlockFit:
    """One EM step, in which only the next states are missing."""
    counts = block.share(fit.chances, block.tables(fit.laws))[1]
    laws = [
        Nonparametric.from_counts(*pooled) if isinstance(law, Nonparametric) else law
        for law, pooled in zip(fit.laws, block.by_law(counts), strict=True)
    ]
    return _scored(block, block.normalised(counts.sum(axis=(1, 2))), laws)


def _refit_chances(block: ParameterBlock, chances: Floats, laws: list[DurationLaw]) -> BlockFit:
    tables, before = block.tables(laws), -np.inf
    for _ in range(MAX_EM_ROUNDS):
        value, counts = block.share(chances, tables)
        if value == -np.inf or value - before < _TOLERANCE / 100:
            break
        before, chances = value, block.normalised(counts.sum(axis=(1, 2)))
    return BlockFit(chances, laws, value)


def _search_uniform_ends(block: ParameterBlock, start: BlockFit) -> BlockFit:
    """Any one law can account for a long last episode, so each is tried as the last to shrink."""
    uniform = [i for i, law in enumerate(start.laws) if isinstance(law, Uniform)]
    start = _refit_chances(block, start.chances, start.laws)
    fits = []
    for shift in range(len(uniform)):
        fit = start
        for index in np.roll(uniform, shift):
            fit = _search_uniform_end(block, fit, index)
        fits.append(fit)
    return max(fits, key=lambda fit: fit.value)


def _search_uniform_end(block: ParameterBlock, fit: BlockFit, index: int) -> BlockFit:
    shortest = int(np.flatnonzero(block.moves[block.law_of == index].any(axis=0))[-1]) + 1
    tried = {fit.laws[index].params["n"]: fit}
    while True:
        best = max(tried, key=lambda n: tried[n].value)
        strides = 2 ** np.arange(int(best).bit_length())
        ends = np.clip([shortest, *(best - strides), *(best + strides)], shortest, MAX_DURATION)
        new = set(ends.tolist()) - set(tried)
        if not new:
            return tried[best]
        for n in sorted(new):
            laws = _replaced(fit.laws, index, Uniform(n))
            tried[n] = _refit_chances(block, tried[best].chances, laws)
