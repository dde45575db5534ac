"""The families by name, and the choice among them."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_option
from skrel.durations._base import DurationLaw
from skrel.durations._continuous import Gamma, LogNormal, Weibull
from skrel.durations._counts import check_counts, check_limit
from skrel.durations._discrete import Logarithmic, NegativeBinomial, Poisson
from skrel.durations._elementary import Geometric, Uniform
from skrel.durations._nonparametric import Nonparametric

_LAWS: tuple[type[DurationLaw], ...] = (
    Gamma,
    Weibull,
    LogNormal,
    Poisson,
    NegativeBinomial,
    Logarithmic,
    Nonparametric,
    Geometric,
    Uniform,
)
#: The class of each family, by name.
FAMILIES: Mapping[str, type[DurationLaw]] = MappingProxyType({law.family: law for law in _LAWS})
# A Weibull law covers the geometric one, and EM could never move the end of a uniform law.
_DEFAULT_CANDIDATES = [name for name in FAMILIES if name not in ("geometric", "uniform")]


def make_law(family: str, **params: Any) -> DurationLaw:
    """Build a law from the name of its family.

    Parameters
    ----------
    family : str
        A key of :data:`FAMILIES`.
    **params
        The arguments of that family's class.

    Returns
    -------
    DurationLaw
        The law.
    """
    return FAMILIES[check_option(family, "family", FAMILIES)](**params)


def select_family(
    counts: Iterable[tuple[ArrayLike, ArrayLike | None]],
    *,
    max_duration: int | None = None,
    families: Iterable[str] | None = None,
) -> str:
    """Find the family with the lowest BIC, summed over separate fits to several sets of counts.

    Parameters
    ----------
    counts : list of (completed, censored)
        Each pair as in :meth:`DurationLaw.fit`. Its sample size is its total weight, taken
        as at least 2 so that a parameter always has a cost. Pairs without weight are skipped.
    max_duration : int, optional
        Fit the laws as renormalised on 1..max_duration.
    families : list of str, optional
        The candidates; by default all but the geometric and uniform. A tie goes to the first.

    Returns
    -------
    str
        A key of :data:`FAMILIES`.
    """
    limit = check_limit(max_duration)
    families = _DEFAULT_CANDIDATES if families is None else families
    listed = [families] if isinstance(families, str) else families
    names = [check_option(name, "Each entry of families", FAMILIES) for name in listed]
    if not names:
        raise ValueError("families must name at least one family, or be None for all.")
    bic = dict.fromkeys(names, 0.0)
    for pair in counts:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError("counts must be a list of (completed, censored) pairs.")
        total = check_counts(*pair, limit).total
        if not total:
            continue
        for name in bic:
            law = FAMILIES[name].from_counts(*pair, max_duration=limit)
            penalty = law.n_parameters(limit) * np.log(max(total, 2.0))
            bic[name] += penalty - 2 * law.log_likelihood(*pair, max_duration=limit)
    return min(bic, key=bic.__getitem__)
