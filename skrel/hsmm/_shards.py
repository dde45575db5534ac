"""Runs of whole units: the piece of work for one thread."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from skrel._core.parallel import shard_units
from skrel._core.typing import Array, Floats, Ints
from skrel._panel import Grid
from skrel.emissions import Emission
from skrel.hsmm._endings import ENDINGS, mask_endings


@dataclass
class Shard:
    values: Floats
    offsets: Ints
    units: Array
    endings: Ints
    #: Its units' positions in the whole table.
    span: slice

    def evaluate(self, emission: Emission, rows: Any, failure: int | None) -> tuple[Floats, Any]:
        """The emission's log densities with the endings applied, and its cache."""
        log_density, cache = emission.evaluate(rows)
        log_density = np.ascontiguousarray(log_density, dtype=np.float64)
        if not log_density.max() < np.inf:
            raise ValueError(
                f"{type(emission).__name__} gave a log density of NaN or +inf. Check the readings "
                "for absurd values, and the emission's parameters."
            )
        mask_endings(log_density, self.offsets, self.endings, failure)
        return log_density, cache

    def require_possible(self, log_likelihood: Floats) -> None:
        """Raises if the log-likelihood of any of its units is minus infinity."""
        if log_likelihood.min() == -np.inf:
            self._refuse(int(log_likelihood.argmin()))

    def _refuse(self, index: int) -> NoReturn:
        who = "The sequence" if self.units[index] is None else f"Unit {self.units[index]!r}"
        raise ValueError(
            f"{who} is impossible under the model: no path of states explains its "
            f"{self.offsets[index + 1] - self.offsets[index]} steps with the ending "
            f"{ENDINGS[self.endings[index]]!r}. Raise max_duration, allow more transitions or "
            "durations, or correct the ending with end=."
        )


def make_shards(grid: Grid, endings: Ints) -> list[Shard]:
    shards = []
    for span in shard_units(grid.offsets):
        offsets = grid.offsets[span.start : span.stop + 1]
        values = grid.values[offsets[0] : offsets[-1]]
        shards.append(Shard(values, offsets - offsets[0], grid.units[span], endings[span], span))
    return shards
