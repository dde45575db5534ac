"""Refits with whole units reweighted at random."""

from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from skrel._core.parallel import threads
from skrel._core.typing import Floats, Ints
from skrel.hazard._path import Dynamics
from skrel.hazard._risk_sets import RiskSets
from skrel.hazard._training import Settings, train


@dataclass
class Resampler:
    #: Rows in each unit.
    lengths: Ints
    #: The units of each stratum.
    strata: list[Ints]
    scheme: str

    def row_weights(self, rng: np.random.Generator) -> Floats:
        weights = np.empty(len(self.lengths))
        for units in self.strata:
            n = len(units)
            if self.scheme == "counts":
                weights[units] = np.bincount(rng.integers(n, size=n), minlength=n)
            else:
                weights[units] = n * rng.dirichlet(np.ones(n))
        return np.repeat(weights, self.lengths)


def refit_all(
    features: Floats,
    risk: RiskSets,
    dynamics: Dynamics,
    settings: Settings,
    resampler: Resampler,
    seeds: Ints,
    *,
    n_jobs: int | None,
    verbose: int,
) -> list[Floats]:
    """The smoothed states of each replicate that could be fitted."""
    # No backend is named and the tasks share nothing, so joblib.parallel_config decides.
    paths = Parallel(n_jobs=n_jobs, verbose=verbose)(
        delayed(_refit)(features, risk, dynamics, settings, resampler, int(seed)) for seed in seeds
    )
    return [path for path in paths if path is not None]


def _refit(
    features: Floats,
    risk: RiskSets,
    dynamics: Dynamics,
    settings: Settings,
    resampler: Resampler,
    seed: int,
) -> Floats | None:
    risk = risk.weighted(resampler.row_weights(np.random.default_rng(seed)))
    if not risk.events.any():
        return None
    try:
        with threads(1):
            return train(features, risk, dynamics, settings).path.mean[1:]
    except np.linalg.LinAlgError:
        return None
