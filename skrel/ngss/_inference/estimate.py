"""The parameters of a fitted model, and their table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from skrel._core.checks import interval_levels
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, TableLike
from skrel._panel import make_table
from skrel.ngss._inference.posterior import Posterior
from skrel.ngss._level.families import ParameterLayout


@saved_as("ngss.fit")
@dataclass
class ParameterEstimate:
    """All that predictions need to know of the parameters."""

    layout: ParameterLayout
    #: The maximum likelihood estimate or the posterior mean.
    theta: Floats
    #: The equally weighted parameter vectors over which predictions are mixed.
    components: Floats
    #: The logs of the prior shape and rate for each component.
    priors: Floats
    covariance: Floats
    estimates_discount: bool = False
    #: 0 for a model that was given its parameters.
    n_observed: float = 0
    #: Simulated forecasts and bands reuse this, so that they repeat.
    seed: int = 0

    def require_data(self) -> None:
        if not self.n_observed:
            raise ValueError("This model was given its parameters, not fitted. Call fit first.")

    def summary(self, posterior: Posterior | None, coverage: float) -> TableLike:
        self.require_data()
        levels, layout = interval_levels(coverage), self.layout
        columns: dict[str, Any]
        if posterior is not None:
            median, lower, upper = posterior.quantiles([0.5, *levels]).T
            columns = {"parameter": posterior.names, "estimate": posterior.mean}
            columns |= {"std_error": posterior.std, "median": median}
            columns |= {"lower": lower, "upper": upper} | posterior.diagnostics
            return make_table(columns, ["parameter"])
        error = np.sqrt(np.diag(self.covariance))
        limits = self.theta + np.outer(ndtri(levels), error)
        limits[:, : layout.shapes.stop] = limits[:, : layout.shapes.stop].clip(0)
        limits[:, 0] = limits[:, 0].clip(0, 1)
        z = self.theta / error
        columns = {"parameter": layout.names, "estimate": self.theta, "std_error": error}
        columns |= {"z": z, "p_value": 2 * ndtr(-np.abs(z)), "lower": limits[0], "upper": limits[1]}
        shown = layout.reported[0 if self.estimates_discount else 1 :]
        return make_table(columns, ["parameter"]).loc[shown]
