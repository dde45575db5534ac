"""A table of hazards with the effects of covariates, and how uncertain both are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats
from skrel.markov._chains.chain import Chain
from skrel.markov._chains.hazards import HazardChain, HazardTable

#: Log hazard ratios are cut off here, far beyond any that data could show.
MAX_LOG_RATIO = 20.0
#: The change of a coefficient, in standard errors, by which curves are differentiated.
DIFFERENCE_STEP = 1e-5


def ratios_of(log_ratios: Floats) -> Floats:
    return np.exp(log_ratios.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO))


@saved_as("markov.hazard_model")
@dataclass
class HazardModel:
    #: The rates of a unit whose covariates are at ``centre``.
    table: HazardTable
    centre: Floats
    #: By transition and covariate.
    coef: Floats
    #: How the log rates and the coefficients move with each independent standard error. None if
    #: the table only restates a chain, whose own laws and errors then give the curves.
    rate_slopes: Floats | None = None
    coef_slopes: Floats | None = None
    #: The moves behind each rate that was estimated freely, which add an error of their own.
    events: Floats | None = None

    @classmethod
    def restating(cls, chain: Chain, n_single: int, n_covariates: int = 0) -> Self:
        coef = np.zeros((len(chain.pairs), n_covariates))
        return cls(HazardTable.of(chain, n_single), np.zeros(n_covariates), coef)

    @property
    def gives_curves(self) -> bool:
        return self.rate_slopes is not None

    @property
    def coef_errors(self) -> Floats:
        if self.coef_slopes is None:
            return np.zeros(self.coef.shape)
        return np.sqrt((self.coef_slopes**2).sum(axis=0))

    def unstandardised(self, centre: Floats, scale: Floats) -> Self:
        assert self.coef_slopes is not None
        return replace(
            self, centre=centre, coef=self.coef / scale, coef_slopes=self.coef_slopes / scale
        )

    def ratios(self, covariates: Floats) -> Floats:
        """The hazard ratio of each transition, along the last axis."""
        # Unlike BLAS, einsum rounds a row the same whatever rows come with it.
        return ratios_of(np.einsum("...f,pf->...p", covariates - self.centre, self.coef, order="C"))

    def chain_at(self, start: Floats, covariates: Floats) -> HazardChain:
        return HazardChain(start, self.table, self.ratios(covariates))

    def neighbours(self) -> Iterator[Self]:
        """The model moved by DIFFERENCE_STEP along each independent error."""
        assert self.coef_slopes is not None
        return map(self._moved, DIFFERENCE_STEP * np.eye(len(self.coef_slopes)))

    def draw(self, rng: np.random.Generator) -> Self:
        """A model that the data make plausible."""
        assert self.coef_slopes is not None
        drawn = self._moved(rng.standard_normal(len(self.coef_slopes)))
        if self.events is not None:
            seen = self.events > 0
            drawn.table.rates[seen] *= rng.gamma(self.events[seen]) / self.events[seen]
        return drawn

    def _moved(self, errors: Floats) -> Self:
        assert self.rate_slopes is not None
        assert self.coef_slopes is not None
        used = np.flatnonzero(errors)
        rates = self.table.rates * ratios_of(np.tensordot(errors[used], self.rate_slopes[used], 1))
        coef = self.coef + np.tensordot(errors, self.coef_slopes, 1)
        return replace(self, table=replace(self.table, rates=rates), coef=coef)
