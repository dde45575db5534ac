"""The state equation that a fit starts from: the defaults, overwritten by what the user gave."""

import numpy as np

from skrel._core.typing import Floats
from skrel.hazard._fitting.drift import DriftPattern
from skrel.hazard._fitting.preparation import TrainingSet
from skrel.hazard._fitting.rows import StateFilter, TrainingRows, constant_model
from skrel.hazard._state.path import Dynamics, symmetric

#: The coefficients' prior variance is settled when a round changes it by less than this share.
VARIANCE_TOL, MAX_VARIANCE_ROUNDS = 0.01, 50


def starting_dynamics(data: TrainingSet, rows: TrainingRows) -> tuple[Dynamics, int]:
    """The dynamics, and how many numbers in their initial law were estimated from the rows."""
    layout, settings, given = data.layout, data.settings, data.given
    # The named patterns and plain EM keep the published recipe, as do unscaled features.
    adapts = data.kurtosis is not None and settings.covariance_type in ("auto", "shared")
    adapts &= settings.solver == "penalized"
    moves = layout.unit_moves()
    spread = (_drift_spread(data) if adapts else 1) / np.linalg.norm(moves, axis=0)

    mean, variances = np.zeros(layout.n_coefs), np.ones(layout.n_coefs)
    n_estimated = 0 if given.is_mean_fixed else layout.n_coefs
    if given.mean is None:
        n_varying = int(np.count_nonzero(layout.gain))
        shrinks = adapts and given.cov is None and n_varying > 1
        # Together the features keep a variance of at least 1, so no band closes on 0.
        lowest = 1 / n_varying if shrinks else 1
        constant = constant_model(data.totals, settings.link, layout.n_coefs)
        mean, variances = static_fit(rows.pooled_filter(settings), constant, lowest)
        n_estimated += shrinks
        # Starting from the static fit counts the rows twice, which undoes the shrinkage. The other
        # filters must do so all the same, since they are accurate only near their prior mean.
        if shrinks and settings.method == "gma":
            mean[1:], n_estimated = 0, 2
    start = Dynamics(
        layout.with_lags(mean),
        # With order 2, a slope may move its coefficient by about its spread over all the periods.
        layout.initial_cov(variances, (spread / len(data.totals.weight)) ** 2),
        layout.random_walk(),
        settings.drift_scale * np.eye(layout.n_drifting),
        moves * spread,
    )
    if not given.is_empty:
        _overwrite_with_given(start, data)
    return start, n_estimated


def static_fit(pooled: StateFilter, prior_mean: Floats, lowest: float) -> tuple[Floats, Floats]:
    """Fixed coefficients under independent normal priors, and the variances of those.

    The intercept's is 1. The features share the one from ``lowest`` to 1 that makes the rows most
    likely, which MacKay's iteration finds.
    """
    d, variance = len(prior_mean), 1.0
    for _ in range(MAX_VARIANCE_ROUNDS):
        variances = np.r_[1, np.full(d - 1, variance)]
        means, covs, _ = pooled.run(prior_mean, np.diag(variances), np.eye(d), np.zeros((d, d)))
        n_determined = max((1 - covs[1].diagonal()[1:] / variance).sum(), 1e-12)
        estimate = float(means[1, 1:] @ means[1, 1:] / n_determined)
        before, variance = variance, min(max(estimate, lowest), 1)
        if abs(variance / before - 1) < VARIANCE_TOL:
            break
    return means[1], variances


def _drift_spread(data: TrainingSet) -> Floats:
    """How far each coefficient is expected to drift, relative to the intercept.

    The features together move the linear predictor as much as it does, however many they are. One
    with heavy tails, such as a rare indicator, gets less: a little drift throws its far rows far.
    """
    layout = data.layout
    n_features = layout.drifting.stop - 1
    n_varying = max(np.count_nonzero(layout.gain[:n_features]), 1)
    tails = np.maximum(np.asarray(data.kurtosis) / 3, 1)  # a normal variable has kurtosis 3
    return np.r_[1, 1 / np.sqrt(n_varying * tails)][layout.drifting]


def _overwrite_with_given(start: Dynamics, data: TrainingSet) -> None:
    given, settings, outward = data.given, data.settings, data.layout.to_user()
    inward = np.linalg.inv(outward)
    if given.mean is not None:
        start.initial_mean = inward @ given.mean
    if given.cov is not None:
        start.initial_cov = symmetric(inward @ given.cov @ inward.T)
    if given.transition is not None:
        start.transition = inward @ given.transition @ outward
    if given.state_cov is not None:
        to_steps = np.linalg.inv(data.layout.steps_to_user(start.loading))
        start.step_cov = data.timeline.steps * symmetric(to_steps @ given.state_cov @ to_steps.T)
        if settings.learns_cov and settings.covariance_type != "auto":
            start.step_cov = DriftPattern(settings, len(to_steps)).project(start.step_cov)
