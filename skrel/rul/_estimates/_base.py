"""What an estimate of life must offer."""

from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Floats, Ints
from skrel.rul._histories import Histories


class Estimate:
    """A fitted, causal estimate of mean life in ticks. Mark it ``@saved_as``."""

    #: Whether ``predict`` reads the shared history features.
    needs_features = False

    def initial_memory(self) -> Floats:
        """What it remembers of a unit before its first row: a fixed number of floats."""
        return np.empty(0)

    def predict(self, histories: Histories, rows: Ints, features: Floats, memory: Floats) -> Floats:
        """Life at ``rows``, to which ``features`` belong.

        ``memory`` has a row for each unit, and must be brought up to its last row in place.
        """
        raise NotImplementedError


@dataclass
class CrossFit:
    """What a fitter returns, unless it has nothing to offer for a fleet."""

    #: Its row in ``summary()``.
    name: str
    final: Estimate
    #: For each fold, an estimate that never saw its units.
    by_fold: list[Estimate]
    #: Whether the user asked for it, so that it stays in the blend whatever its error.
    required: bool = False
    #: Whether it may count only near failure.
    near_only: bool = False
    #: Whether it is to be the whole blend.
    alone: bool = False
    #: Whether some of it was chosen with all units in view, which flatters it when they are few.
    tuned: bool = False
