"""Two class labels, one of which is the event."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from skrel._core.typing import Array, Bools, Ints
from skrel._core.warning import warn
from skrel._panel import Panel, Table


def read_labels(y: ArrayLike | None, panel: Panel) -> Array:
    """The labels of the sorted rows."""
    if y is None:
        raise ValueError("The hazard model requires y to be passed, but the target y is None.")
    try:
        labels = column_or_1d(y, warn=True)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"y must have one label for each row: {error}") from None
    if len(labels) != len(panel.order):
        raise ValueError(
            f"y has {len(labels)} values, but X has {len(panel.order)} rows; give one for each row."
        )
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        row = np.isfinite(labels).argmin()
        value = "NaN" if np.isnan(labels[row]) else "infinity"
        raise ValueError(f"y is {value} at row {row}. Say whether the row ends in the event.")
    if labels.dtype == object:
        codes, _ = Table(labels[:, None]).categories(0)
        if (codes < 0).any():
            raise ValueError(f"y is missing at row {codes.argmin()}. Fill it in or drop the row.")
    kind = getattr(getattr(y, "dtype", None), "kind", "")
    if kind in ("b", "i", "u") and labels.dtype.kind == "f":
        labels = labels.astype(bool if kind == "b" else np.int64)  # nullable types come as floats
    return labels[panel.order]


@dataclass
class LabelCounts:
    """The labels of some whole units."""

    classes: Array
    #: For each class, the rows that have it and that their unit outlives.
    n_outlived: Ints

    @classmethod
    def of(cls, labels: Array, panel: Panel) -> "LabelCounts":
        if labels.dtype.kind not in "biu":
            try:
                check_classification_targets(labels)
            except (TypeError, ValueError) as error:
                raise ValueError(f"y must hold two class labels. {error}") from None
        classes = _at_most_two(np.unique(labels))
        is_text = classes.dtype.kind not in "biuf"
        outlived = labels[:0]
        if is_text and panel.units[0] is not None:
            outlived = np.delete(labels, panel.last_rows)
        return cls(classes, np.array([(outlived == label).sum() for label in classes]))


def learn_classes(
    counts: Sequence[LabelCounts], pos_label: Any, *, has_times: bool
) -> tuple[Array, int]:
    """The two sorted labels, and the position of the event among them."""
    found = np.concatenate([each.classes for each in counts])
    classes = _at_most_two(np.unique(found))
    if len(classes) < 2:
        raise ValueError(
            f"y holds one class only, {classes.tolist()[0]!r}: there are no events, or nothing "
            "else. A hazard needs rows with the event and rows without."
        )
    if pos_label is not None:
        if pos_label not in classes.tolist():
            raise ValueError(f"pos_label={pos_label!r} is not one of {classes.tolist()}.")
        return classes, classes.tolist().index(pos_label)
    if classes.dtype.kind in "biuf":
        return classes, 1
    # The alphabet says nothing about "failed" and "ok", but events tend to end histories.
    n_outlived = np.concatenate([each.n_outlived for each in counts])
    if has_times and not n_outlived.any():
        warn(
            f"Nothing in X says which of the labels {classes.tolist()} is the event, so it is "
            f"taken to be {classes.tolist()[1]!r}. Set pos_label."
        )
    return classes, int(2 * n_outlived[found == classes[1]].sum() <= n_outlived.sum())


def find_events(labels: Array, classes: Array, event: int) -> Bools:
    failed = labels == classes[event]
    unknown = ~failed & (labels != classes[1 - event])
    if unknown.any():
        raise ValueError(
            f"y holds the label {labels[unknown].tolist()[0]!r}, but the model was fitted on "
            f"{classes.tolist()}."
        )
    return failed


def _at_most_two(classes: Array) -> Array:
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes: give one "
            "label to rows that end in the event and another to the rest."
        )
    return classes
