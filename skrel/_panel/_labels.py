"""What ``y`` says: the life that remains at each row."""

from typing import Any

import numpy as np

from skrel._core.checks import check_number, check_option
from skrel._core.typing import Bools, Floats, TableLike
from skrel._panel._frames import read_target
from skrel._panel._interfaces import schema_of
from skrel._panel._panel import Panel
from skrel._panel._spans import require_calendar

#: The bound for labels that are no countdown, far below where their squares overflow.
MAX_LIFE_STEPS = 1e15


def read_life(panel: Panel, y: Any) -> Floats:
    """``y`` in the unit of life and the caller's row order, unchecked. It may hold timedeltas."""

    def to_steps(microseconds: Floats) -> Floats:
        require_calendar(panel.clock, "y")
        return panel.clock.steps_after(panel.restore(panel.stamps), microseconds)

    return read_target(y, panel.table.n_rows, to_steps)


def life_at_rows(panel: Panel, y: Any) -> Floats:
    """Remaining life in the caller's row order; None means failure at each unit's last row."""
    if y is None:
        steps = np.cumsum(panel.gaps())
        left = np.repeat(steps[panel.last_rows], panel.lengths) - steps
        return panel.restore(left * panel.clock.life_per_step)
    life = read_life(panel, y)
    negative = np.flatnonzero(life[panel.order] < 0)
    if negative.size:
        raise ValueError(
            f"y is negative for {panel.describe(negative[0])}. It must be the life that remains: "
            "drop rows after failure, and use NaN for units that are still running."
        )
    endless = np.flatnonzero(life[panel.order] > MAX_LIFE_STEPS * panel.clock.life_per_step)
    if endless.size:
        raise ValueError(
            f"y is over {MAX_LIFE_STEPS:.0e} steps for {panel.describe(endless[0])}. Use NaN, not "
            "a large number, for units that are still running."
        )
    return life


def scored_rows(model: Any, X: TableLike, y: Any, rows: str = "all") -> tuple[Bools, Floats]:
    """The rows that a score of a fitted model counts, and their life under its cap."""
    panel = schema_of(model).read(X)
    life = life_at_rows(panel, y)
    if y is None and (event_col := getattr(model, "event_col", None)) is not None:
        events = panel.table.flags(panel.table.locate(event_col, "event_col"))
        life[panel.order[np.repeat(~events[panel.order[panel.last_rows]], panel.lengths)]] = np.nan
    counted = ~np.isnan(life)
    if check_option(rows, "rows", ("all", "last")) == "last":
        counted &= np.isin(np.arange(len(life)), panel.order[panel.last_rows])
    if not counted.any():
        raise ValueError("y is NaN on every row to be scored, so there is nothing to compare with.")
    return counted, np.minimum(life[counted], getattr(model, "max_rul_", np.inf))


def check_cap(max_rul: float | None) -> float:
    return np.inf if max_rul is None else check_number(max_rul, "max_rul", 0, strict=True)
