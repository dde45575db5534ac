"""Hidden models whose states are Markov or semi-Markov, in any mix.

``_model`` has the estimator, which delegates to the rest:

- ``_histories`` reads how each unit starts and ends, and ``_shards`` splits units among threads.
- ``_structure`` has the chain: its topology, macro-states, and units first seen in mid-life.
- ``_starts`` labels rows and makes starting values from the labels.
- ``_fit`` has the EM steps, the training data in memory or on a cluster, and the warnings.
- ``_predict`` has state probabilities, remaining life, predicted readings and the stream.
- ``_kernels`` has the compiled recursions.

The laws of stays are in :mod:`skrel.durations`, and those of readings in :mod:`skrel.emissions`.
"""

from skrel.hsmm._model import HybridSemiMarkovHMM, fit_quietly, require_failure_state
from skrel.hsmm._predict.stream import HiddenStream

__all__ = ["HiddenStream", "HybridSemiMarkovHMM", "fit_quietly", "require_failure_state"]
