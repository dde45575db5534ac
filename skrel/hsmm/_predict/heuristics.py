"""The stage-by-stage estimates of remaining life from the hhsmm paper, in steps."""

import numpy as np
from scipy.special import ndtri, softmax

from skrel._core.checks import check_option
from skrel._core.typing import Floats
from skrel.hsmm._predict.inference import Inference
from skrel.hsmm._shards import Shard
from skrel.hsmm._structure.chain import HiddenChain, normalize

METHODS = ("mean", "max")
STATES = ("filtered", "viterbi")


def is_exact(method: str, state: str) -> bool:
    """Checks both arguments, and says whether they ask for no heuristic."""
    check_option(method, "method", ("exact", *METHODS))
    if check_option(state, "state", STATES) == "viterbi" and method == "exact":
        raise ValueError("state='viterbi' goes with a heuristic: method='mean' or 'max'.")
    return method == "exact"


def heuristic_life(
    inference: Inference, shards: list[Shard], method: str, state: str, levels: Floats
) -> Floats:
    """Centre, lower and upper estimate at each step; infinite where failure never leads."""
    chain, tables = inference.chain, inference.tables
    failure = chain.topology.require_failure()
    by_slot = np.zeros((2, tables.n_states, tables.n_slots))
    for j in range(tables.n_states):
        slots = tables.slots(j)
        by_slot[0, j, slots], by_slot[1, j, slots] = 1, np.arange(slots.stop - slots.start) + 1
    weights, age_sums = np.hsplit(inference.expect(shards, by_slot.reshape(-1, tables.n_slots)), 2)
    ages = np.divide(age_sums, weights, out=np.ones_like(weights), where=weights > 0)
    if state == "viterbi":
        weights = softmax(inference.decode(shards)[2], axis=1)

    identity = np.eye(tables.n_states)
    jumps = normalize(chain.transmat * (1 - identity), identity)
    working = chain.topology.working
    stays = _typical_stays(chain, method, levels)
    life = np.zeros((len(weights), 3))
    rows = np.arange(len(weights))
    for _ in range(100 * tables.n_states):
        going = weights.argmax(axis=1) != failure
        rows, weights, ages = rows[going], weights[going], ages[going]
        if not rows.size:
            break
        for j in working:
            there = weights[:, j] > 0
            left = np.maximum(stays[j] - ages[there, j, None] + 1, 1)
            life[rows[there]] += weights[there, j, None] * left
        weights, ages = weights @ jumps, np.ones_like(ages)
    life[rows] = np.inf
    return life


def _typical_stays(chain: HiddenChain, method: str, levels: Floats) -> Floats:
    mean, std = chain.stay_moments()
    stays = np.full((len(mean), 3), np.inf)
    for state, pair in enumerate(chain.log_tables()):
        if np.isinf(mean[state]):
            continue
        if method == "mean":
            stays[state] = mean[state] + std[state] * np.append(0, ndtri(levels))
        elif pair is not None:
            quantiles = np.searchsorted(np.cumsum(np.exp(pair[0])), levels)
            stays[state] = 1 + np.append(pair[0].argmax(), quantiles)
        else:
            log_stay = np.log1p(-min(1 / mean[state], 1 - 1e-16))
            stays[state] = np.append(1, np.maximum(np.ceil(np.log1p(-levels) / log_stay), 1))
    return stays
