"""What became of a unit after each of its rows, whether or not it was seen to fail."""

from typing import Any

import numpy as np

from skrel._core.typing import Bools, Floats, TableLike
from skrel._panel._interfaces import schema_of
from skrel._panel._labels import checked_life
from skrel._panel._panel import Panel


def follow_up(model: Any, X: TableLike, y: Any) -> tuple[Floats, Bools]:
    """For each row, the time to failure or to the end of watching, and which of the two it is.

    ``y`` is as in the fitted model's ``fit``. One whose ``y`` is not the remaining life answers
    for itself, through ``__skrel_outcomes__(X, y)``.
    """
    if hasattr(model, "__skrel_outcomes__"):
        return model.__skrel_outcomes__(X, y)
    return follow_up_of_lives(model, schema_of(model).read_histories(X), y)


def follow_up_of_lives(model: Any, panel: Panel, y: Any) -> tuple[Floats, Bools]:
    """The same from remaining lives. The model, which may be unfitted, only names ``event_col``."""
    watched, life = checked_life(panel, None), checked_life(panel, y)
    if y is None and (event_col := getattr(model, "event_col", None)) is not None:
        events = panel.table.flags(panel.table.locate(event_col, "event_col"))
        failed = panel.restore(np.repeat(events[panel.order[panel.last_rows]], panel.lengths))
        return watched, failed
    # A unit's latest label dates its failure for all its rows: early ones may be capped or absent.
    beyond = (life - watched)[panel.order]
    labelled = np.where(np.isnan(beyond), -1, np.arange(len(beyond)))
    latest = np.repeat(np.maximum.reduceat(labelled, panel.offsets[:-1]), panel.lengths)
    failed, implied = panel.restore(latest >= 0), watched + panel.restore(beyond[latest])
    time = np.where(np.isclose(life, implied), life, implied.clip(0))
    return np.where(failed, time, watched), failed
