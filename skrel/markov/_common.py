"""The steps that both estimators of observed chains take."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_integer, check_sample_weight
from skrel._core.typing import Floats, TableLike
from skrel._panel import Partitions, Table, is_partitioned
from skrel.markov._records.counts import MAX_STEPS
from skrel.markov._records.rows import StateRows, read_rows
from skrel.markov._records.schema import RecordSchema
from skrel.markov._records.states import check_labels

NO_TRAINING_DATA = "A model given by its parameters has no training data; pass X."


@dataclass
class Evidence:
    """All that a fit needs of some whole units. That of different units adds with ``+``."""

    counts: Any
    #: Where counts do not suffice: each table's labels, with its spells or visits.
    histories: list[tuple[list[Hashable], Any]] = field(default_factory=list)
    #: The sum of the covariates on each unit's first row.
    covariate_sums: Floats | float = 0.0

    def __add__(self, other: Self) -> Self:
        sums = self.covariate_sums + other.covariate_sums
        return type(self)(self.counts + other.counts, self.histories + other.histories, sums)


def gather_evidence(
    X: TableLike, schema: RecordSchema, states: Any, gather: Callable[[StateRows], Evidence]
) -> tuple[Evidence, RecordSchema]:
    """Learns the schema and reads a table, or each partition of a Dask frame on its worker."""
    declared = None if states is None else check_labels(states, "states")
    if not is_partitioned(X):
        return gather(read_rows(schema, schema.learn(X), declared, purpose="fit")), schema
    parts = Partitions(X, schema.unit_col)
    learned = parts.on_sample(lambda rows: (schema.learn(rows), schema)[1])
    if (covariates := learned.covariates) is not None:
        header = Table(X.head(0, npartitions=1), allow_empty=True)
        for index, key in enumerate(covariates.keys):
            if covariates.labels[index] is not None:
                covariates.set_labels(index, parts.labels(header.locate(key, "covariate_cols")))

    def of_part(rows: TableLike) -> Evidence:
        return gather(read_rows(learned, learned.read(rows), declared, purpose="fit"))

    return parts.total(parts.map(of_part)), learned


def mean_score(scores: Floats, sample_weight: ArrayLike | None) -> float:
    weights = check_sample_weight(sample_weight, len(scores))
    if weights is None:
        return float(scores.mean())
    return float(np.average(scores[weights > 0], weights=weights[weights > 0]))


def n_observations(rows: StateRows) -> int:
    """The sample size of the BIC: time steps, or visits."""
    return len(rows.codes) if rows.kind == "inspection" else int(rows.spans.sum())


def check_simulation_size(n_units: int, n_steps: int) -> tuple[int, int]:
    n_units = check_integer(n_units, "n_units", 1, MAX_STEPS)
    return n_units, check_integer(n_steps, "n_steps", 1, MAX_STEPS // n_units)
