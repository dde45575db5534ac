"""Information criteria. Lower is better."""

from math import log


def aic(log_likelihood: float, n_parameters: float) -> float:
    """Akaike's criterion."""
    return float(2 * n_parameters - 2 * log_likelihood)


def bic(log_likelihood: float, n_parameters: float, n_observations: float) -> float:
    """Schwarz's Bayesian criterion. Each model says what it counts as one observation."""
    if not n_observations > 0:
        raise ValueError("bic needs at least one observation, but these data hold none.")
    return float(n_parameters * log(n_observations) - 2 * log_likelihood)
