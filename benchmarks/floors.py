"""The least time that this processor needs for a given amount of work, on one thread."""

from dataclasses import dataclass

import numpy as np
from harness import best_times

from skrel._core import simd


@dataclass
class Row:
    """A line of the summary table, in seconds."""

    task: str
    ours: float
    peer_name: str = ""
    peer: float | None = None
    floor: float | None = None


@dataclass
class Machine:
    """Seconds per multiply-add, per vectorised exp or log, and per byte to or from memory."""

    per_fma: float
    per_special: float
    per_byte: float

    @classmethod
    def measure(cls) -> "Machine":
        """From a BLAS product, the kernels' own exp and log, and a large copy."""
        square, small = np.ones((600, 600)), np.linspace(0.1, 9, 1000)
        source, target = np.ones((2, 20_000_000))
        seconds = best_times(
            {
                "fma": lambda: square @ square,
                "special": lambda: simd.exp_and_log(small, repeats=1000),
                "bytes": lambda: np.copyto(target, source),
            },
            repeats=7,
        )
        counts = {"fma": 600**3, "special": 2000 * small.size, "bytes": 2 * source.nbytes}
        return cls(*(seconds[name] / count for name, count in counts.items()))

    def floor(self, fma: float = 0, special: float = 0, bytes: float = 0) -> float:
        """Arithmetic and memory traffic can overlap; the two kinds of arithmetic cannot."""
        return max(fma * self.per_fma + special * self.per_special, bytes * self.per_byte)
