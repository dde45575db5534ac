"""Training data on a Dask cluster: rows stay on the workers, and only statistics travel."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from skrel._core.parallel import serial_map
from skrel._core.typing import TableLike
from skrel._panel import Partitions, Schema
from skrel.emissions import Emission
from skrel.hsmm._fit.steps import Expectation, Parameters, Statistics
from skrel.hsmm._histories import End, Histories, HistoryReader, TrainingTotals
from skrel.hsmm._starts.starter import Starter


class ClusterData:
    def __init__(
        self, X: TableLike, schema: Schema, emission: Emission, reader: HistoryReader, end: End
    ) -> None:
        self._parts = parts = Partitions(X, schema.unit_col)
        self.schema, self.emission = parts.on_sample(partial(_learn, schema, emission))
        for feature in self.schema.coding.all:
            if feature.labels_are_learned:
                feature.adopt(parts.labels(feature.position))
        self._read = partial(_read, self.schema, reader, end)
        self._histories = parts.keep(parts.map(self._read))
        self._partition_totals = parts.compute(parts.map(Histories.totals, self._histories))
        self.totals: TrainingTotals = reduce(add, self._partition_totals)

    def start(self, starter: Starter, attempt: int, rng: np.random.Generator) -> Parameters:
        work = partial(_start, self._read, starter, self.totals, attempt, rng)
        model, advanced = self._parts.on_sample(
            work, [each.n_not_alive for each in self._partition_totals]
        )
        rng.bit_generator.state = advanced.bit_generator.state
        return model

    def expectation(self, start: Parameters) -> Callable[[Parameters], Statistics]:
        # EM changes the emission in place, while a lost partition may be prepared again later.
        prepare = partial(Expectation, emission=deepcopy(start.emission), run=serial_map)
        prepared = self._parts.keep(self._parts.map(prepare, self._histories))
        return lambda model: self._parts.total(self._parts.map(partial(_expect, model), prepared))


def _learn(schema: Schema, emission: Emission, rows: TableLike) -> tuple[Schema, Emission]:
    schema.learn(rows, emission.bind)
    return schema, emission


def _read(schema: Schema, reader: HistoryReader, end: End, rows: TableLike) -> Histories:
    panel = schema.read(rows)
    if hasattr(end, "items"):  # a partition need not hold any of the units that it names
        units = set(panel.units)
        end = {unit: how for unit, how in dict(end).items() if unit in units}  # type: ignore[arg-type]
    return reader.for_fitting(panel, end)


def _start(
    read: Callable[[Any], Histories],
    starter: Starter,
    totals: TrainingTotals,
    attempt: int,
    rng: np.random.Generator,
    rows: TableLike,
) -> tuple[Parameters, np.random.Generator]:
    rng = deepcopy(rng)  # a task that is run twice must give the same result
    return starter(read(rows), totals, attempt, rng), rng


def _expect(model: Parameters, expectation: Expectation) -> Statistics:
    return expectation(model)
