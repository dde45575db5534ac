"""Survival from each unit's latest row under other chains, without filtering again."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from skrel._core.typing import Floats
from skrel.hsmm._kernels.forward import initial_memory
from skrel.hsmm._kernels.remaining_life import survival_after_leaving
from skrel.hsmm._predict.inference import Inference, finite
from skrel.hsmm._predict.life import MAX_HORIZON_CELLS
from skrel.hsmm._shards import Shard
from skrel.hsmm._structure.chain import HiddenChain, normalize

#: States and ages less likely than this are dropped, which keeps a large fleet's table small.
UNLIKELY = 1e-7


class LatestStates:
    """The filtered probability of each state and age, at each unit's last step."""

    def __init__(self, inference: Inference, shards: list[Shard]) -> None:
        self._inference, self._failure = inference, inference.chain.topology.require_failure()
        self._proba = vstack([self._filter(shard) for shard in shards], format="csr")

    def survival(self, chain: HiddenChain, steps: Floats) -> Floats:
        """By unit, the chance of lasting over each number of steps if stays follow ``chain``."""
        n_states, horizon = chain.topology.n_states, max(int(steps.max()), 0)
        if horizon * n_states > MAX_HORIZON_CELLS:
            raise ValueError(
                f"times reach beyond the limit of {MAX_HORIZON_CELLS // n_states:,} steps."
            )
        other = Inference(chain, self._inference.emission, self._inference.smoothing, None)
        after_leaving = survival_after_leaving(other.life_tables, self._failure, horizon)[1][1]
        by_age = [
            _survival_by_age(*pair, after, steps) * (state != self._failure)
            for state, (pair, after) in enumerate(
                zip(other.stay_tables, after_leaving, strict=True)
            )
        ]
        return np.where(steps < 0, 1.0, np.minimum(self._proba @ np.vstack(by_age), 1.0))

    def _filter(self, shard: Shard) -> csr_array:
        inference, n_units = self._inference, len(shard.units)
        memory = np.array([initial_memory(inference.tables, new) for new in (0, 1)])[shard.starts]
        proba = inference.filter([replace(shard, span=slice(n_units))], memory=memory)[0]
        parts, at = [], inference.tables.n_states
        for state, (_, log_tail) in enumerate(inference.stay_tables):
            if inference.chain.topology.semi[state]:
                parts.append(np.exp(np.minimum(memory[:, at : at + len(log_tail)] + log_tail, 0)))
                at += len(log_tail)
            else:
                parts.append(proba[shard.offsets[1:] - 1, state, None])
        joint = np.hstack(parts)
        return csr_array(normalize(np.where(joint < UNLIKELY, 0, joint)))


def _survival_by_age(log_pmf: Floats, log_tail: Floats, after: Floats, steps: Floats) -> Floats:
    """Either the stay outlasts the time, or it ends and what follows outlasts the rest."""
    limit = len(log_pmf)
    pmf, tail = (np.append(np.exp(logs), np.zeros(limit)) for logs in (log_pmf, log_tail))
    lasting = np.empty((limit, len(steps)))
    for column, step in enumerate(np.maximum(steps, 0).astype(np.intp)):
        n = min(step, limit)
        lasting[:, column] = tail[n : n + limit]
        if n:
            lasting[:, column] += np.convolve(pmf[: limit + n - 1], after[step - n : step], "valid")
    return lasting / np.maximum(np.exp(finite(log_tail)), 1e-300)[:, None]
