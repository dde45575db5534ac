"""Semi-Markov and Markov chains whose states are observed.

Each estimator's whole public face is one class, in ``_model`` and ``_markov_chain``. ``_training``
fits the first, ``_reports`` builds its tables, and ``_common`` holds the steps that both share.
Below them, each subpackage imports only from those above it here:

``_records``
    Reads a table as rows, episodes or visits in whole steps, and counts them.
``_chains``
    A chain as laws of stays, or as a table of hazards that covariates scale.
``_fitting``
    Likelihoods and their maxima: from counts, with covariates, and from inspections.
``_curves``
    The renewal equation, the curves and means that follow from it, and their errors.
``_life``
    The remaining life at each row, in a batch and in a stream.
"""

from skrel.markov._markov_chain import MarkovChain
from skrel.markov._model import SemiMarkovReliability

__all__ = ["MarkovChain", "SemiMarkovReliability"]
