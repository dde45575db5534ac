"""The posterior by Metropolis-Hastings, adapted during warm-up, and the chains' diagnostics."""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import gammaln, logsumexp, zeta

from skrel._core.typing import Floats
from skrel.ngss._inference.density import PosteriorDensity
from skrel.ngss._inference.posterior import N_COMPONENTS, Posterior

N_CHAINS = 4
#: Degrees of freedom of the independent proposals, whose tails must outlast the posterior's.
DEGREES = 5
#: Usual rules of thumb. Geweke's limit is wide because every parameter is tested.
MAX_R_HAT, MIN_ESS, MAX_GEWEKE = 1.05, 200, 4.0


class _Straightened:
    """The target in coordinates that straighten the generalized gamma's ridge, if it has one.

    Data fix the spread of log y, sqrt(trigamma(chi)) / nu, and each coefficient over nu, far
    better than they fix nu or chi. Other families keep their coordinates.
    """

    def __init__(self, target: PosteriorDensity) -> None:
        self.target, self.ridged = target, target.layout.family.shapes == ("nu", "chi")
        self.nu = target.names.index("nu") if self.ridged else 0

    def _half_log_trigamma(self, z: Floats) -> Floats:
        return np.log(zeta(2, np.exp(z[..., self.nu + 1]))) / 2

    def straighten(self, z: Floats) -> Floats:
        u = z.copy()
        if self.ridged:
            u[..., self.nu] -= self._half_log_trigamma(z)
            u[..., self.nu + 2 :] /= np.exp(z[..., self.nu, None])
        return u

    def bend(self, u: Floats) -> Floats:
        z = u.copy()
        if self.ridged:
            z[..., self.nu] += self._half_log_trigamma(u)
            z[..., self.nu + 2 :] *= np.exp(z[..., self.nu, None])
        return z

    def log_densities(self, u: Floats) -> tuple[Floats, Floats]:
        z = self.bend(u)
        density, fit = self.target.log_densities(z)
        if self.ridged:
            possible = np.isfinite(density)
            density[possible] += (z.shape[1] - self.nu - 2) * z[possible, self.nu]
        return density, fit


