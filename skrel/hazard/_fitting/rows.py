"""The training rows as a fit sees them: something that can be filtered, here or on a cluster."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from skrel._core.checks import make_rng
from skrel._core.parallel import Mapper
from skrel._core.typing import Floats, Ints, Seed
from skrel.hazard._fitting.settings import FitSettings
from skrel.hazard._input.risk_sets import PeriodTotals, RiskSets
from skrel.hazard._input.spells import Spells
from skrel.hazard._kernels.filters import PeriodFilter
from skrel.hazard._kernels.passes import RowPasses
from skrel.hazard._state.links import LINKS, constant_predictor

#: Newton takes its last step from this squared distance to the mode, in standard deviations. The
#: first is enough while the drift is being estimated; the second reproduces R's paths.
SEARCH_TOL, EXACT_TOL = 1e-5, 1e-16


class StateFilter(Protocol):
    #: In the last run: periods redone by GMA, and periods whose mode was not reached.
    n_redone: int
    n_stalled: int

    def run(
        self, initial_mean: Floats, initial_cov: Floats, transition: Floats, noise: Floats
    ) -> tuple[Floats, Floats, float]:
        """Filtered means and covariances for t = 0..T, and the log marginal likelihood."""


class TrainingRows(Protocol):
    @property
    def n_coefs(self) -> int: ...

    def filter(self, n_states: int, settings: FitSettings) -> StateFilter: ...

    def pooled_filter(self, settings: FitSettings) -> StateFilter:
        """GMA over all the rows as one period, which gives coefficients that do not drift."""


@dataclass
class LocalRows:
    """Standardised features, and the risk sets that point into them."""

    features: Floats
    risk: RiskSets
    #: Maps over threads, if there are several.
    run: Mapper | None = None

    @property
    def n_coefs(self) -> int:
        return 1 + self.features.shape[1]

    def passes(self, settings: FitSettings) -> RowPasses:
        risk, link = self.risk, LINKS.index(settings.link)
        entries = risk.rows, risk.events, risk.weights, risk.exposure
        return RowPasses(self.features, *entries, link, settings.denom_term, self.run)

    def filter(self, n_states: int, settings: FitSettings) -> StateFilter:
        safe_coefs = constant_model(self.risk.totals(), settings.link, self.n_coefs)
        return period_filter(
            self.passes(settings), self.risk.offsets, n_states, safe_coefs, settings
        )

    def pooled_filter(self, settings: FitSettings) -> StateFilter:
        pooled = replace(self, risk=self.risk.pooled())
        return pooled.filter(self.n_coefs, replace(settings, method="gma"))


def period_filter(
    passes: RowPasses, offsets: Ints, n_states: int, safe_coefs: Floats, settings: FitSettings
) -> PeriodFilter:
    return PeriodFilter(
        passes,
        offsets,
        settings.method,
        n_states,
        safe_coefs,
        learning_rate=settings.learning_rate,
        n_scoring_steps=settings.n_scoring_steps,
        sigma=settings.sigma,
        newton_tol=newton_tol(settings),
    )


def newton_tol(settings: FitSettings) -> float:
    return SEARCH_TOL if settings.is_penalized else EXACT_TOL


def constant_model(totals: PeriodTotals, link: str, n_coefs: int) -> Floats:
    """The coefficients of one hazard for every row and period."""
    coefs, total = np.zeros(n_coefs), float(totals.exposure.sum())
    if total > 0:
        coefs[0] = constant_predictor(link, float(totals.event_weight.sum()) or 1e-6 * total, total)
    return coefs


def in_filter_order(
    risk: RiskSets, spells: Spells, method: str, shuffle: bool, seed: Seed
) -> RiskSets:
    """Only SMA minds the order of a period's rows."""
    if method != "sma":
        return risk
    if shuffle:
        return risk.shuffled(make_rng(seed))
    return risk.sorted_by(spells.panel.order[risk.rows], spells.start[risk.rows])
