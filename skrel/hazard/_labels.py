"""Two class labels, one of which is the event."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from skrel._core.typing import Array, Bools
from skrel._panel import Panel, Table


def read_labels(y: ArrayLike | None, panel: Panel) -> Array:
    """The labels of the sorted rows."""
    if y is None:
        raise ValueError("The hazard model requires y to be passed, but the target y is None.")
    labels = column_or_1d(y, warn=True)
    if len(labels) != len(panel.order):
        raise ValueError(
            f"y has {len(labels)} values, but X has {len(panel.order)} rows; give one for each row."
        )
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise ValueError(
            f"y is NaN at row {np.isnan(labels).argmax()}. Fill it in or drop the row."
        )
    if labels.dtype == object:
        codes, _ = Table(labels[:, None]).categories(0)
        if (codes < 0).any():
            raise ValueError(f"y is missing at row {codes.argmin()}. Fill it in or drop the row.")
    assert_all_finite(labels, input_name="y")
    kind = getattr(getattr(y, "dtype", None), "kind", "")
    if kind in ("b", "i", "u") and labels.dtype.kind == "f":
        labels = labels.astype(bool if kind == "b" else np.int64)  # nullable types come as floats
    return labels[panel.order]


def learn_classes(labels: Array, panel: Panel, pos_label: Any) -> tuple[Array, int]:
    """The two sorted labels, and the position of the event among them."""
    if labels.dtype.kind not in "biu":
        check_classification_targets(labels)
    classes = np.unique(labels)
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes: give one "
            "label to rows that end in the event and another to the rest."
        )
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
    if panel.units[0] is None or len(panel.units) == len(labels):
        if panel.time_position is not None:
            warnings.warn(
                f"Nothing in X says which of the labels {classes.tolist()} is the event, so it is "
                f"taken to be {classes.tolist()[1]!r}. Set pos_label.",
                UserWarning,
                stacklevel=3,
            )
        return classes, 1
    # The alphabet says nothing about "failed" and "ok", but events tend to end histories.
    continuing = np.delete(labels, panel.last_rows) == classes[1]
    return classes, int(2 * continuing.sum() <= len(continuing))


def find_events(labels: Array, classes: Array, event: int) -> Bools:
    failed = labels == classes[event]
    unknown = ~failed & (labels != classes[1 - event])
    if unknown.any():
        raise ValueError(
            f"y holds the label {labels[unknown].tolist()[0]!r}, but the model was fitted on "
            f"{classes.tolist()}."
        )
    return failed
