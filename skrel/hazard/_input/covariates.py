"""From a table's features to the columns that get a coefficient: text becomes indicators."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.typing import Floats, TableLike
from skrel._core.warning import warn
from skrel._panel import Feature, Features, Panel, Schema, Table, as_keys

#: Much larger features overflow when squared.
MAX_FEATURE = 1e100
#: Most labels in a text column. Each takes a coefficient, and a fit is cubic in their number.
MAX_TEXT_LABELS = 100
#: With more numerals than the months of a year, a text column is a mistyped numeric one.
MAX_NUMERAL_LABELS = 12


@dataclass
class StaticChoice:
    """What ``static_cols`` names."""

    #: Indices among the table's features.
    features: set[int]
    intercept: bool

    @classmethod
    def read(cls, static_cols: Any, schema: Schema, table: Table) -> "StaticChoice":
        features, choice = schema.features or [], cls(set(), False)
        for key in as_keys(static_cols):
            if key in ("intercept", "(intercept)") and table.find(key) is None:
                choice.intercept = True
                continue
            position = table.locate(key, "static_cols")
            if position not in features:
                raise ValueError(f"static_cols must name features, but {key!r} is an id or a time.")
            choice.features.add(features.index(position))
        return choice

    def flags(self, schema: Schema) -> list[bool]:
        """For each coefficient, whether it is static."""
        return [index in self.features for index, _ in _coefficients(schema)]


def learn_with_text(schema: Schema, X: TableLike) -> Panel:
    """``schema.learn``, with the text columns read as labels."""

    def mark_text(features: Features) -> None:
        table = Table(X)
        for feature in features.all:
            if table.holds_text(feature.position):
                feature.hold_labels()

    return schema.learn(X, mark_text)


def check_text_columns(schema: Schema) -> None:
    for feature in _text_features(schema).values():
        labels = feature.labels or []
        if sum(map(_is_numeral, labels)) > MAX_NUMERAL_LABELS:
            word = next((label for label in labels if not _is_numeral(label)), labels[0])
            raise ValueError(
                f"Column {feature.name!r} holds numbers as text, with cells such as {word!r}. "
                "Convert it with pd.to_numeric, or put a letter before each if they are labels."
            )
        if len(labels) > MAX_TEXT_LABELS:
            raise ValueError(
                f"Column {feature.name!r} holds text with {len(labels):,} different labels, above "
                f"the limit of {MAX_TEXT_LABELS}. Group the rare ones, drop the column, or name it "
                "as unit_col if it is the id."
            )


def coefficient_names(schema: Schema) -> list[str]:
    """A text column has one coefficient for each label but its first, as in "make=B"."""
    names = schema.feature_names
    return [
        names[index] if label is None else f"{names[index]}={label}"
        for index, label in _coefficients(schema)
    ]


def covariates(panel: Panel, schema: Schema) -> Floats:
    """The checked columns of the sorted rows, one for each coefficient."""
    _check_values(panel, schema.feature_names)
    text = _text_features(schema)
    if not text:
        return panel.values
    blocks = [
        _indicators(panel, text[index], column) if index in text else column[:, None]
        for index, column in enumerate(panel.values.T)
    ]
    return np.ascontiguousarray(np.concatenate(blocks, axis=1))


def _text_features(schema: Schema) -> dict[int, Feature]:
    features = schema.coding.all if schema.coding else []
    return {index: feature for index, feature in enumerate(features) if feature.holds_labels}


def _coefficients(schema: Schema) -> list[tuple[int, Hashable]]:
    """The feature of each coefficient, with its label or None."""
    labels = {index: (each.labels or [])[1:] for index, each in _text_features(schema).items()}
    indices = range(len(schema.features or []))
    return [(index, label) for index in indices for label in labels.get(index, [None])]


def _indicators(panel: Panel, feature: Feature, codes: Floats) -> Floats:
    n_labels = len(feature.labels or [])
    if (codes == n_labels).any():
        warn(
            f"Column {feature.name!r} has a label that the fit did not see, for "
            f"{panel.describe(int(codes.argmax()))}. It gets the mean effect of the known labels. "
            "Correct its spelling, or fit on rows that have it."
        )
    by_code = np.vstack([np.eye(n_labels), np.full(n_labels, 1 / n_labels)])
    return by_code[:, 1:][codes.astype(np.intp)]


def _is_numeral(label: Hashable) -> bool:
    try:
        float(str(label).replace(",", "."))
    except ValueError:
        return False
    return True


def _check_values(panel: Panel, names: list[str]) -> None:
    values = panel.values
    if values.size == 0 or -MAX_FEATURE < values.min() <= values.max() < MAX_FEATURE:
        return
    row, column = np.argwhere(~(np.abs(values) < MAX_FEATURE))[0]
    value, remedy = f"{values[row, column]:g}", "Correct or rescale it."
    if np.isnan(values[row, column]):
        value, remedy = "NaN", "Fill it in, for example with SimpleImputer."
    raise ValueError(f"Column {names[column]!r} holds {value} for {panel.describe(row)}. {remedy}")
