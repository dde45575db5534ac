"""Turns rows of steps, episodes or changes into episodes, and into the age at each row."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._panel import Panel
from skrel.durations import MAX_DURATION
from skrel.markov._layout import RecordSchema
from skrel.markov._sequence_kernel import merge_rows
from skrel.markov._states import MAX_STATES, describe

#: Why a row or an episode does not follow on from the one before.
NEW_UNIT, AFTER_GAP = 1, 2
#: A unit's memory in a stream. ``_ORIGIN`` is its first stamp, ``_ELAPSED`` the steps since.
_STATE, _AGE, _ELAPSED, _ORIGIN = 0, 1, 2, slice(3, 5)
BLANK_MEMORY = (-1.0, 0.0, 0.0, np.nan, np.nan)


@dataclass
class Episodes:
    """Unbroken stays, in order of unit and time."""

    labels: list[Hashable]
    states: Ints
    durations: Ints
    #: NEW_UNIT, AFTER_GAP or 0.
    opens: Array
    #: The episode of each sorted row.
    of_row: Ints


@dataclass
class Rows:
    """The sorted rows of a record, in whole steps."""

    panel: Panel
    kind: str
    labels: list[Hashable]
    codes: Ints
    #: Steps since the row before; for an episode, its own steps.
    advance: Ints
    opens: Array
    #: The advance before binning, or None if nothing was binned.
    exact: Floats | None

    @property
    def spans(self) -> Ints:
        """The steps that each row fills. Of several rows in one step, the last fills it."""
        spans = self.advance.copy() if self.kind == "episode" else np.roll(self.advance, -1)
        if self.kind == "step":
            return np.minimum(spans, 1)
        last = self.panel.last_rows
        spans[last] = np.maximum(spans[last], 1) if self.kind == "episode" else 1
        return spans

    def episodes(self) -> Episodes:
        spans = self.spans
        episodes = Episodes(self.labels, *merge_rows(self.codes, spans, self.opens))
        if episodes.durations.max() > MAX_DURATION:
            row = int(np.argmax(episodes.of_row == episodes.durations.argmax()))
            raise _too_long(self.panel, row, episodes.durations.max())
        if self.exact is not None:
            self._warn_of_short_episodes(spans, self.exact)
        return episodes

    def ages(self, memory: Floats | None = None) -> Ints:
        """Steps spent in the present state, the present one included. Updates ``memory``."""
        first, last = self.panel.offsets[:-1], self.panel.last_rows
        starts = self._run_starts()
        steps = self.advance.copy()
        if self.kind != "episode":
            steps[starts] = 1
        if memory is not None:
            goes_on = (memory[:, _STATE] == self.codes[first]) & (self.opens[first] != AFTER_GAP)
            steps[first[goes_on]] = memory[goes_on, _AGE] + self.advance[first[goes_on]]
        total = np.cumsum(steps)
        ages = total - np.maximum.accumulate(np.where(starts, total - steps, 0))
        if ages.max() > MAX_DURATION:
            raise _too_long(self.panel, int(ages.argmax()), ages.max())
        if memory is not None:
            memory[:, _STATE], memory[:, _AGE] = self.codes[last], ages[last]
        return np.maximum(ages, 1)

    def _run_starts(self) -> Bools:
        return (self.opens > 0) | (self.codes != np.roll(self.codes, 1))

    def _warn_of_short_episodes(self, spans: Ints, exact: Floats) -> None:
        starts = np.flatnonzero(self._run_starts())
        lost = np.add.reduceat(spans, starts) == 0
        short = lost
        if self.kind != "step":
            lengths = exact.copy() if self.kind == "episode" else np.roll(exact, -1)
            lengths[self.panel.last_rows] = 1
            short = lost | (np.add.reduceat(lengths, starts) < 1 - 1e-9)
        if short.any():
            warnings.warn(
                f"{short.sum():,} of {len(starts):,} episodes are shorter than time_step, first "
                f"that of {self.panel.describe(starts[short.argmax()])}. {lost.sum():,} of them "
                "fill no step and are left out. Use a shorter time_step to keep them.",
                UserWarning,
                stacklevel=5,
            )


def read_rows(
    schema: RecordSchema,
    panel: Panel,
    states: Sequence[Hashable] | None,
    memory: Floats | None = None,
    previous: Floats | None = None,
    *,
    refuse_logs: bool = False,
) -> Rows:
    """Codes number ``states``, or the table's own labels. ``memory`` continues a stream."""
    codes, labels = _read_states(schema, panel, states)
    kind = "step" if schema.rows == "auto" else schema.rows
    exact = _durations(schema, panel) if kind == "episode" else _gaps(panel, previous)
    if refuse_logs and schema.rows == "auto":
        _refuse_change_log(panel, codes, exact)
    advance = exact
    if schema.time_step is not None:
        advance = _binned(panel, exact, kind, memory)
    elif (exact != np.floor(exact)).any():
        row = int(np.argmax(exact != np.floor(exact)))
        raise ValueError(
            f"The row of {panel.describe(row)} is off the time grid: it marks {exact[row]:.6g} "
            f"steps of {schema.step_clock.step}. Set time_step to bin the record."
        )
    if kind != "step" and advance.max() > MAX_DURATION:
        raise _too_long(panel, int(advance.argmax()), advance.max())
    opens = np.zeros(len(codes), dtype=np.int8)
    opens[panel.offsets[:-1]] = NEW_UNIT
    if kind == "step":
        opens[advance > 1] = AFTER_GAP
    whole = np.minimum(advance, MAX_DURATION).astype(np.intp)
    binned = advance is not exact and (advance != exact).any()
    return Rows(panel, kind, labels, codes, whole, opens, exact if binned else None)


