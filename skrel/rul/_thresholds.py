"""The levels at which a unit counts as failed."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.checks import check_number
from skrel._core.persistence import saved_as
from skrel._core.scaling import last_marked
from skrel._core.typing import Bools, Floats, Ints
from skrel._core.warning import warn
from skrel._panel import Panel
from skrel.rul._histories import Histories
from skrel.rul._labels import Lives

#: Without ``y``, a history that ends this share of the way to a threshold ended in failure:
#: tests often stop just short of it, or leave out the reading that passed it.
NEARLY_THERE = 0.9


@saved_as("rul.thresholds")
@dataclass
class Thresholds:
    names: list[Hashable]
    #: By their place among the reader's sensors.
    sensors: Ints
    levels: Floats
    #: 1 where the reading rises to its level, and -1 where it falls to it.
    signs: Floats
    starts: Floats
    #: Whether the labels bear out that a reading past its level leaves no life.
    are_final: bool = True

    @classmethod
    def of(cls, threshold: Any, panel: Panel, sensor_names: list[Hashable]) -> "Thresholds":
        """They do not yet know from which side units come."""
        if not isinstance(threshold, Mapping | None):
            raise ValueError(
                "threshold must map a column to the level at which a unit fails, such as "
                f"{{'capacity': 0.88}}; got {threshold!r}."
            )
        given = dict(threshold or {})
        names = [panel.table.name(panel.table.locate(key, "threshold")) for key in given]
        for name in names:
            if name not in sensor_names:
                raise ValueError(
                    f"threshold names column {name!r}, which is not a sensor whose readings vary. "
                    "Name one that moves toward its level as a unit wears."
                )
        levels = np.array([check_number(v, f"threshold[{k!r}]") for k, v in given.items()])
        sensors = np.array([sensor_names.index(name) for name in names], dtype=np.intp)
        return cls(names, sensors, levels, np.ones(len(names)), levels)

    def approached_by(self, histories: Histories) -> "Thresholds":
        units = histories.by_row(np.arange(histories.n_units))
        starts = []
        for column in histories.levels.T:
            seen = ~np.isnan(column)
            starts.append(np.median(column[seen][np.unique(units[seen], return_index=True)[1]]))
        for name in np.array(self.names, dtype=object)[np.equal(starts, self.levels)]:
            raise ValueError(
                f"Units start at the threshold of column {name!r}. Give the level of failure."
            )
        return replace(self, signs=np.sign(self.levels - starts), starts=np.array(starts))

    def passed(self, levels: Floats) -> Bools:
        return ((levels - self.levels) * self.signs >= 0).any(axis=1)

    def label(self, histories: Histories, lives: Lives, has_labels: bool) -> Lives:
        """A unit that ``y`` says nothing of failed where it first passed a level to stay."""
        progress = np.fmax.reduce((histories.levels - self.starts) / (self.levels - self.starts), 1)
        past, last = progress >= 1, histories.last_rows
        confirmed = past & np.roll(past, -1)
        confirmed[last] = past[last]
        age, failed = lives.age.copy(), lives.failed.copy()
        if not has_labels:
            latest = last_marked(~np.isnan(progress), -1)[last]
            failed = (progress[latest] >= NEARLY_THERE) & (latest >= histories.offsets[:-1])
        rows = np.flatnonzero(confirmed)
        units, first = np.unique(histories.offsets.searchsorted(rows, "right") - 1, True)
        for unit, row in zip(units, rows[first], strict=True):
            if not (has_labels and lives.failed[unit]):
                before = progress[row - 1] if row > histories.offsets[unit] else np.nan
                overshoot = (progress[row] - 1) / (progress[row] - before) if before < 1 else 0
                age[unit] = histories.ages[row] - overshoot * histories.gaps[row]
                failed[unit] = True
        return replace(lives, age=age, failed=failed)

    def compared_with(self, histories: Histories, lives: Lives) -> "Thresholds":
        share_left = 1 - histories.ages / histories.by_row(np.maximum(lives.age, 1))
        early = self.passed(histories.levels) & histories.by_row(lives.failed) & (share_left > 0.2)
        n_units = np.count_nonzero(np.add.reduceat(early, histories.offsets[:-1]))
        if n_units > 0.2 * lives.failed.sum():
            warn(
                f"{n_units} unit(s) pass the threshold of {', '.join(map(repr, self.names))} well "
                "before y says that they fail, so y is believed. Check the level and its unit."
            )
        return replace(self, are_final=not n_units)
