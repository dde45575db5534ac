"""The status of each row, and the warning that sums them up."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from skrel._core.reading_warning import ReadingWarning
from skrel._core.typing import Array, Bools, Ints
from skrel._core.warning import warn
from skrel._panel import Panel

MAX_LISTED = 8


class Status(IntEnum):
    """The first six are the kernel's, from the mildest on."""

    OK = 0
    MISSING = 1
    OUT_OF_RANGE = 2
    STEP = 3
    FROZEN = 4
    SENTINEL = 5
    UNSEEN_SETTING = 6
    NOT_NEW = 7
    GAP = 8


WORDS = np.array([status.name.lower().replace("_", " ") for status in Status], dtype=object)
REMEDIES = {
    Status.UNSEEN_SETTING: " For a setting unseen in training, refit with data that has it.",
    Status.NOT_NEW: " For a unit that is not new, pass its whole history, or set midlife_col.",
    Status.GAP: " If a gap is a shutdown, use running hours as the time.",
}


@dataclass
class Findings:
    """By row, the worst trouble and its column (-1 for none); and each kind's first case."""

    status: Array
    column: Ints
    #: Rows of (row, status, column).
    cases: Ints

    @classmethod
    def of(cls, cells: Array, unseen: Bools, not_new: Bools, after_gap: Bools) -> "Findings":
        """``cells`` holds a status for each sensor, and ``unseen`` a flag for each fact."""
        n_rows = len(cells)
        if not (cells.any() or unseen.any() or not_new.any() or after_gap.any()):
            return cls(np.zeros(n_rows, np.int8), np.full(n_rows, -1), np.empty((0, 3), np.intp))
        n_columns = cells.shape[1] + unseen.shape[1]
        flags = unseen * Status.UNSEEN_SETTING, not_new * Status.NOT_NEW, after_gap * Status.GAP
        cells = np.column_stack([cells, *flags]).astype(np.int8)
        severity = np.array([0, 1, 4, 5, 6, 7, 8, 3, 2], np.int8)[cells]
        worst, (rows, columns) = severity.argmax(axis=1), cells.nonzero()
        status = cells[np.arange(n_rows), worst]
        first = np.unique(columns * len(Status) + cells[rows, columns], return_index=True)[1]
        cases = np.column_stack(
            [rows, cells[rows, columns], np.where(columns < n_columns, columns, -1)]
        )
        return cls(status, np.where((worst < n_columns) & (status > 0), worst, -1), cases[first])

    @classmethod
    def join(cls, parts: list["Findings"]) -> "Findings":
        starts = np.cumsum([0, *(len(part.status) for part in parts[:-1])])
        cases = [
            part.cases + np.array([start, 0, 0]) for part, start in zip(parts, starts, strict=True)
        ]
        status, column = ([getattr(part, name) for part in parts] for name in ("status", "column"))
        return cls(np.concatenate(status), np.concatenate(column), np.vstack(cases))

    def columns(self, names: list[Hashable], rows: Ints | slice = slice(None)) -> dict[str, Array]:
        """Those of ``diagnose``."""
        labels = np.fromiter([*names, None], object, len(names) + 1)
        return {"status": WORDS[self.status[rows]], "sensor": labels[self.column[rows]]}

    def warn(self, panel: Panel, names: list[Hashable]) -> None:
        if not len(self.cases):
            return
        cases = self.cases[np.sort(np.unique(self.cases[:, 1:], axis=0, return_index=True)[1])]
        places = [*(f" in {name!r}" for name in names), ""]
        listed = [
            f"{WORDS[status]}{places[column]}, first for {panel.describe(row)}"
            for row, status, column in cases[:MAX_LISTED].tolist()
        ]
        more = f"; and {len(cases) - MAX_LISTED} more" if len(cases) > MAX_LISTED else ""
        n_units = np.count_nonzero(np.add.reduceat(self.status > 0, panel.offsets[:-1]))
        remedies = "".join(text for status, text in REMEDIES.items() if status in cases[:, 1])
        warn(
            f"{np.count_nonzero(self.status):,} row(s) of {n_units:,} unit(s) cannot be fully "
            f"trusted: {'; '.join(listed)}{more}. Life is predicted from the rest, with wider "
            f"intervals; diagnose(X) lists every row.{remedies}",
            ReadingWarning,
        )
