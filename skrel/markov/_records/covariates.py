"""The columns that scale the hazards, as numbers."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skrel._core.persistence import saved_as
from skrel._core.typing import ColumnKey, Floats, TableLike
from skrel._panel import Table, as_keys

#: Most labels in a text covariate. Each costs a coefficient for every transition.
MAX_LABELS = 50


@saved_as("markov.covariates")
@dataclass
class Covariates:
    """A text column becomes a 0 or 1 for each of its labels but the first."""

    keys: list[ColumnKey]
    columns: list[Hashable]
    #: None for a numeric column.
    labels: list[list[Hashable] | None]

    @classmethod
    def learn(cls, table: Table, keys: Any) -> Self:
        positions = [table.locate(key, "covariate_cols") for key in as_keys(keys)]
        learned = cls(as_keys(keys), [table.name(i) for i in positions], [None] * len(positions))
        for index, position in enumerate(positions):
            if table.holds_text(position):
                learned.set_labels(index, table.categories(position)[1].tolist())
        return learned

    def set_labels(self, index: int, labels: list[Hashable]) -> None:
        if len(labels) > MAX_LABELS:
            raise ValueError(
                f"Covariate {self.columns[index]!r} holds {len(labels):,} different texts, such as "
                f"{labels[0]!r}; the limit is {MAX_LABELS}. Convert it to numbers, or group them."
            )
        self.labels[index] = labels

    @property
    def names(self) -> list[str]:
        names = []
        for column, labels in zip(self.columns, self.labels, strict=True):
            name = column if isinstance(column, str) else f"x{column}"
            names += [name] if labels is None else [f"{name}={label}" for label in labels[1:]]
        return names

    def read(self, table: Table) -> Floats:
        """A row for each of the table's, in its order."""
        blocks = []
        for key, column, labels in zip(self.keys, self.columns, self.labels, strict=True):
            position = table.locate(key, "covariate_cols")
            values = (
                table.numbers([position]) if labels is None else _codes(table, position, labels)
            )
            if np.isnan(values).any():
                raise ValueError(
                    f"Covariate {column!r} is missing (NaN) at row {np.isnan(values).argmax()}. "
                    "Fill it in, as with a SimpleImputer in a Pipeline, or drop the unit."
                )
            if np.abs(values).max() > 1e100:
                raise ValueError(f"Covariate {column!r} holds values beyond 1e100. Rescale it.")
            blocks.append(values if labels is None else 1.0 * (values == range(1, len(labels))))
        return np.hstack(blocks)

    def read_one(self, X: TableLike) -> Floats:
        """The covariates of one unit: a row of a table, a mapping, or their values in order."""
        if isinstance(X, Mapping | pd.Series):
            X = pd.DataFrame({key: as_keys(X[key]) for key in X.keys()})  # noqa: SIM118
        elif isinstance(X, list | tuple | np.ndarray):
            X = np.atleast_2d(np.asarray(X, dtype=object))
            if X.ndim == 2 and X.shape[1] == len(self.keys):
                X = pd.DataFrame(X, columns=self.keys)
        values = self.read(Table(X))
        if (values != values[0]).any():
            raise ValueError(
                f"X must be one row of the covariates {self.columns}, but it has {len(values):,} "
                "rows that differ. Pick one, or ask predict_survival_function about them all."
            )
        return values[0]

    def cells(self, values: Floats) -> dict[ColumnKey, Any]:
        """What each column holds for these values; of mixed labels, the commonest."""
        cells: dict[ColumnKey, Any] = {}
        for key, labels in zip(self.keys, self.labels, strict=True):
            own, values = np.split(values, [1 if labels is None else len(labels) - 1])
            cells[key] = own[0] if labels is None else labels[np.argmax([1 - own.sum(), *own])]
        return cells


def _codes(table: Table, position: int, labels: list[Hashable]) -> Floats:
    codes, found = table.categories(position)
    for label in found:
        if label not in labels:
            raise ValueError(
                f"Covariate {table.name(position)!r} has the label {label!r}, which the fit never "
                f"saw; it knows {labels[:12]}. Correct it, or fit on units that have it."
            )
    return np.array([*map(labels.index, found), np.nan])[codes, None]
