"""The levels at which a unit counts as failed."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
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

#: Without ``y``, a history that ends within this many rows' progress of a threshold ended in
#: failure: tests often stop just short of it, or leave out the reading that passed it.
ROWS_SHORT = 2.5
#: A reading proves failure once it is past the threshold by this many noise deviations.
CLEARLY_PAST = 3.0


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
    #: A standardised reading times the slope, plus the intercept, is in the column's own units.
    slopes: Floats = field(default_factory=lambda: np.empty(0))
    intercepts: Floats = field(default_factory=lambda: np.empty(0))
    margins: Floats = field(default_factory=lambda: np.empty(0))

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

    def scaled_like(self, raw: Floats, trusted: Floats, noise: Floats) -> "Thresholds":
        """Where settings move a reading, a unit fails under those that push it furthest."""
        slopes, intercepts, are_final = [], [], True
        for sensor, sign in zip(self.sensors, self.signs, strict=True):
            seen = ~np.isnan(trusted[:, sensor])
            own, scaled = raw[seen, sensor], trusted[seen, sensor]
            slopes.append(np.polyfit(scaled, own, 1)[0] if np.ptp(scaled) else 1.0)
            by_settings = own - slopes[-1] * scaled
            intercepts.append(np.quantile(by_settings, 0.5 + 0.45 * sign))
            are_final &= abs(intercepts[-1] - np.median(by_settings)) <= slopes[-1] * noise[sensor]
        margins = CLEARLY_PAST * noise[self.sensors] * np.abs(slopes)
        return replace(
            self,
            slopes=np.array(slopes),
            intercepts=np.array(intercepts),
            margins=margins,
            are_final=bool(are_final),
        )

    def in_own_units(self, trusted: Floats) -> Floats:
        return trusted[:, self.sensors] * self.slopes + self.intercepts

    def passed(self, levels: Floats) -> Bools:
        return ((levels - self.levels) * self.signs >= self.margins).any(axis=1)

    def label(self, histories: Histories, lives: Lives, has_labels: bool) -> Lives:
        """A unit that ``y`` says nothing of failed where it first passed a level to stay."""
        progress = self._progress(histories.levels)
        past, last = progress >= 1, histories.last_rows
        confirmed = past & np.roll(past, -1)
        confirmed[last] = past[last]
        age, failed = lives.age.copy(), lives.failed.copy()
        if not has_labels:
            # Swings of the settings are no pace, once they are known.
            steady = (
                self._progress(self.in_own_units(histories.values))
                if self.slopes.size
                else progress
            )
            latest = last_marked(~np.isnan(progress), -1)[last]
            earlier = np.maximum(latest - 3, histories.offsets[:-1])
            pace = np.fmax((steady[latest] - steady[earlier]) / np.maximum(latest - earlier, 1), 0)
            failed = (progress[latest] + ROWS_SHORT * pace >= 0.99) & (
                latest >= histories.offsets[:-1]
            )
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
        outlived = (
            self.passed(histories.levels)
            & histories.by_row(lives.failed)
            & (histories.by_row(lives.age) - histories.ages > 2)
        )
        n_units = np.count_nonzero(np.add.reduceat(early, histories.offsets[:-1]))
        if n_units > 0.2 * lives.failed.sum():
            warn(
                f"{n_units} unit(s) pass the threshold of {', '.join(map(repr, self.names))} well "
                "before y says that they fail, so y is believed. Check the level and its unit."
            )
        return replace(self, are_final=self.are_final and not outlived.any())

    def _progress(self, levels: Floats) -> Floats:
        return np.fmax.reduce((levels - self.starts) / (self.levels - self.starts), axis=1)
