"""The posterior of the state's path: smoothing, forecasts and joint draws."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Floats, Ints


@saved_as("hazard.dynamics")
@dataclass
class Dynamics:
    """The state equation. A period's noise is ``loading`` times a step of ``step_cov``."""

    initial_mean: Floats
    initial_cov: Floats
    transition: Floats
    step_cov: Floats
    loading: Floats

    @property
    def noise(self) -> Floats:
        return self.loading @ self.step_cov @ self.loading.T

    def matrices(self) -> tuple[Floats, Floats, Floats, Floats]:
        """As the kernels take them."""
        parts = (self.initial_mean, self.initial_cov, self.transition, self.noise)
        mean, cov, transition, noise = map(np.ascontiguousarray, parts)
        return mean, cov, transition, noise

    def advance(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """One period on, for one state or a stack."""
        return mean @ self.transition.T, self.transition @ cov @ self.transition.T + self.noise


@saved_as("hazard.path")
@dataclass
class StatePath:
    """Means and covariances of the states 0 to T. State t + 1 governs the period counted t."""

    dynamics: Dynamics
    filtered_mean: Floats
    filtered_cov: Floats
    mean: Floats
    #: Given the dynamics.
    cov: Floats
    #: What the error of an estimated drift adds to ``cov``.
    extra_cov: Floats | None = None

    @classmethod
    def smooth(cls, dynamics: Dynamics, filtered_mean: Floats, filtered_cov: Floats) -> "StatePath":
        """The Rauch-Tung-Striebel smoother."""
        path = cls(dynamics, filtered_mean, filtered_cov, filtered_mean.copy(), filtered_cov.copy())
        prior_mean, prior_cov, gains = path.backward_terms()
        for t in reversed(range(len(gains))):
            path.mean[t] += gains[t] @ (path.mean[t + 1] - prior_mean[t])
            path.cov[t] += gains[t] @ (path.cov[t + 1] - prior_cov[t]) @ gains[t].T
        path.cov = symmetric(path.cov)
        return path

    @property
    def n_periods(self) -> int:
        return len(self.mean) - 1

    @property
    def total_cov(self) -> Floats:
        return self.cov if self.extra_cov is None else self.cov + self.extra_cov

    def lag_one_cov(self) -> Floats:
        """Cov(s_t, s_{t-1}) for t = 1..T."""
        return self.cov[1:] @ self.backward_terms()[2].mT

    def steps(self) -> tuple[Floats, Floats]:
        """The posterior mean and covariance of each period's noise.

        They come from regressing the noise on the state. Differencing the states' covariances
        gives the same, but loses a small noise in their rounding.
        """
        dynamics = self.dynamics
        prior_mean, prior_cov = dynamics.advance(self.filtered_mean[:-1], self.filtered_cov[:-1])
        gains = np.linalg.solve(prior_cov, dynamics.loading @ dynamics.step_cov).mT
        mean = np.einsum("tij,tj->ti", gains, self.mean[1:] - prior_mean)
        return mean, symmetric(dynamics.step_cov + gains @ (self.cov[1:] - prior_cov) @ gains.mT)

    def step_scatter(self) -> Floats:
        """The expected sum of the noise's outer products."""
        mean, cov = self.steps()
        return mean.T @ mean + cov.sum(axis=0)

    def means(self, n_periods: int) -> Floats:
        """The states of the first ``n_periods`` periods, forecast where they are not fitted."""
        means = np.empty((n_periods, self.mean.shape[1]))
        known = min(n_periods, self.n_periods)
        means[:known] = self.mean[1 : known + 1]
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(known, n_periods):
                means[t] = self.dynamics.transition @ means[t - 1]
        return _finite(means)

    def covs(self, periods: Ints) -> Floats:
        """The state's total covariance in each of these ascending periods."""
        fitted = self.total_cov
        covs = fitted[np.minimum(periods + 1, self.n_periods)]
        reached, cov = self.n_periods - 1, fitted[-1]
        transition, noise = self.dynamics.transition, self.dynamics.noise
        with np.errstate(over="ignore", invalid="ignore"):
            for slot in np.flatnonzero(periods >= self.n_periods):
                for _ in range(periods[slot] - reached):
                    cov = transition @ cov @ transition.T + noise
                reached, covs[slot] = periods[slot], cov
        return _finite(covs)

    def draw(self, first: int, end: int, n_draws: int, rng: np.random.Generator) -> Floats:
        """Joint draws for periods ``first`` to ``end`` - 1, of shape (periods, draws, states).

        They leave out ``extra_cov``: an error in the drift makes a path too rough or too smooth,
        which largely cancels in a sum over periods.
        """

        def scatter(root: Floats) -> Floats:
            return rng.standard_normal((n_draws, len(root))) @ root

        draws = np.empty((end - first, n_draws, self.mean.shape[1]))
        latest = int(np.clip(self.n_periods - 1, first, end - 1))
        spread = scatter(_root(replace(self, extra_cov=None).covs(np.array([latest]))[0]))
        draws[latest - first] = self.means(latest + 1)[latest] + spread
        prior_mean, prior_cov, gains = self.backward_terms()
        for t in range(latest, first, -1):
            mean = self.filtered_mean[t] + (draws[t - first] - prior_mean[t]) @ gains[t].T
            cov = self.filtered_cov[t] - gains[t] @ prior_cov[t] @ gains[t].T
            draws[t - 1 - first] = mean + scatter(_root(cov))
        transition, noise_root = self.dynamics.transition, _root(self.dynamics.noise)
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(latest + 1 - first, end - first):
                draws[t] = draws[t - 1] @ transition.T + scatter(noise_root)
        return _finite(draws)

    def backward_terms(self) -> tuple[Floats, Floats, Floats]:
        """Each period's prior mean and covariance, and the gain back to the state before."""
        earlier = self.filtered_cov[:-1]
        prior_mean, prior_cov = self.dynamics.advance(self.filtered_mean[:-1], earlier)
        gains: Array = np.linalg.solve(prior_cov, self.dynamics.transition @ earlier).mT
        return prior_mean, prior_cov, gains


def symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.mT) / 2


def lowest_correlation_eigenvalue(cov: Floats) -> float:
    """How far from singular a covariance is, whatever the units of its variables."""
    spread = np.sqrt(np.abs(cov.diagonal()))
    spread[spread == 0] = 1
    return float(np.linalg.eigvalsh(cov / np.outer(spread, spread)).min(initial=1))


def _root(cov: Floats) -> Floats:
    """By eigenvalues, since static coefficients and lags make these covariances singular."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _finite(forecast: Floats) -> Floats:
    if not (np.abs(forecast) < 1e150).all():
        raise ValueError(
            "The forecast of the coefficients overflows, because transition is explosive. Ask for "
            "an earlier time."
        )
    return forecast
