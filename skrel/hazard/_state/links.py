"""The three links, as functions of the linear predictor."""

import numpy as np
from scipy.special import expit, exprel, log_expit

from skrel._core.typing import Bools, Floats

#: In the order of the kernels' codes.
LINKS = ("logit", "cloglog", "exponential")
#: The kernels' bound on a log rate, which keeps every sum finite.
MAX_LOG_RATE = 300.0


def period_hazard(link: str, eta: Floats, exposure: float | Floats) -> Floats:
    """Minus the log of the chance of no event. Only the exponential link reads ``exposure``."""
    if link == "logit":
        return -log_expit(-eta)
    rate = np.exp(np.minimum(eta, MAX_LOG_RATE))
    return rate * exposure if link == "exponential" else rate


def event_probability(link: str, eta: Floats, exposure: float) -> Floats:
    return -np.expm1(-period_hazard(link, eta, exposure))


def log_odds(link: str, eta: Floats, exposure: float) -> Floats:
    if link == "logit":
        return eta
    log_hazard = np.minimum(eta, MAX_LOG_RATE) + (np.log(exposure) if link == "exponential" else 0)
    hazard = np.exp(log_hazard)
    return log_hazard + hazard + np.log(exprel(-hazard))


def log_likelihood(link: str, eta: Floats, events: Bools, exposure: float | Floats) -> Floats:
    hazard = period_hazard(link, eta, exposure)
    if link == "exponential":
        return events * np.minimum(eta, MAX_LOG_RATE) - hazard
    return np.where(events, log_expit(log_odds(link, eta, 1.0)), -hazard)


def moments(link: str, eta: Floats, exposure: float | Floats) -> tuple[Floats, Floats, Floats]:
    """The outcome's mean and variance, and its expected information about ``eta``."""
    if link == "logit":
        variance = expit(eta) * expit(-eta)
        return expit(eta), variance, variance
    hazard = period_hazard(link, eta, exposure)
    if link == "exponential":
        return hazard, hazard, hazard
    mean = -np.expm1(-hazard)
    return mean, mean * np.exp(-hazard), hazard / exprel(hazard)


def constant_predictor(link: str, n_events: float, total: float) -> float:
    """The linear predictor of so many events in ``total`` rows, or in that much exposure."""
    share = n_events / total
    if link == "exponential":
        return float(np.log(share))
    share = min(share, 1 - 1e-12)
    return float(np.log(share / (1 - share) if link == "logit" else -np.log1p(-share)))
