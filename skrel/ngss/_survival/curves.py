"""One subject's survival, hazard and cumulative hazard, with pointwise bands."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_result_size, check_vector, interval_levels, make_rng
from skrel._core.typing import Floats, TableLike
from skrel._panel import make_table
from skrel.ngss._survival.baseline import StepBaseline
from skrel.ngss._survival.grid import AgeGrid
from skrel.ngss._survival.uncertainty import ParameterError

#: Draws behind a band, which place a 95% limit to within a quarter of a percentage point.
N_BAND_DRAWS = 4096
#: Drawn log hazards are capped here, so that their variances stay within the range of floats.
MAX_LOG_HAZARD = 300.0


@dataclass
class SubjectCurves:
    baseline: StepBaseline
    #: None where the baseline's own draws hold all that is uncertain.
    error: ParameterError | None
    x: Floats
    grid: AgeGrid
    seed: int

    def survival(self, times: ArrayLike | None, coverage: float, age: Floats) -> TableLike:
        at = self._times(times, float(age[0]))
        passed = self.baseline.cumulate(self._hazard_draws(), age + np.r_[0.0, at])
        draws = np.exp(np.minimum(passed[:, :1] - passed[:, 1:], 0.0))
        return self._table(at, self.baseline.survival(self.x[None], age, at)[0], draws, coverage)

    def hazard(self, times: ArrayLike | None, coverage: float) -> TableLike:
        at = self._times(times)
        steps, (mean, variance) = (
            self.baseline.interval_of(at),
            self.baseline.hazard_moments(self.x),
        )
        table = self._table(at, mean[steps], self._hazard_draws()[:, steps], coverage)
        return table if self.error else table.assign(std_error=np.sqrt(variance[steps]))

    def cumulative_hazard(self, times: ArrayLike | None, coverage: float) -> TableLike:
        at, integrate = self._times(times), self.baseline.cumulate
        mean = integrate(self.baseline.hazard_moments(self.x)[0], at)
        return self._table(at, mean, integrate(self._hazard_draws(), at), coverage)

    def _times(self, times: ArrayLike | None, age: float = 0.0) -> Floats:
        if times is None:
            shown = np.r_[self.grid.starts[: self.grid.n_shown], self.grid.last_age]
            at = np.unique((shown - age).clip(0))
        elif ((at := check_vector(times, "times")) < 0).any():
            raise ValueError(f"times must be 0 or more; got {at.min():g}.")
        check_result_size(N_BAND_DRAWS, len(at), "times")
        return at

    def _hazard_draws(self) -> Floats:
        source = self.error or self.baseline
        logs, coefs = source.draw_log_hazards(N_BAND_DRAWS, make_rng(self.seed))
        return np.exp(np.minimum(logs + (coefs @ self.x)[:, None], MAX_LOG_HAZARD))

    def _table(self, times: Floats, mean: Floats, draws: Floats, coverage: float) -> TableLike:
        lower, upper = np.quantile(draws, interval_levels(coverage), axis=0)
        with np.errstate(over="ignore"):
            columns = {"time": times, "estimate": mean, "std_error": draws.std(axis=0)}
        return make_table(columns | {"lower": lower, "upper": upper}, ["time"])
