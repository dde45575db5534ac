"""Refits with whole units reweighted at random."""

from dataclasses import dataclass
from multiprocessing import current_process

import numpy as np
from joblib import Parallel, delayed

from skrel._core.parallel import threads
from skrel._core.typing import Floats, Ints
from skrel._core.warning import warn
from skrel.hazard._fitting.rows import LocalRows
from skrel.hazard._fitting.settings import FitSettings
from skrel.hazard._fitting.training import train
from skrel.hazard._input.spells import Spells
from skrel.hazard._state.path import Dynamics


@dataclass
class UnitResampler:
    #: Rows in each unit.
    lengths: Ints
    #: The units of each stratum.
    strata: list[Ints]
    scheme: str

    @classmethod
    def of(cls, spells: Spells, scheme: str, *, stratify: bool) -> "UnitResampler":
        failed = np.logical_or.reduceat(spells.failed, spells.units[:-1]) & stratify
        strata = [np.flatnonzero(failed == kind) for kind in np.unique(failed)]
        return cls(np.diff(spells.units), strata, scheme)

    def row_weights(self, rng: np.random.Generator) -> Floats:
        weights = np.empty(len(self.lengths))
        for units in self.strata:
            n = len(units)
            if self.scheme == "counts":
                weights[units] = np.bincount(rng.integers(n, size=n), minlength=n)
            else:
                weights[units] = n * rng.dirichlet(np.ones(n))
        return np.repeat(weights, self.lengths)


@dataclass
class PathBootstrap:
    rows: LocalRows
    dynamics: Dynamics
    settings: FitSettings
    resampler: UnitResampler

    def states(self, seeds: Ints, n_jobs: int | None, verbose: int) -> Floats:
        """The smoothed states of each replicate that could be fitted."""
        # The tasks share nothing, so joblib.parallel_config decides. A daemon can start no process.
        prefer = "threads" if current_process().daemon else None
        tasks = (delayed(self._refit)(int(seed)) for seed in seeds)
        results = Parallel(n_jobs=n_jobs, verbose=verbose, prefer=prefer)(tasks)
        paths = [path for path in results if path is not None]
        if len(paths) < len(seeds):
            message = (
                f"{len(seeds) - len(paths)} of {len(seeds)} replicates had no event or could not "
                "be fitted. With few events, set stratify=True or scheme='dirichlet'."
            )
            if len(paths) < 2:
                raise ValueError(message)
            warn(message)
        return np.array(paths)

    def _refit(self, seed: int) -> Floats | None:
        risk = self.rows.risk.weighted(self.resampler.row_weights(np.random.default_rng(seed)))
        if not risk.events.any():
            return None
        try:
            with threads(1):
                fit, _ = train(LocalRows(self.rows.features, risk), self.dynamics, self.settings)
        except np.linalg.LinAlgError:
            return None
        return fit.path.mean[1:]