def _read_states(
    schema: RecordSchema, panel: Panel, states: Sequence[Hashable] | None
) -> tuple[Ints, list[Hashable]]:
    position = schema.state_position(panel.table)
    codes, found = panel.table.categories(position)
    codes, name = codes[panel.order], panel.table.name(position)
    if codes.min() < 0:
        raise ValueError(
            f"Column {name!r} has a missing state (NaN) for {panel.describe(int(codes.argmin()))}. "
            "Fill it in or drop the row."
        )
    if any(isinstance(label, float) and np.isinf(label) for label in found):
        raise ValueError(f"Column {name!r} holds infinity, which is no state. Drop those rows.")
    if states is None:
        if len(found) > MAX_STATES:
            raise ValueError(
                f"Column {name!r} holds {len(found):,} different states, above the limit of "
                f"{MAX_STATES:,}. Group them, or set state_col to the right column."
            )
        return codes, found.tolist()
    index = {state: i for i, state in enumerate(states)}
    known = np.array([index.get(label, -1) for label in found], dtype=np.intp)[codes]
    if known.min() < 0:
        row = int(known.argmin())
        raise ValueError(
            f"Column {name!r} has the unknown state {found[codes[row]]!r} for "
            f"{panel.describe(row)}; {describe(states)}"
        )
    return known, list(states)


def _gaps(panel: Panel, previous: Floats | None) -> Floats:
    if previous is None and panel.clock.unit == "tick":
        elapsed = np.diff(panel.stamps[:, 0], prepend=0.0)
        elapsed[panel.offsets[:-1]] = panel.clock.size
        if (elapsed == panel.clock.size).all():  # the usual table, at a tenth of the cost
            return np.ones(len(elapsed))
    return panel.gaps(previous)


def _durations(schema: RecordSchema, panel: Panel) -> Floats:
    values, clock = schema.read_durations(panel.table)
    values = values[panel.order]
    wrong = np.flatnonzero(~(values > 0) | np.isinf(values))
    if wrong.size:
        raise ValueError(
            f"Column {schema.reserved['duration_col']!r} has a missing, infinite or non-positive "
            f"duration for {panel.describe(wrong[0])}. Correct it or drop the row."
        )
    stamps = np.column_stack([values, values])
    return clock.steps_between(np.zeros_like(stamps), stamps)


def _binned(panel: Panel, exact: Floats, kind: str, memory: Floats | None) -> Floats:
    """Whole steps, on a grid that starts at each unit's first row."""
    first, lengths = panel.offsets[:-1], panel.lengths
    if memory is None:
        memory = np.tile(BLANK_MEMORY, (len(first), 1))
    new = np.isnan(memory[:, _ORIGIN.start])
    memory[new, _ORIGIN] = panel.stamps[first[new]]
    if kind == "episode":
        total = np.cumsum(np.minimum(exact, 2 * MAX_DURATION), dtype=np.longdouble)
        before = np.append(0, total[first[1:] - 1]) - memory[:, _ELAPSED]
        elapsed = (total - np.repeat(before, lengths)).astype(np.float64)
    else:
        origins = np.repeat(memory[:, _ORIGIN], lengths, axis=0)
        elapsed = panel.clock.steps_between(origins, panel.stamps)
    # A reading goes to the nearest step, so that jitter does not look like a gap.
    lead = 0.5 if kind == "step" else 1e-6
    ticks = np.floor(elapsed + lead)
    earlier = np.roll(ticks, 1)
    earlier[first] = np.floor(memory[:, _ELAPSED] + lead) - (new & (kind != "episode"))
    memory[:, _ELAPSED] = elapsed[panel.last_rows]
    return np.maximum(ticks - earlier, 0)


def _refuse_change_log(panel: Panel, codes: Ints, gaps: Floats) -> None:
    if gaps.max() < 1.5:
        return
    follows = np.ones(len(codes), dtype=bool)
    follows[panel.offsets[:-1]] = False
    skipping = np.mean(np.abs(gaps[follows] - 1) >= 0.5)
    follows[panel.last_rows] = False  # the last row of a log may repeat the state
    changing = np.mean((codes != np.roll(codes, 1))[follows]) if follows.any() else 1.0
    if (changing == 1 and skipping > 0.1) or (changing > 0.5 and skipping > 0.5):
        raise ValueError(
            "X looks like a log of state changes: its rows are unevenly spaced and seldom repeat "
            "a state. Set rows='change' if it is one, or rows='step' if steps are really missing."
        )


def _too_long(panel: Panel, row: int, steps: float) -> ValueError:
    return ValueError(
        f"The episode of {panel.describe(row)} lasts {steps:,.0f} steps or more, above the limit "
        f"of {MAX_DURATION:,}. Correct the record, or set a longer time_step."
    )
