"""Checks the constructor's parameters and turns them into the start of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from skrel._core.checks import check_floats, check_integer, check_number, check_option
from skrel._core.typing import Floats
from skrel._panel import Schema, Table, as_keys
from skrel.hazard._filters import METHODS
from skrel.hazard._layout import Layout
from skrel.hazard._links import LINKS
from skrel.hazard._path import Dynamics, lowest_correlation_eigenvalue, symmetric
from skrel.hazard._training import Settings

if TYPE_CHECKING:
    from skrel.hazard._model import DynamicHazardClassifier

#: Most cells in the covariances of a path: periods times the squared length of the state.
MAX_PATH_CELLS = 50_000_000


def make_layout(model: "DynamicHazardClassifier", schema: Schema, table: Table) -> Layout:
    features, static = schema.features or [], set()
    for key in as_keys(model.static_cols):
        position = table.locate(key, "static_cols")
        if position not in features:
            raise ValueError(f"static_cols must name features, but {key!r} is an id or a time.")
        static.add(features.index(position))
    return Layout.plain(len(features), sorted(static), check_integer(model.order, "order", 1, 2))


def check_path_size(n_periods: int, n_states: int) -> None:
    if n_periods * n_states**2 > MAX_PATH_CELLS:
        raise ValueError(
            f"{n_periods:,} periods of a state of length {n_states:,} need covariances of "
            f"{n_periods * n_states**2:,} cells, above the limit of {MAX_PATH_CELLS:,}. Use a "
            "longer period or fewer features."
        )


def make_settings(model: "DynamicHazardClassifier", layout: Layout, n_periods: int) -> Settings:
    solver = check_option(model.solver, "solver", ("penalized", "em"))
    shape = check_option(model.covariance_type, "covariance_type", ("full", "diag"))
    q = layout.n_states
    alpha = check_number(model.ukf_alpha, "ukf_alpha", 0, 1e100, strict=True)
    spread = q / 0.9
    if model.ukf_kappa is not None:
        spread = alpha**2 * (q + check_number(model.ukf_kappa, "ukf_kappa", -q, strict=True))
    return Settings(
        method=check_option(model.method, "method", METHODS),
        link=check_option(model.link, "link", LINKS),
        solver=solver,
        diagonal=shape == "diag",
        learns_mean=solver == "em" and model.initial_mean is None,
        learns_cov=model.state_cov is None,
        drift_scale=0.1 / n_periods if layout.order == 1 else 0.3 / n_periods**3,
        learning_rate=check_number(model.learning_rate, "learning_rate", 0, 2, strict=True),
        denom_term=check_number(model.denom_term, "denom_term", 0),
        n_scoring_steps=check_integer(model.n_scoring_steps, "n_scoring_steps", 1, 1000),
        sigma=(spread, 1 - alpha**2 + check_number(model.ukf_beta, "ukf_beta")),
        max_iter=check_integer(model.max_iter, "max_iter", 0),
        tol=check_number(model.tol, "tol", 0),
    )


class Given:
    """The parts of the state equation that the user gave, in the user's units."""

    def __init__(self, model: "DynamicHazardClassifier", layout: Layout) -> None:
        p, q = layout.n_drifting, layout.n_states
        name, value = _fixed_or_start(model, "initial_mean")
        self.mean = None if value is None else check_floats(value, name)
        if self.mean is not None and self.mean.shape != (q,):
            self.mean = layout.with_lags(check_floats(value, name, (layout.n_coefs,)))
        self.cov = _check_cov(model.initial_cov, "initial_cov", q, definite=True)
        name, value = _fixed_or_start(model, "state_cov")
        self.state_cov = _check_cov(value, name, p, definite=name != "state_cov")
        self.transition = None
        if model.transition is not None:
            self.transition = check_floats(model.transition, "transition", (q, q))

    @property
    def is_complete(self) -> bool:
        return all(part is not None for part in (self.mean, self.cov, self.state_cov))

    @property
    def is_empty(self) -> bool:
        return all(part is None for part in vars(self).values())

    def dynamics(
        self, layout: Layout, settings: Settings, n_periods: int, width: float
    ) -> Dynamics:
        """The defaults, overwritten by what is given. The default mean is left at 0."""
        p = layout.n_drifting
        start = Dynamics(
            np.zeros(layout.n_states),
            layout.vague_cov(n_periods),
            layout.random_walk(),
            settings.drift_scale * np.eye(p),
        )
        if self.is_empty:
            return start
        outward = layout.to_user()
        inward = np.linalg.inv(outward)
        if self.mean is not None:
            start.initial_mean = inward @ self.mean
        if self.cov is not None:
            start.initial_cov = symmetric(inward @ self.cov @ inward.T)
        if self.transition is not None:
            start.transition = inward @ self.transition @ outward
        if self.state_cov is not None:
            start.step_cov = width * symmetric(inward[:p, :p] @ self.state_cov @ inward[:p, :p].T)
            if settings.diagonal and settings.learns_cov:
                start.step_cov = np.diag(start.step_cov.diagonal())
        return start


def _fixed_or_start(model: "DynamicHazardClassifier", name: str) -> tuple[str, Any]:
    fixed, start = getattr(model, name), getattr(model, f"{name}_init")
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
    is_symmetric = np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max()
    if not is_symmetric or lowest_correlation_eigenvalue(matrix) <= (0 if definite else -1e-8):
        kind = "definite" if definite else "semi-definite"
        raise ValueError(f"{name} must be symmetric and positive {kind}.")
    return symmetric(matrix)
