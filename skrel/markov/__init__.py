"""Semi-Markov and Markov chains whose states are observed."""

from skrel.markov._markov_chain import MarkovChain
from skrel.markov._model import SemiMarkovReliability

__all__ = ["MarkovChain", "SemiMarkovReliability"]
