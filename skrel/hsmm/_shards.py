"""Runs of whole units: the piece of work for one thread."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.parallel import ROWS_PER_SHARD, shard_units
from skrel._core.typing import Array, Floats, Ints
from skrel.emissions import Emission
from skrel.hsmm._histories import ALIVE, ENDINGS, FAILED, OPEN, UNLABELLED, HiddenHistories
from skrel.hsmm._structure.topology import Topology


@dataclass
class Shard:
    values: Floats
    offsets: Ints
    units: Array
    endings: Ints
    #: Each unit's row of the start probabilities: 1 if it was first seen in mid-life.
    starts: Ints
    known: Ints | None
    #: Its units' positions in the whole table.
    span: slice
    #: In a stream, the rows before each unit's first here, of shape (n_units, n_context, p).
    context: Floats | None = None

    def log_density(self, emission: Emission) -> Floats:
        if self.context is None:
            return emission.evaluate(emission.prepare(self.values, self.offsets))[0]
        values, offsets, own = with_context(self.values, self.offsets, self.context)
        return emission.evaluate(emission.prepare(values, offsets))[0][own]

    def constrain(self, log_density: Floats, topology: Topology) -> Floats:
        """An emission's log densities by state; minus infinity where the state is ruled out."""
        if not log_density.max() < np.inf:
            raise ValueError(
                "The emission gave a log density of NaN or +inf. Check the readings for missing or "
                "absurd values, and the emission's parameters."
            )
        if topology.n_emissions < topology.n_states:
            log_density = log_density[:, topology.emits]
        log_density = np.ascontiguousarray(log_density, dtype=np.float64)
        if self.known is not None:
            labels = self.known[:, None]
            log_density[(labels != UNLABELLED) & (labels != topology.emits)] = -np.inf
        if (failure := topology.failure) is None:
            return log_density
        if not np.count_nonzero(self.endings != ALIVE):
            log_density[:, failure] = -np.inf
        else:
            last = self.offsets[1:][self.endings == FAILED] - 1
            at_failure = log_density[last, failure]
            log_density[np.repeat(self.endings != OPEN, np.diff(self.offsets)), failure] = -np.inf
            log_density[last] = -np.inf
            log_density[last, failure] = at_failure
        return log_density

    def require_possible(self, log_likelihood: Floats) -> None:
        """Raises if the log-likelihood of any of its units is minus infinity."""
        index = int(log_likelihood.argmin())
        if log_likelihood[index] > -np.inf:
            return
        who = "The sequence" if self.units[index] is None else f"Unit {self.units[index]!r}"
        labelled = "" if self.known is None else " and its labels in state_col"
        raise ValueError(
            f"{who} is impossible under the model: no path of states explains its "
            f"{self.offsets[index + 1] - self.offsets[index]} steps with the ending "
            f"{ENDINGS[self.endings[index]]!r}{labelled}. Raise max_duration, allow more "
            "transitions, durations or readings, or correct the ending with end=. For a unit that "
            "was not new at its first row, set sequence_start='midlife' or midlife_col."
        )


def make_shards(histories: HiddenHistories, context: Floats | None = None) -> list[Shard]:
    grid, shards = histories.grid, []
    whole = len(grid.values) <= ROWS_PER_SHARD
    for span in [slice(0, len(grid.units))] if whole else shard_units(grid.offsets):
        offsets = grid.offsets[span.start : span.stop + 1]
        steps = slice(offsets[0], offsets[-1])
        shards.append(
            Shard(
                grid.values[steps],
                offsets - offsets[0],
                grid.units[span],
                histories.endings[span],
                histories.midlife[span].astype(np.intp),
                None if histories.known is None else histories.known[steps],
                span,
                None if context is None else context[span],
            )
        )
    return shards


def with_context(values: Floats, offsets: Ints, context: Floats) -> tuple[Floats, Ints, Any]:
    """Each unit's context put before its rows: values, offsets, and where its own rows went."""
    n_units, n_rows, p = context.shape
    joined = np.insert(values, np.repeat(offsets[:-1], n_rows), context.reshape(-1, p), axis=0)
    own = np.arange(len(values)) + n_rows * np.repeat(np.arange(n_units) + 1, np.diff(offsets))
    return joined, offsets + n_rows * np.arange(n_units + 1), own
