"""How each unit's history ends, which is a mask on the failure state's density."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from skrel._core.checks import check_option
from skrel._core.typing import Array, ColumnKey, Floats, Ints
from skrel._panel import Panel

ENDINGS = ("open", "alive", "failed")
OPEN, ALIVE, FAILED = range(3)

End: TypeAlias = str | Mapping[Any, str] | None


def endings_of(units: Array, end: End, default: Ints | int, failure: int | None) -> Ints:
    """A code for each unit: from ``end`` where it says, else the default."""
    codes = np.broadcast_to(default, len(units)).astype(np.intp)
    if isinstance(end, str):
        codes[:] = ending_code(end, "end")
    elif end is not None:
        if not hasattr(end, "items"):
            raise ValueError(f"end must be a string or a mapping from unit to string; got {end!r}.")
        known = {unit: ending_code(how, f"end[{unit!r}]") for unit, how in end.items()}
        if known and not any(unit in known for unit in units):
            warnings.warn(
                f"end names none of the units in X: its keys look like {next(iter(known))!r} and "
                f"the ids like {units[0]!r}.",
                UserWarning,
                stacklevel=4,
            )
        codes[:] = [known.get(unit, code) for unit, code in zip(units, codes, strict=True)]
    if failure is None and (codes == FAILED).any():
        raise ValueError(
            "A unit is marked as failed, but the model has no failure state. Use "
            "topology='left_to_right' or a mask with an absorbing state, or end it as 'open'."
        )
    return codes


def ending_code(end: Any, name: str) -> int:
    return ENDINGS.index(check_option(end, name, ENDINGS))


def endings_from_events(panel: Panel, event_col: ColumnKey) -> Ints:
    events = panel.table.flags(panel.table.locate(event_col, "event_col"))[panel.order]
    failed = events[panel.last_rows]
    events[panel.last_rows] = False
    if events.any():
        raise ValueError(
            f"event_col={event_col!r} marks a failure of {panel.describe(int(events.argmax()))}, "
            "which is not its last row. Drop the later rows, or give them a new unit id."
        )
    return np.where(failed, FAILED, ALIVE)


def mask_endings(log_density: Floats, offsets: Ints, endings: Ints, failure: int | None) -> None:
    if failure is None:
        return
    last = offsets[1:][endings == FAILED] - 1
    at_failure = log_density[last, failure]
    log_density[np.repeat(endings != OPEN, np.diff(offsets)), failure] = -np.inf
    log_density[last] = -np.inf
    log_density[last, failure] = at_failure
