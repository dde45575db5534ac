"""The slow, obvious twin of the kernels: every path of states, one by one."""

from itertools import groupby, product

import numpy as np
from scipy.special import logsumexp


def log(value):
    return np.log(value) if value > 0 else -np.inf


def stays(path):
    return [(state, len(list(run))) for state, run in groupby(path)]


def log_prior(model, path):
    """The last stay is censored; a Markov state repeats through its diagonal."""
    runs = stays(path)
    total = log(model.startprob_[path[0]])
    for index, (state, length) in enumerate(runs):
        last = index == len(runs) - 1
        law = model.sojourn_[state]
        if law is None:
            total += log(model.transmat_[state, state] ** (length - 1))
        else:
            pmf = np.asarray(law.params["pmf"])
            total += log(pmf[length - 1 :].sum() if last else pmf[length - 1 : length].sum())
        if not last:
            total += log(model.transmat_[state, runs[index + 1][0]])
    return total


def fits_ending(path, failure, end):
    if failure is None or end == "open":
        return True
    return failure not in path[:-1] and (path[-1] == failure) == (end == "failed")


def all_paths(model, log_density, end):
    """Each path, and its joint log probability with the data."""
    n_steps, n_states = log_density.shape
    paths = list(product(range(n_states), repeat=n_steps))
    scores = [
        log_prior(model, path) + log_density[np.arange(n_steps), path].sum()
        if fits_ending(path, model.failure_state_, end)
        else -np.inf
        for path in paths
    ]
    return np.array(paths), np.array(scores)


def marginals(paths, scores, n_states):
    weights = np.exp(scores - logsumexp(scores))
    return np.einsum("p,ptj->tj", weights, np.eye(n_states)[paths])


def age_chain(model):
    """The equivalent Markov chain on (state, age): its labels, start and transition logs."""
    tables = [
        (np.zeros(1), np.zeros(1)) if law is None else law.log_tables(model.max_duration_)
        for law in model.sojourn_
    ]
    labels = [(j, u) for j, (_, tail) in enumerate(tables) for u in np.flatnonzero(tail > -np.inf)]
    index = {label: i for i, label in enumerate(labels)}
    start, moves = np.full(len(labels), -np.inf), np.full((len(labels),) * 2, -np.inf)
    for (j, u), i in index.items():
        log_pmf, log_tail = tables[j]
        start[i] = log(model.startprob_[j]) if u == 0 else -np.inf
        if (j, u + 1) in index:
            moves[i, index[j, u + 1]] = log_tail[u + 1] - log_tail[u]
        for k in range(len(tables)):
            moves[i, index[k, 0]] = log_pmf[u] - log_tail[u] + log(model.transmat_[j, k])
    return np.array([j for j, _ in labels]), start, moves


def age_chain_posteriors(model, log_density):
    """Log-likelihood, filtered (state, age) probabilities and smoothed state probabilities."""
    states, start, moves = age_chain(model)
    density = log_density[:, states]
    forward, backward = np.zeros((2, *density.shape))
    forward[0] = start + density[0]
    for t in range(1, len(density)):
        forward[t] = logsumexp(forward[t - 1][:, None] + moves, axis=0) + density[t]
        backward[-1 - t] = logsumexp(moves + density[-t] + backward[-t], axis=1)
    total = logsumexp(forward[-1])
    filtered = np.exp(forward - logsumexp(forward, axis=1, keepdims=True))
    return total, filtered, np.exp(forward + backward - total) @ np.eye(model.n_states_)[states]
