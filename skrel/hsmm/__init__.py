"""Hidden models whose states are Markov or semi-Markov, in any mix."""

from skrel.hsmm._model import HybridSemiMarkovHMM

__all__ = ["HybridSemiMarkovHMM"]
