"""Training histories, in memory or on a Dask cluster, where only statistics travel."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Protocol

import numpy as np

from skrel._core.parallel import Mapper, serial_map
from skrel._core.typing import TableLike
from skrel._panel import Panel, Partitions, Schema, Table
from skrel.emissions import Categorical, Emission
from skrel.hsmm._fit.steps import Expectation, Parameters, Statistics
from skrel.hsmm._histories import End, HiddenHistories, HistoryReader, TrainingTotals
from skrel.hsmm._starts.starter import Starter


@dataclass
class TrainingReader:
    """Turns the rows of a training table into histories."""

    schema: Schema
    #: Bound to the columns by ``learn``.
    emission: Emission
    histories: HistoryReader
    end: End

    def learn(self, rows: TableLike) -> Panel:
        if self.histories.state_col is not None and self._lacks_sensors(Table(rows)):
            count = self.histories.topology.n_emissions
            self.emission = Categorical(list(range(count)), probabilities_init=np.eye(count))
            self.histories = replace(self.histories, states_are_readings=True)
            self.schema.reserved = {**self.schema.reserved, "state_col": None}
        return self.schema.learn(rows, self.emission.bind)

    def read(self, panel: Panel, end: End) -> HiddenHistories:
        self.emission.check_training(panel.values)
        return self.histories.for_fitting(panel, end)

    def read_partition(self, rows: TableLike) -> HiddenHistories:
        panel, end = self.schema.read(rows), self.end
        if hasattr(end, "items"):  # a partition need not hold any of the units that it names
            units = set(panel.units)
            end = {unit: how for unit, how in dict(end).items() if unit in units}  # type: ignore[arg-type]
        return self.read(panel, end)

    def _lacks_sensors(self, table: Table) -> bool:
        roles = {"unit_col": self.schema.unit_col, "time_col": self.schema.time_col}
        roles |= self.schema.reserved
        taken = {name: table.locate(key, name) for name, key in roles.items() if key is not None}
        if not set(range(table.n_columns)) <= set(taken.values()):
            return False
        if taken["state_col"] >= table.n_columns:
            raise ValueError(
                f"With no sensors, state_col={roles['state_col']!r} must be a column and not an "
                "index level. Move it with reset_index."
            )
        return True


class TrainingData(Protocol):
    reader: TrainingReader
    totals: TrainingTotals

    def start(self, starter: Starter, attempt: int, rng: np.random.Generator) -> Parameters: ...

    def expectation(self, start: Parameters) -> Callable[[Parameters], Statistics]: ...


class LocalData:
    def __init__(self, X: TableLike, reader: TrainingReader, run: Mapper) -> None:
        self._histories, self._run = reader.read(reader.learn(X), reader.end), run
        self.reader, self.totals = reader, self._histories.totals()

    def start(self, starter: Starter, attempt: int, rng: np.random.Generator) -> Parameters:
        return starter(self._histories, self.totals, attempt, rng)

    def expectation(self, start: Parameters) -> Expectation:
        return Expectation(self._histories, start.emission, self._run)


class ClusterData:
    def __init__(self, X: TableLike, reader: TrainingReader) -> None:
        self._parts = parts = Partitions(X, reader.schema.unit_col)
        self.reader: TrainingReader = parts.on_sample(partial(_learn, reader))
        if coding := self.reader.schema.coding:
            for feature in coding.all:
                if feature.labels_are_learned:
                    feature.adopt(parts.labels(feature.position))
            self.reader.emission.bind(coding)  # it came back with a copy of the features
        self._histories = parts.keep(parts.map(self.reader.read_partition))
        by_partition = parts.compute(parts.map(HiddenHistories.totals, self._histories))
        self._n_not_alive = [each.n_not_alive for each in by_partition]
        self.totals: TrainingTotals = reduce(add, by_partition)

    def start(self, starter: Starter, attempt: int, rng: np.random.Generator) -> Parameters:
        work = partial(_start, self.reader, starter, self.totals, attempt, rng)
        model, advanced = self._parts.on_sample(work, self._n_not_alive)
        rng.bit_generator.state = advanced.bit_generator.state
        return model

    def expectation(self, start: Parameters) -> Callable[[Parameters], Statistics]:
        # EM changes the emission in place, while a lost partition may be prepared again later.
        prepare = partial(Expectation, emission=deepcopy(start.emission), run=serial_map)
        prepared = self._parts.keep(self._parts.map(prepare, self._histories))
        return lambda model: self._parts.total(self._parts.map(partial(_expect, model), prepared))


def _learn(reader: TrainingReader, rows: TableLike) -> TrainingReader:
    reader.learn(rows)
    return reader


def _start(
    reader: TrainingReader,
    starter: Starter,
    totals: TrainingTotals,
    attempt: int,
    rng: np.random.Generator,
    rows: TableLike,
) -> tuple[Parameters, np.random.Generator]:
    rng = deepcopy(rng)  # a task that is run twice must give the same result
    return starter(reader.read_partition(rows), totals, attempt, rng), rng


def _expect(model: Parameters, expectation: Expectation) -> Statistics:
    return expectation(model)
