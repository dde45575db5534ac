"""From a table to numbers on one scale: sensors less the effect of the settings, and facts."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.by_unit import is_fixed_by_unit
from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, ColumnKey, Floats, Ints
from skrel._panel import Feature, Panel, Schema, as_keys
from skrel.preprocessing import RegimeScaler

#: A text fact gets a column for each of its commonest labels; rarer ones cannot teach much.
MAX_LABELS = 20
#: Far beyond any real reading on the common scale, and small enough to square in float32.
LARGEST = 1e15


@dataclass
class Readings:
    """A panel's sorted rows."""

    raw: Floats
    scaled: Floats
    facts: Floats
    #: By row and fact, whether its value is unlike any in training.
    unseen: Bools
    gaps: Floats
    #: By unit.
    midlife: Bools

    def take(self, rows: slice, units: slice) -> "Readings":
        by_row = self.raw[rows], self.scaled[rows], self.facts[rows], self.unseen[rows]
        return Readings(*by_row, self.gaps[rows], self.midlife[units])


@saved_as("rul.fact")
@dataclass
class Fact:
    """A column of ``regime_cols`` or ``static_cols``."""

    key: ColumnKey
    parameter: str
    name: Hashable
    #: From the commonest on; empty for numbers.
    labels: list[Hashable]
    fixed_by_unit: bool = True
    lowest: float = -np.inf
    highest: float = np.inf
    #: Whether it is fixed for a unit and every training unit had it.
    required: bool = False

    @classmethod
    def of(cls, panel: Panel, key: ColumnKey, parameter: str) -> "Fact":
        position, labels = panel.table.locate(key, parameter), []
        if panel.table.holds_text(position):
            codes, found = panel.table.categories(position)
            labels = found[np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")].tolist()
        fact = cls(key, parameter, panel.table.name(position), labels)
        column = fact._column(panel)
        seen, units = ~np.isnan(column), np.arange(len(panel.units)).repeat(panel.lengths)
        if not seen.any():
            raise ValueError(f"Column {fact.name!r} of {parameter} is empty; drop it.")
        changes = np.flatnonzero((np.diff(column[seen]) != 0) & (np.diff(units[seen]) == 0))
        if changes.size and parameter == "static_cols":
            raise ValueError(
                f"Column {fact.name!r} of static_cols changes within "
                f"{panel.describe(np.flatnonzero(seen)[changes[0] + 1])}. Name it in regime_cols "
                "if it is a setting, or leave it out of both if it is a sensor."
            )
        fact.fixed_by_unit = not changes.size or is_fixed_by_unit(column[seen], units[seen])
        fact.required = fact.fixed_by_unit and len(np.unique(units[seen])) == len(panel.units)
        low, high = column[seen].min(), column[seen].max()
        margin = 0.0 if labels else high - low + 1e-6 * abs(high)
        fact.lowest, fact.highest = float(low - margin), float(high + margin)
        return fact

    @property
    def width(self) -> int:
        return min(len(self.labels), MAX_LABELS) or 1

    def read(self, panel: Panel) -> tuple[Floats, Bools]:
        """Its columns, NaN where it is missing or a new label, and where it is unseen."""
        column = self._column(panel)
        unseen = (column < self.lowest) | (column > self.highest)
        if not self.labels:
            return column[:, None], unseen
        unknown = unseen | np.isnan(column)
        return np.where(unknown[:, None], np.nan, column[:, None] == np.arange(self.width)), unseen

    def _column(self, panel: Panel) -> Floats:
        position = panel.table.locate(self.key, self.parameter)
        if not self.labels:
            return panel.table.numbers([position])[panel.order, 0]
        return Feature(position, position, labels=self.labels).encode(panel.table, position)[
            panel.order
        ]


@saved_as("rul.reader")
@dataclass
class Reader:
    #: The sensors that varied in training, by their place among the table's features.
    sensors: Ints
    sensor_names: list[Hashable]
    facts: list[Fact]
    #: Only if a setting moves within units. A fixed one leaves readings in their own units,
    #: in which units of all settings often fail at the same level.
    scaler: RegimeScaler | None
    midlife_col: ColumnKey
    #: The usual number of steps between two rows.
    tick: float
    #: Of the sensors and then the facts.
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, panel: Panel, schema: Schema, scaler: RegimeScaler | None) -> "Reader":
        facts = [
            Fact.of(panel, key, parameter)
            for parameter in ("regime_cols", "static_cols")
            for key in as_keys(schema.reserved[parameter])
        ]
        moving = scaler if not all(fact.fixed_by_unit for fact in facts) else None
        scaled = panel.values if moving is None else moving.__skrel_scale__(panel)
        sensors = np.flatnonzero(
            (_range(panel.values) > 0) & (_range(scaled) > 1e-9 * bool(moving))
        )
        if not sensors.size:  # one that never varies still lets the hidden model count the age
            sensors = np.flatnonzero(~np.isnan(scaled).all(axis=0))[:1]
        names = [panel.table.name((schema.features or [])[i]) for i in sensors]
        gaps = np.delete(panel.gaps(), panel.offsets[:-1])
        # Where rows come in bursts, the median would make a life a vast number of ticks.
        tick = float(max(np.median(gaps), gaps.mean() / 4)) if gaps.size else 1.0
        columns = np.hstack([scaled[:, sensors], *(fact.read(panel)[0] for fact in facts)])
        centre, spread = np.array([_scale(column) for column in columns.T]).reshape(-1, 2).T.copy()
        return cls(
            sensors, names, facts, moving, schema.reserved["midlife_col"], tick, centre, spread
        )

    @property
    def moving_facts(self) -> Bools:
        moves = np.array([not fact.fixed_by_unit for fact in self.facts], dtype=bool)
        return moves.repeat([fact.width for fact in self.facts])

    def absent(self, facts: Floats) -> Bools:
        """By row and fact, whether one that every training unit had is missing."""
        first = np.cumsum([0, *(fact.width for fact in self.facts[:-1])])
        return np.isnan(facts[:, first]) & np.array([fact.required for fact in self.facts])

    def read(self, panel: Panel, previous: Floats | None = None, started: Any = False) -> Readings:
        """``started`` says by unit whether it has had rows before these."""
        gaps, n_sensors = panel.gaps(previous) / self.tick, len(self.sensors)
        gaps[panel.offsets[:-1]] *= started
        raw = scaled = panel.values.take(self.sensors, axis=1)
        if self.scaler is not None:
            scaled = self.scaler.__skrel_scale__(panel).take(self.sensors, axis=1)
        facts, unseen = self._read_facts(panel)
        midlife = np.zeros(len(panel.units), dtype=bool)
        if self.midlife_col is not None:
            midlife = panel.first_flags(self.midlife_col, "midlife_col")
        scaled = self._standardise(scaled, slice(n_sensors))
        facts = self._standardise(facts, slice(n_sensors, None))
        return Readings(raw, scaled, facts, unseen, gaps, midlife)

    def _read_facts(self, panel: Panel) -> tuple[Floats, Bools]:
        n_rows = len(panel.order)
        if not self.facts:
            return np.empty((n_rows, 0)), np.empty((n_rows, 0), dtype=bool)
        if any(fact.labels for fact in self.facts):
            columns, unseen = zip(*(fact.read(panel) for fact in self.facts), strict=True)
            return np.hstack(columns), np.column_stack(unseen)
        positions = [panel.table.locate(fact.key, fact.parameter) for fact in self.facts]
        numbers = panel.table.numbers(positions).take(panel.order, axis=0)
        lowest, highest = np.array([(fact.lowest, fact.highest) for fact in self.facts]).T
        return numbers, (numbers < lowest) | (numbers > highest)

    def _standardise(self, values: Floats, columns: slice) -> Floats:
        with np.errstate(over="ignore"):
            scores = (values - self.centre[columns]) / self.spread[columns]
        return np.minimum(np.maximum(scores, -LARGEST, out=scores), LARGEST, out=scores)


def _range(values: Floats) -> Floats:
    return np.fmax.reduce(values) / 2 - np.fmin.reduce(values) / 2


def _scale(column: Floats) -> tuple[float, float]:
    """The median, and a usual distance from it that neither spikes nor many ties disturb."""
    seen = column[~np.isnan(column)]
    seen = seen[:: 1 + len(seen) // 50_000] / 4
    centre = float(np.median(seen)) if seen.size else 0.0
    distances = np.abs(seen[seen != centre] - centre)
    return 4 * centre, min(4 * float(np.quantile(distances, 0.7)), 1e300) if distances.size else 1.0
