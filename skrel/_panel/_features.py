"""The feature columns of a table, as an estimator's parts see them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Floats
from skrel._panel._frames import Table, as_keys
from skrel._panel._spelling import warn_of_lookalikes

MAX_LABELS = 100_000


@saved_as("panel.feature")
@dataclass
class Feature:
    name: Hashable
    #: In the training table, ids included.
    position: int
    holds_labels: bool = False
    #: A label is read as its index here, and an unknown one as the length of this list.
    labels: list[Hashable] | None = None
    labels_are_learned: bool = False

    def hold_labels(self, labels: Sequence[Hashable] | None = None) -> None:
        """Marks the column as categorical, with these labels or by default those it holds."""
        self.holds_labels = True
        if labels is not None:
            self.labels = as_keys(labels)
            if len(set(self.labels)) < len(self.labels):
                raise ValueError(f"categories must be distinct; got {labels!r}.")

    def learn(self, table: Table) -> None:
        if self.holds_labels and self.labels is None:
            self.adopt(table.categories(self.position)[1].tolist())

    def adopt(self, labels: list[Hashable]) -> None:
        if len(labels) > MAX_LABELS:
            raise ValueError(
                f"Column {self.name!r} has over {MAX_LABELS:,} distinct labels. Bin it, or give "
                "it a continuous emission."
            )
        self.labels, self.labels_are_learned = labels, True

    def encode(self, table: Table, position: int) -> Floats:
        codes, found = table.categories(position)
        index = {label: code for code, label in enumerate(self.labels or [])}
        if unknown := [label for label in found if label not in index]:
            warn_of_lookalikes(unknown, self.name, known=index)
        return np.array([*(index.get(label, len(index)) for label in found), np.nan])[codes]

    def decode(self, column: Floats) -> Array:
        if self.labels is None:
            return column
        labels = np.fromiter([*self.labels, None], object, len(self.labels) + 1)
        return labels[np.nan_to_num(column, nan=-1).astype(np.intp)]


@saved_as("panel.features")
@dataclass
class Features:
    all: list[Feature]

    @classmethod
    def unnamed(cls, count: int) -> "Features":
        return cls([Feature(position, position) for position in range(count)])

    def locate(self, keys: Any, parameter: str) -> list[int]:
        """The indices among the features of columns given by name or by position in ``X``."""
        known: dict[Hashable, int] = {feature.position: i for i, feature in enumerate(self.all)}
        known |= {feature.name: i for i, feature in enumerate(self.all)}
        listed = as_keys(keys)
        if not listed or len(set(listed)) < len(listed) or not set(listed) <= set(known):
            names = [feature.name for feature in self.all]
            raise ValueError(
                f"{parameter} must be one or more of the features {names}; got {keys!r}."
            )
        return [known[key] for key in listed]

    def read(self, table: Table, positions: list[int]) -> Floats:
        numeric = [i for i, feature in enumerate(self.all) if not feature.holds_labels]
        if len(numeric) == len(positions):
            return table.numbers(positions)
        values = np.empty((table.n_rows, len(positions)))
        values[:, numeric] = table.numbers([positions[i] for i in numeric])
        for i, feature in enumerate(self.all):
            if feature.holds_labels:
                values[:, i] = feature.encode(table, positions[i])
        return values

    def decode(self, values: Floats) -> list[Array]:
        return [feature.decode(column) for feature, column in zip(self.all, values.T, strict=True)]
