"""Slow, literal versions of the kernels."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def risk_sets(rows, n_periods, continuous, keeps_partial):
    """(row, period, event, exposure) from rows of (unit, start, stop, failed)."""
    entries = []
    for index, (unit, start, stop, failed) in enumerate(rows):
        own = [row for row in rows if row[0] == unit]
        for low in range(n_periods):
            high = low + 1
            if continuous and start < high and stop > low:
                exposure = min(stop, high) - max(start, low)
                entries.append((index, low, failed and stop <= high, exposure))
            elif not continuous and start <= low < stop:
                event = any(row[3] and low < row[2] <= high for row in own)
                if event or keeps_partial or max(row[2] for row in own) >= high:
                    entries.append((index, low, event, 1))
    return entries


def partial_weights(rows, entries):
    """The weight of each discrete entry: 1 for an event, else by the time that was watched."""

    def watched(index, low, event):
        own = [row for row in rows if row[0] == rows[index][0]]
        return 1 if event else sum(max(min(row[2], low + 1) - max(row[1], low), 0) for row in own)

    weights = []
    for index, low, event, _ in entries:
        peers = [entry[:3] for entry in entries if entry[1] == low]
        hazard = sum(p[2] for p in peers) / sum(0.5 if p[2] else watched(*p) for p in peers)
        share = watched(index, low, event)
        weights.append(np.expm1(hazard * share) / np.expm1(hazard) if hazard else share)
    return weights


def moments(link, eta):
    """The mean, its derivative and the variance, for an exposure of 1."""
    rate = np.exp(eta)
    if link == "exponential":
        return rate, rate, rate
    mean = expit(eta) if link == "logit" else -np.expm1(-rate)
    variance = mean * (1 - mean)
    return mean, variance if link == "logit" else rate * np.exp(-rate), variance


def log_likelihood(link, eta, y):
    mean = moments(link, eta)[0]
    return y * eta - mean if link == "exponential" else np.log(np.where(y, mean, 1 - mean))


def derivatives(link, eta, y, step=1e-4):
    """The slope and curvature, by finite differences."""
    low, middle, high = (log_likelihood(link, eta + shift, y) for shift in (-step, 0, step))
    return (high - low) / (2 * step), (2 * middle - low - high) / step**2


def gma(link, Z, y, w, m, P):
    f = m
    for _ in range(15):
        slope, curvature = derivatives(link, Z @ f, y)
        V = np.linalg.inv(np.linalg.inv(P) + (Z.T * w * curvature) @ Z)
        f = f + V @ (Z.T @ (w * slope) - np.linalg.solve(P, f - m))
    return f, V


def ekf(link, Z, y, w, m, P, n_scoring_steps=1, denom_term=0, learning_rate=1):
    f = m
    for _ in range(n_scoring_steps):
        mean, slope, variance = moments(link, Z @ f)
        gain = w * slope / (variance + denom_term)
        V = np.linalg.inv(np.linalg.inv(P) + (Z.T * gain * slope) @ Z)
        f = f + learning_rate * V @ (Z.T @ (gain * (y - mean)) - np.linalg.solve(P, f - m))
    return f, V


def ukf(link, Z, y, w, m, P, denom_term=0, learning_rate=1):
    """The textbook form, with its matrix of rows by rows."""
    q = len(m)
    root = np.linalg.cholesky(P * q / 0.9)
    offsets, weights = np.c_[np.zeros(q), root, -root], np.r_[0.1, np.full(2 * q, 0.45 / q)]
    mean, _, variance = moments(link, Z @ (m[:, None] + offsets))
    errors = mean - (mean @ weights)[:, None]
    cov = (errors * weights) @ errors.T + np.diag((variance @ weights + denom_term) / w)
    gain = np.linalg.solve(cov, (errors * weights) @ offsets.T).T
    return m + learning_rate * gain @ (y - mean @ weights), P - gain @ cov @ gain.T


def sma(link, Z, y, w, m, P, learning_rate=1):
    def excess(eta, centre, reach, outcome):
        return eta - centre - reach * derivatives(link, eta, outcome)[0]

    f, V = m, P
    for z, outcome, weight in zip(Z, y, w, strict=True):
        gain, centre = V @ z, z @ f
        spread = z @ gain
        eta = brentq(excess, centre - 2, centre + 2, (centre, spread * weight, outcome))
        curvature = weight * derivatives(link, eta, outcome)[1]
        f = f + learning_rate * gain * (eta - centre) / spread
        V = V - np.outer(gain, gain) * curvature / (1 + spread * curvature)
    return f, V
