"""How much the training data say of the chain, and other chains that they make plausible."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats
from skrel.hsmm._fit.steps import Statistics, maximize_chain
from skrel.hsmm._structure.chain import HiddenChain
from skrel.hsmm._structure.midlife import occupancy


@saved_as("hsmm.chain_evidence")
@dataclass
class ChainEvidence:
    """The expected moves and stays of the last E-step, as in ``Statistics``."""

    transitions: Floats
    stays: Floats
    fixed: list[str]

    @classmethod
    def of(cls, counts: Statistics, fixed: Collection[str]) -> "ChainEvidence":
        return cls(counts.transitions, counts.stays, sorted(fixed))

    @classmethod
    def typical(cls, chain: HiddenChain, n_rows: int, fixed: Collection[str]) -> "ChainEvidence":
        """What that many rows would hold, for a model that was saved without its counts."""
        steps = np.where(chain.topology.semi, chain.stay_moments()[0], 1)
        visits = n_rows * occupancy(chain) / steps
        stays = [
            np.outer([count, 0], np.exp(pair[0]))
            for count, pair in zip(visits, chain.log_tables(), strict=True)
            if pair
        ]
        return cls(visits[:, None] * chain.transmat, np.array(stays), sorted(fixed))

    def draw(self, chain: HiddenChain, rng: np.random.Generator) -> HiddenChain:
        """A Bayesian bootstrap of the moves and stays: each gets an exponential weight."""
        unused = np.empty(0)
        counts = Statistics(
            0, unused, rng.gamma(self.transitions), rng.gamma(self.stays), unused, None
        )
        return maximize_chain(chain, None, counts, [*self.fixed, "startprob"])
