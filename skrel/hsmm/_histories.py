"""What is known of each unit beside its readings: how its history starts and ends, and any
states found by inspection."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from skrel._core.checks import check_option
from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints
from skrel._core.warning import warn
from skrel._panel import Grid, Panel
from skrel.hsmm._structure.topology import Topology

ENDINGS = ("open", "alive", "failed")
OPEN, ALIVE, FAILED = range(3)
UNLABELLED = -1

End: TypeAlias = str | Mapping[Any, str] | None


@dataclass
class TrainingTotals:
    """What a fit must know of all training units; it adds over tables."""

    n_rows: int
    longest: int
    n_not_alive: int
    n_not_failed: int
    n_labelled: int
    n_midlife: int
    #: Units that failed at their only row, new and in mid-life.
    n_instant: int
    n_instant_midlife: int

    def __add__(self, other: "TrainingTotals") -> "TrainingTotals":
        sums = {name: count + getattr(other, name) for name, count in vars(self).items()}
        return TrainingTotals(**sums | {"longest": max(self.longest, other.longest)})


@dataclass
class HiddenHistories:
    grid: Grid
    #: By unit.
    endings: Ints
    midlife: Bools
    #: By step, the state or macro-state where it is known.
    known: Ints | None = None
    #: Whether the known states are all that there is to go by.
    has_only_states: bool = False

    def totals(self) -> TrainingTotals:
        instant = (self.endings == FAILED) & (self.grid.lengths == 1)
        labelled = False if self.known is None else self.known != UNLABELLED
        flags = (
            self.endings != ALIVE,
            self.endings != FAILED,
            labelled,
            self.midlife,
            instant & ~self.midlife,
            instant & self.midlife,
        )
        return TrainingTotals(
            len(self.grid.rows), int(self.grid.lengths.max()), *(int(np.sum(f)) for f in flags)
        )


@dataclass
class HistoryReader:
    """The estimator's parameters that say where to find all that."""

    topology: Topology
    sequence_start: str
    sequence_end: str
    midlife_col: ColumnKey
    event_col: ColumnKey
    state_col: ColumnKey
    #: With no sensors, the state column is read as the one reading.
    states_are_readings: bool = False

    @property
    def allows_midlife(self) -> bool:
        start = check_option(self.sequence_start, "sequence_start", ("new", "midlife"))
        return start == "midlife" or self.midlife_col is not None

    def for_fitting(self, panel: Panel, end: End) -> HiddenHistories:
        histories = self.for_scoring(panel, end)
        if self.state_col is not None:
            histories.known = self._known_states(panel, histories.grid)
            unread = self.states_are_readings or np.isnan(panel.values).all()
            histories.has_only_states = bool(unread and (histories.known != UNLABELLED).any())
        return histories

    def for_scoring(self, panel: Panel, end: End) -> HiddenHistories:
        self.check_states(panel)
        # A column of states shows by itself who has failed.
        unknown = self.topology.failure is None or self.states_are_readings
        default: Ints | int = OPEN if unknown else FAILED
        if check_option(self.sequence_end, "sequence_end", ("auto", *ENDINGS)) != "auto":
            default = ENDINGS.index(self.sequence_end)
        if self.event_col is not None and not isinstance(end, str):
            default = _endings_from_events(panel, self.event_col)
        return HiddenHistories(
            panel.on_grid(), self._endings(panel.units, end, default), self.midlife(panel)
        )

    def for_predicting(self, panel: Panel, end: End) -> HiddenHistories:
        self.check_states(panel)
        endings = self._endings(panel.units, end, self.ending_in_service)
        return HiddenHistories(panel.on_grid(), endings, self.midlife(panel))

    @property
    def ending_in_service(self) -> int:
        return OPEN if self.states_are_readings else ALIVE

    def check_states(self, panel: Panel) -> None:
        if self.states_are_readings:
            self._states(panel)

    def midlife(self, panel: Panel) -> Bools:
        if self.midlife_col is None:
            return np.full(len(panel.units), self.allows_midlife)
        return panel.first_flags(self.midlife_col, "midlife_col")

    def _endings(self, units: Array, end: End, default: Ints | int) -> Ints:
        codes = np.broadcast_to(default, len(units)).astype(np.intp)
        if isinstance(end, str):
            codes[:] = ENDINGS.index(check_option(end, "end", ENDINGS))
        elif end is not None:
            codes[:] = _endings_from_mapping(units, end, codes)
        if self.topology.failure is None and (codes == FAILED).any():
            raise ValueError(
                "A unit is marked as failed, but the model has no failure state. Use "
                "topology='left_to_right' or a mask with an absorbing state, or end it as 'open'."
            )
        return codes

    def _states(self, panel: Panel) -> Floats:
        states = panel.table.numbers([panel.table.locate(self.state_col, "state_col")])[:, 0]
        given, count = ~np.isnan(states), self.topology.n_emissions
        wrong = np.flatnonzero((given & ~np.isin(states, np.arange(count)))[panel.order])
        if wrong.size:
            raise ValueError(
                f"state_col={self.state_col!r} holds {states[panel.order[wrong[0]]]:g} for "
                f"{panel.describe(wrong[0])}. Give a state from 0 to {count - 1}, or NaN."
            )
        return states

    def _known_states(self, panel: Panel, grid: Grid) -> Ints:
        states = self._states(panel)
        known, given = np.full(len(grid.values), UNLABELLED), ~np.isnan(states)
        if grid.surplus is not None:
            given &= ~grid.surplus
        known[grid.rows[given]] = states[given]
        return known


def _endings_from_mapping(units: Array, end: Any, defaults: Ints) -> list[int]:
    if not hasattr(end, "items"):
        raise ValueError(f"end must be a string or a mapping from unit to string; got {end!r}.")
    given = {u: ENDINGS.index(check_option(how, f"end[{u!r}]", ENDINGS)) for u, how in end.items()}
    if given and not any(unit in given for unit in units):
        warn(
            f"end names none of the units in X: its keys look like {next(iter(given))!r} and the "
            f"ids like {units[0]!r}."
        )
    return [given.get(unit, code) for unit, code in zip(units, defaults, strict=True)]


def _endings_from_events(panel: Panel, event_col: ColumnKey) -> Ints:
    events = panel.table.flags(panel.table.locate(event_col, "event_col"))[panel.order]
    failed = events[panel.last_rows]
    events[panel.last_rows] = False
    if events.any():
        raise ValueError(
            f"event_col={event_col!r} marks a failure of {panel.describe(int(events.argmax()))}, "
            "which is not its last row. Drop the later rows, or give them a new unit id."
        )
    return np.where(failed, FAILED, ALIVE)