class _Chains:
    """Each iteration is an independent Student proposal, then a step of a random walk.

    The first crosses a near-normal posterior at once; the second copes with any other.
    """

    def __init__(
        self, target: _Straightened, mode: Floats, covariance: Floats, rng: np.random.Generator
    ) -> None:
        self.target, self.rng, self.size = target, rng, len(mode)
        self.centre, self.root = mode, np.linalg.cholesky(covariance)
        self.stride = 2.38 / np.sqrt(self.size)
        # R-hat needs starts that are more spread out than the posterior.
        scattered = mode + 2 * rng.standard_normal((N_CHAINS, self.size)) @ self.root.T
        usable = np.isfinite(target.log_densities(scattered)[0])
        self.z = np.where(usable[:, None], scattered, mode)
        self.density, self.fit = target.log_densities(self.z)

    def run(self, n: int, adapt: bool) -> tuple[Floats, Floats, Floats]:
        """Draws, their log-likelihoods, and the log importance weights of the proposals."""
        shape = n, N_CHAINS, self.size
        shrink = np.sqrt(self.rng.chisquare(DEGREES, (n, N_CHAINS, 1)) / DEGREES)
        jumps = self.centre + self.rng.standard_normal(shape) / shrink @ self.root.T
        steps = self.rng.standard_normal(shape) @ self.root.T
        flat = jumps.reshape(-1, self.size)
        density, fit = (part.reshape(n, -1) for part in self.target.log_densities(flat))
        whitener = np.linalg.inv(self.root)
        weights = density - self._log_proposal(jumps, whitener)
        draws, fits = np.empty(shape), np.empty((n, N_CHAINS))
        for i in range(n):
            held = self.density - self._log_proposal(self.z, whitener)
            self._move(weights[i] - held, jumps[i], density[i], fit[i])
            walked = self.z + self.stride * steps[i]
            there = self.target.log_densities(walked)
            accepted = self._move(there[0] - self.density, walked, *there)
            if adapt:
                self.stride *= np.exp((accepted - 0.3) / np.sqrt(i + 10))
            draws[i], fits[i] = self.z, self.fit
        if adapt:
            recent = draws[n // 4 :].reshape(-1, self.size)
            trust = len(recent) / (len(recent) + 20 * self.size)
            covariance = trust * np.cov(recent.T) + (1 - trust) * self.root @ self.root.T
            self.centre, self.root = recent.mean(axis=0), np.linalg.cholesky(covariance)
        return draws, fits, weights

    def _move(self, log_ratio: Floats, z: Floats, density: Floats, fit: Floats) -> float:
        go = -self.rng.standard_exponential(N_CHAINS) < log_ratio
        self.z[go], self.density[go], self.fit[go] = z[go], density[go], fit[go]
        return float(go.mean())

    def _log_proposal(self, z: Floats, whitener: Floats) -> Floats:
        power = (DEGREES + self.size) / 2
        distance = (((z - self.centre) @ whitener.T) ** 2).sum(axis=-1)
        constant = gammaln(power) - gammaln(DEGREES / 2) - self.size / 2 * np.log(DEGREES * np.pi)
        return constant - np.log(np.diag(self.root)).sum() - power * np.log1p(distance / DEGREES)


def sample(
    target: PosteriorDensity,
    mode: Floats,
    covariance: Floats,
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[Posterior, Floats, str | None]:
    """The posterior, parameter vectors that stand for it, and what went wrong if anything did."""
    space, length = _Straightened(target), -(-n_draws // N_CHAINS)
    centre = space.straighten(mode)
    moves = 1e4 * (space.straighten(mode + 1e-4 * np.linalg.cholesky(covariance).T) - centre)
    chains = _Chains(space, centre, moves.T @ moves, rng)
    for share in (0.1, 0.2):
        chains.run(max(50, int(share * length)), adapt=True)
    z, fits, weights = chains.run(length, adapt=False)
    theta = target.theta(space.bend(z).swapaxes(0, 1))
    samples, pooled = theta[..., target.free].copy(), theta.reshape(-1, theta.shape[-1])
    mean = pooled.mean(axis=0)
    mean[0] = target.discount or mean[0]
    ess, r_hat, geweke = effective_size(samples), split_r_hat(samples), geweke_z(samples)
    posterior = Posterior(
        target.names,
        samples,
        mean[target.free],
        np.atleast_2d(np.cov(pooled[:, target.free].T)),
        float(logsumexp(weights) - np.log(weights.size)),
        float(2 * target.likelihood.value(mean) - 4 * fits.mean()),
        {"ess": ess, "r_hat": r_hat, "geweke_z": geweke},
    )
    poor = ~((ess >= MIN_ESS) & (r_hat <= MAX_R_HAT) & (np.abs(geweke) <= MAX_GEWEKE))
    trouble = None
    if poor.any():
        at = int(poor.argmax())
        trouble = (
            f"the chains mix poorly for {target.names[at]} (effective sample size {ess[at]:.0f}, "
            f"R-hat {r_hat[at]:.3f}, Geweke's z {geweke[at]:.1f})"
        )
    kept = np.linspace(0, len(pooled) - 1, min(N_COMPONENTS, len(pooled))).astype(np.intp)
    return posterior, pooled[kept], trouble


def _halves(samples: Floats) -> Floats:
    half = samples.shape[1] // 2
    return np.concatenate([samples[:, :half], samples[:, -half:]])


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """The variance within chains, and that with the variance between them added."""
    within, n = chains.var(axis=1, ddof=1).mean(axis=0), chains.shape[1]
    return within, within * (n - 1) / n + chains.mean(axis=1).var(axis=0, ddof=1)


def split_r_hat(samples: Floats) -> Floats:
    within, total = _variances(_halves(samples))
    return np.sqrt(total / within)


def effective_size(samples: Floats) -> Floats:
    """From the autocorrelations of the split chains, cut off by Geyer's monotone rule."""
    chains = _halves(samples)
    n = chains.shape[1]
    spectrum = np.abs(rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n, axis=1)) ** 2
    autocovariance = irfft(spectrum, axis=1)[:, : n - n % 2].mean(axis=0) / (n - 1)
    within, total = _variances(chains)
    correlation = 1 - (within - autocovariance) / total
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0))
    return len(chains) * n / np.maximum(2 * pairs.sum(axis=0) - 1, 0.5)


def geweke_z(samples: Floats) -> Floats:
    """The mean of the chains' first tenths less that of their last halves, in standard errors."""
    n = samples.shape[1]
    early, late = samples[:, : max(n // 10, 4)], samples[:, n // 2 :]
    variance = sum(part.var(axis=(0, 1)) / effective_size(part) for part in (early, late))
    return (early.mean(axis=(0, 1)) - late.mean(axis=(0, 1))) / np.sqrt(variance)
