"""Checks the constructor's parameters. ``params`` is the estimator, or anything with its names."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.checks import check_floats, check_integer, check_number, check_option
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats
from skrel.hazard._kernels.filters import METHODS
from skrel.hazard._state.layout import StateLayout
from skrel.hazard._state.links import LINKS
from skrel.hazard._state.path import lowest_correlation_eigenvalue, symmetric

#: Most cells in the covariances of a path: periods times the squared length of the state.
MAX_PATH_CELLS = 50_000_000
#: By order, the drift's variance per period times periods ** (2 order - 1) that a fit starts from.
#: Either lets a standardised coefficient move by about 0.3 over all the periods.
START_DRIFT = {1: 0.1, 2: 0.3}
#: The unscented filter's weight for its centre, as in R's dynamichazard.
CENTRE_WEIGHT = 0.1


@saved_as("hazard.settings")
@dataclass
class FitSettings:
    """The checked parameters that steer a fit."""

    method: str
    link: str
    solver: str
    #: "auto" until the fit has chosen.
    covariance_type: str
    static_intercept: bool
    keeps_partial: bool
    learns_mean: bool
    learns_cov: bool
    #: The penalty's scale, and the variance that the drift starts from.
    drift_scale: float
    learning_rate: float
    denom_term: float
    n_scoring_steps: int
    #: The unscented filter's c, and the extra covariance weight of its centre.
    sigma: tuple[float, float]
    max_iter: int
    tol: float

    @classmethod
    def read(cls, params: Any, layout: StateLayout, n_periods: int) -> "FitSettings":
        solver = check_option(params.solver, "solver", ("penalized", "em"))
        kinds = ("auto", "shared", "diag", "full")
        kind = check_option(params.covariance_type, "covariance_type", kinds)
        partial = check_option(params.partial_periods, "partial_periods", ("weight", "drop"))
        q = layout.n_states
        alpha = check_number(params.ukf_alpha, "ukf_alpha", 0, 1e100, strict=True)
        spread = q / (1 - CENTRE_WEIGHT)
        if params.ukf_kappa is not None:
            spread = alpha**2 * (q + check_number(params.ukf_kappa, "ukf_kappa", -q, strict=True))
        return cls(
            method=check_option(params.method, "method", METHODS),
            link=check_option(params.link, "link", LINKS),
            solver=solver,
            covariance_type="full" if (kind, solver) == ("auto", "em") else kind,
            static_intercept=layout.static_intercept,
            keeps_partial=partial == "weight",
            learns_mean=solver == "em" and params.initial_mean is None,
            learns_cov=params.state_cov is None and layout.n_drifting > 0,
            drift_scale=START_DRIFT[layout.order] / n_periods ** (2 * layout.order - 1),
            learning_rate=check_number(params.learning_rate, "learning_rate", 0, 2, strict=True),
            denom_term=check_number(params.denom_term, "denom_term", 0),
            n_scoring_steps=check_integer(params.n_scoring_steps, "n_scoring_steps", 1, 1000),
            sigma=(spread, 1 - alpha**2 + check_number(params.ukf_beta, "ukf_beta")),
            max_iter=check_integer(params.max_iter, "max_iter", 0),
            tol=check_number(params.tol, "tol", 0),
        )

    @property
    def is_penalized(self) -> bool:
        return self.solver == "penalized" and self.learns_cov


class GivenDynamics:
    """The parts of the state equation that the user gave, in the user's units."""

    def __init__(self, params: Any, layout: StateLayout) -> None:
        p, q = layout.n_drifting, layout.n_states
        name, value = _fixed_or_start(params, "initial_mean")
        self.is_mean_fixed = params.initial_mean is not None
        self.mean = None if value is None else check_floats(value, name)
        if self.mean is not None and self.mean.shape != (q,):
            self.mean = layout.with_lags(check_floats(value, name, (layout.n_coefs,)))
        self.cov = _check_cov(params.initial_cov, "initial_cov", q, definite=True)
        name, value = _fixed_or_start(params, "state_cov")
        self.state_cov = _check_cov(value, name, p, definite=name != "state_cov")
        self.transition = None
        if params.transition is not None:
            self.transition = check_floats(params.transition, "transition", (q, q))

    @property
    def is_empty(self) -> bool:
        return all(part is None for part in (self.mean, self.cov, self.state_cov, self.transition))

    def standardizes(self, standardize: Any) -> bool:
        if isinstance(standardize, bool | np.bool_):
            return bool(standardize)
        if not isinstance(standardize, str) or standardize != "auto":
            raise ValueError(f"standardize must be 'auto' or a bool; got {standardize!r}.")
        return any(part is None for part in (self.mean, self.cov, self.state_cov))


def check_path_size(n_periods: int, n_states: int) -> None:
    if n_periods * n_states**2 > MAX_PATH_CELLS:
        raise ValueError(
            f"{n_periods:,} periods of a state of length {n_states:,} need covariances of "
            f"{n_periods * n_states**2:,} cells, above the limit of {MAX_PATH_CELLS:,}. Use a "
            "longer period or fewer features."
        )


def _fixed_or_start(params: Any, name: str) -> tuple[str, Any]:
    fixed, start = getattr(params, name), getattr(params, f"{name}_init")
    if fixed is not None and start is not None:
        raise ValueError(f"Give {name}, which is held fixed, or {name}_init, but not both.")
    return (name, fixed) if start is None else (f"{name}_init", start)


def _check_cov(value: Any, name: str, size: int, *, definite: bool) -> Floats | None:
    """A matrix, from one variance, a list of them, or the matrix itself."""
    if value is None:
        return None
    matrix = check_floats(value, name)
    if matrix.shape in ((), (size,)):
        matrix = matrix * np.eye(size)
    matrix = check_floats(matrix, name, (size, size))
    is_symmetric = np.abs(matrix - matrix.T).max(initial=0) <= 1e-8 * np.abs(matrix).max(initial=0)
    if not is_symmetric or lowest_correlation_eigenvalue(matrix) <= (0 if definite else -1e-8):
        kind = "definite" if definite else "semi-definite"
        raise ValueError(f"{name} must be symmetric and positive {kind}.")
    return symmetric(matrix)
