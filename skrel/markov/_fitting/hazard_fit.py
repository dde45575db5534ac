"""Maximum likelihood over chances, laws and coefficients, for any likelihood of the rates."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize

from skrel._core.differences import hessian_from_gradient
from skrel._core.newton import backtrack, uphill_step
from skrel._core.typing import Floats, Ints
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._chains.hazards import HazardTable
from skrel.markov._fitting.block_fit import covariance_root
from skrel.markov._fitting.law_coordinates import LawCoordinates
from skrel.markov._records.counts import check_table_size

#: Maps rates and coefficients to the log-likelihood, and its gradient by the log rates and them.
Likelihood: TypeAlias = Callable[[Floats, Floats], tuple[float, Floats, Floats]]

#: The precision of a normal prior on each standardised coefficient. It keeps a coefficient finite
#: under separation, and moves one that rests on ten events by 0.01%.
RIDGE = 1e-3
#: Most parameters in one ascent. The Hessian costs two gradients for each.
MAX_PARAMETERS = 600
MAX_ITERATIONS = 1_000
#: A fit has converged if a Newton step promises less log-likelihood than this.
TOLERANCE = 1e-3
#: Newton steps that may follow the quasi-Newton ones.
MAX_FINAL_STEPS = 5
#: The gain per iteration at which a search stops: enough to rank candidates, and for the last.
ROUGH_GAIN, FINE_GAIN = 2e-4, 1e-7


class HazardFit(NamedTuple):
    model: HazardModel
    value: float
    converged: bool


class HazardAscent:
    """A climb from given laws and coefficients, which ``laws`` and ``coef`` follow."""

    def __init__(
        self, likelihood: Likelihood, starts: Ints, laws: LawCoordinates, coef: Floats
    ) -> None:
        if laws.n_parameters + coef.size > MAX_PARAMETERS:
            raise ValueError(
                f"This model has {laws.n_parameters + coef.size:,} parameters, above the limit of "
                f"{MAX_PARAMETERS:,}. Group the states, name fewer covariate_cols, or set "
                "sojourn_by='origin'."
            )
        self._likelihood, self._starts, self.laws, self.coef = likelihood, starts, laws, coef
        point, lower, upper = laws.box()
        self._point = np.append(point, coef)
        self._lower = np.append(lower, np.full(coef.size, -np.inf))
        self._upper = np.append(upper, np.full(coef.size, np.inf))
        self.value, self.converged = self._evaluate(self._point, with_gradient=False)[0], False

    def climb(self, gain: float = ROUGH_GAIN) -> "HazardAscent":
        # The log-likelihood is scaled so that its curvature is about 1, which the search assumes.
        scale, offset = max(abs(self.value), 1.0) ** 0.5, self.value

        def loss(point: Floats) -> tuple[float, Floats]:
            value, gradient = self._evaluate(point)
            return (offset - value) / scale, -gradient / scale

        options = {"maxcor": 40, "maxiter": MAX_ITERATIONS, "gtol": 1e-10}
        found = optimize.minimize(
            loss,
            self._point,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(self._lower, self._upper),
            options=options | {"ftol": gain / scale / 10},
        )
        self._move_to(found.x, offset - scale * found.fun)
        return self

    def finish(self) -> Floats:
        """Reaches the summit. Returns the root of the covariance of the point."""
        self.climb(FINE_GAIN)
        for steps_left in reversed(range(MAX_FINAL_STEPS)):
            point, gradient = self._point, self._evaluate(self._point)[1]
            free = (point > self._lower + 1e-3) & (point < self._upper - 1e-3)
            hessian = hessian_from_gradient(
                lambda at: self._evaluate(at)[1], point, np.where(free, 1e-4, 0.0)
            )
            step = np.zeros(len(point))
            step[free] = uphill_step(gradient[free], hessian) if free.any() else 0
            self.converged = bool(gradient @ step / 2 < TOLERANCE)
            if self.converged or not steps_left:
                break
            bounds = self._lower, self._upper
            moved, value = backtrack(self._value_at, point, self.value, step, *bounds)
            self._move_to(moved, value)
            if moved is point:
                break
            self.climb(FINE_GAIN)
        known = covariance_root(hessian)
        root = np.zeros((len(point), known.shape[1]))
        root[free] = known
        return root

    def result(self, root: Floats, n_states: int, starts: Ints) -> HazardFit:
        """The fit on the cells that will serve its predictions."""
        pairs, n_errors = self.laws.pairs, root.shape[1]
        check_table_size(n_errors * len(pairs), len(starts), "The model", "Use a longer time_step.")
        table = HazardTable(n_states, pairs, starts, np.exp(self.laws.log_rates(starts)))
        rate_slopes = np.zeros((n_errors, *table.rates.shape), np.float32)
        for coordinate, own, slope in self.laws.slopes(starts):
            rate_slopes[:, own] += root[coordinate, :, None, None] * slope
        coef_slopes = root[len(root) - self.coef.size :].T.reshape(n_errors, *self.coef.shape)
        model = HazardModel(
            table, np.zeros(self.coef.shape[1]), self.coef, rate_slopes, coef_slopes
        )
        return HazardFit(model, self.value + RIDGE * (self.coef**2).sum() / 2, self.converged)

    def _split(self, point: Floats) -> tuple[LawCoordinates, Floats]:
        n = len(point) - self.coef.size
        return self.laws.moved(point[:n]), point[n:].reshape(self.coef.shape)

    def _move_to(self, point: Floats, value: float) -> None:
        self._point, self.value = point, value
        self.laws, self.coef = self._split(point)

    def _value_at(self, point: Floats) -> float:
        return self._evaluate(point, with_gradient=False)[0]

    def _evaluate(self, point: Floats, *, with_gradient: bool = True) -> tuple[float, Floats]:
        laws, coef = self._split(point)
        value, by_rate, by_coef = self._likelihood(np.exp(laws.log_rates(self._starts)), coef)
        gradient = np.append(np.zeros(len(point) - coef.size), by_coef - RIDGE * coef)
        for coordinate, own, slope in laws.slopes(self._starts) if with_gradient else ():
            gradient[coordinate] += np.vdot(by_rate[own], slope)
        return value - RIDGE * (coef**2).sum() / 2, gradient
