"""Hidden models whose states are Markov or semi-Markov, in any mix."""

from skrel.hsmm._model import HybridSemiMarkovHMM, fit_quietly, require_failure_state
from skrel.hsmm._predict.stream import HiddenStream

__all__ = ["HiddenStream", "HybridSemiMarkovHMM", "fit_quietly", "require_failure_state"]
