"""Turns the rows of a record into episodes, and into the age at each row."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._core.warning import warn
from skrel._panel import Panel
from skrel.durations import MAX_DURATION
from skrel.markov._records.layouts import check_layout
from skrel.markov._records.schema import RecordSchema
from skrel.markov._records.sequence_kernel import merge_rows
from skrel.markov._records.states import MAX_STATES, describe

#: Only predictions must do without later rows, and only a fit judges the layout.
Purpose: TypeAlias = Literal["fit", "score", "predict"]
#: Why a row or an episode does not follow on from the one before.
NEW_UNIT, AFTER_GAP = 1, 2
#: A unit's memory in a stream. ``_ORIGIN`` is its first stamp, ``_ELAPSED`` the steps since.
LAST_STATE, _AGE, _ELAPSED, _ORIGIN = 0, 1, 2, slice(3, 5)
NEW_MEMORY = (-1.0, 0.0, 0.0, np.nan, np.nan)
#: Giving short stays a step brings a warning once it adds this share to the time in a state.
MAX_ROUNDING_BIAS = 0.05
#: A log has no heartbeat if at most this share of its untied rows repeats a state.
MAX_STRAY_REPEATS = 0.05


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
class StateRows:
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
    covariates: Floats
    keeps_short_stays: bool

    @property
    def spans(self) -> Ints:
        """The steps that each row fills. Of several rows in one step, the last fills it."""
        spans = self._spans_on_the_grid()
        if self.keeps_short_stays and not spans.all():
            starts = np.flatnonzero(self._run_starts())
            spans[starts[np.add.reduceat(spans, starts) == 0]] = 1
        return spans

    def episodes(self) -> Episodes:
        spans = self.spans
        episodes = Episodes(self.labels, *merge_rows(self.codes, spans, self.opens))
        if episodes.durations.max() > MAX_DURATION:
            row = int(np.argmax(episodes.of_row == episodes.durations.argmax()))
            raise _too_long(self.panel, row, episodes.durations.max())
        if self.exact is not None and self.kind != "inspection":
            self._warn_of_short_episodes(self.exact)
        return episodes

    def ages(self, memory: Floats | None = None) -> Ints:
        """Steps spent in the present state, the present one included. Updates ``memory``."""
        first, last = self.panel.offsets[:-1], self.panel.last_rows
        starts = self._run_starts()
        steps = self.advance.copy()
        if self.kind != "episode":
            steps[starts] = 1
        if memory is not None:
            goes_on = (memory[:, LAST_STATE] == self.codes[first]) & (
                self.opens[first] != AFTER_GAP
            )
            steps[first[goes_on]] = memory[goes_on, _AGE] + self.advance[first[goes_on]]
        total = np.cumsum(steps)
        ages = total - np.maximum.accumulate(np.where(starts, total - steps, 0))
        if ages.max() > MAX_DURATION:
            raise _too_long(self.panel, int(ages.argmax()), ages.max())
        if memory is not None:
            memory[:, LAST_STATE], memory[:, _AGE] = self.codes[last], ages[last]
        return np.maximum(ages, 1)

    def time_until(self, wanted: Bools) -> tuple[Floats, Bools]:
        """Steps from each row until a wanted state or its unit's last step, and which comes."""
        ends = np.cumsum(spans := self.spans)
        now = ends - 1 if self.kind == "episode" else ends - spans
        if self.kind == "step":
            now = ends = np.cumsum(self.advance)
        rows, last = np.arange(len(ends)), np.repeat(self.panel.last_rows, self.panel.lengths)
        following = np.minimum.accumulate(np.where(wanted[self.codes], rows, len(rows))[::-1])[::-1]
        comes = following <= last
        stop = np.minimum(following, last)
        arrival = (ends - spans)[stop] if self.kind == "episode" else now[stop]
        return np.maximum(np.where(comes, arrival, now[stop]) - now, 0.0), comes

    def _spans_on_the_grid(self) -> Ints:
        spans = self.advance.copy() if self.kind == "episode" else np.roll(self.advance, -1)
        if self.kind == "step":
            return np.minimum(spans, 1)
        last = self.panel.last_rows
        spans[last] = np.maximum(spans[last], 1) if self.kind == "episode" else 1
        return spans

    def _run_starts(self) -> Bools:
        return (self.opens > 0) | (self.codes != np.roll(self.codes, 1))

    def _warn_of_short_episodes(self, exact: Floats) -> None:
        starts = np.flatnonzero(self._run_starts())
        lengths = exact.copy() if self.kind == "episode" else np.roll(exact, -1)
        lengths[self.panel.last_rows] = 1
        steps = np.add.reduceat(self._spans_on_the_grid(), starts)
        short = (steps == 0) & (np.add.reduceat(lengths, starts) > 0)
        if self.keeps_short_stays:
            added, total = (np.bincount(self.codes[starts], each) for each in (short, steps))
            bias = added / np.maximum(total, 1)
            if bias.max() > MAX_ROUNDING_BIAS:
                warn(
                    f"{added[bias.argmax()]:,.0f} stays in state {self.labels[bias.argmax()]!r} "
                    "are shorter than time_step and count as one step each. None is lost, but the "
                    f"time in that state is overstated by {bias.max():.0%}. A shorter time_step "
                    "corrects that."
                )
        elif short.any():
            warn(
                f"{short.sum():,} of {len(starts):,} episodes are shorter than time_step and fill "
                f"no step, first that of {self.panel.describe(starts[short.argmax()])}. They are "
                "left out. Use a shorter time_step to keep them."
            )


def read_rows(
    schema: RecordSchema,
    panel: Panel,
    states: Sequence[Hashable] | None,
    memory: Floats | None = None,
    previous: Floats | None = None,
    *,
    purpose: Purpose = "predict",
) -> StateRows:
    """Codes number ``states``, or the table's own labels. ``memory`` continues a stream."""
    codes, labels = _read_states(schema, panel, states)
    kind = "step" if schema.rows == "auto" else schema.rows
    exact = _durations(schema, panel) if kind == "episode" else _gaps(panel, previous)
    if purpose == "fit":
        check_layout(schema.rows, panel, codes, exact, has_stays=schema.keeps_short_stays)
    if kind == "episode" and schema.allow_repeats:
        _refuse_repeated_episodes(panel, codes)
    elif purpose != "predict" and schema.allow_repeats:
        order = _order_of_ties(schema, panel, codes)
        panel, codes = replace(panel, order=panel.order[order]), codes[order]
    advance = _whole_steps(schema, panel, exact, kind, memory)
    if kind != "step" and advance.max() > MAX_DURATION:
        raise _too_long(panel, int(advance.argmax()), advance.max())
    opens = np.zeros(len(codes), dtype=np.int8)
    opens[panel.offsets[:-1]] = NEW_UNIT
    if kind == "step":
        opens[advance > 1] = AFTER_GAP
    whole = np.minimum(advance, MAX_DURATION).astype(np.intp)
    unrounded = exact if advance is not exact and (advance != exact).any() else None
    covariates = np.zeros((len(codes), 0))
    if schema.covariates is not None:
        covariates = schema.covariates.read(panel.table)[panel.order]
    return StateRows(
        panel, kind, labels, codes, whole, opens, unrounded, covariates, schema.keeps_short_stays
    )


def _whole_steps(
    schema: RecordSchema, panel: Panel, exact: Floats, kind: str, memory: Floats | None
) -> Floats:
    if schema.time_step is not None or (kind == "step" and panel.clock.snaps):
        return _binned(panel, exact, kind, memory, by_sum=kind == "episode")
    off_grid = exact != np.floor(exact)
    if not off_grid.any():
        return exact
    if schema.keeps_short_stays and kind != "step":
        return _binned(panel, exact, kind, memory, by_sum=True)
    row = int(off_grid.argmax())
    raise ValueError(
        f"The row of {panel.describe(row)} is off the time grid: it marks {exact[row]:.6g} steps "
        f"of {schema.step_clock.step}. Set time_step={schema.step_clock.frequency!r}, or another "
        "step, to bin the record"
        + (
            ", or rows='inspection' if the state was seen only at visits."
            if kind == "step"
            else "."
        )
    )


def _refuse_repeated_episodes(panel: Panel, codes: Ints) -> None:
    """A stay of length 0 shares its time with the next, but that is in another state."""
    repeated = panel.follows[1:] & (np.diff(panel.stamps[:, 0]) == 0) & (np.diff(codes) == 0)
    if repeated.any():
        raise ValueError(
            f"There is a repeated row for {panel.describe(int(repeated.argmax()))}. Drop the "
            "duplicate or, if the table holds several units, set unit_col."
        )


def _order_of_ties(schema: RecordSchema, panel: Panel, codes: Ints) -> Ints:
    """Row order, except for two rows at one time that are changes only the other way round."""
    order, follows = np.arange(len(codes)), np.ones(len(codes) + 1, dtype=bool)
    follows[panel.offsets] = False
    tied = follows[:-1] & (np.diff(panel.stamps[:, 0], prepend=np.nan) == 0)
    repeats = follows[:-1] & (codes == np.roll(codes, 1))
    if schema.unit_col is None and tied[1:2].any() and repeats[1]:
        raise ValueError(
            f"There is a repeated row for {panel.describe(1)}. If the table holds several units, "
            "set unit_col; else drop the duplicate."
        )
    inner = follows[:-1] & follows[1:]
    untied = inner & ~tied & ~np.roll(tied, 1) & ~np.roll(tied, -1)
    if (repeats & untied).sum() <= MAX_STRAY_REPEATS * untied.sum():
        seconds = np.flatnonzero(
            tied & ~repeats & np.roll(repeats & ~tied, 1) & np.roll(repeats & inner & ~tied, -1)
        )
        order[seconds], order[seconds - 1] = seconds - 1, seconds
    return order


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
    may_be_zero = schema.keeps_short_stays and schema.time_step is not None
    wrong = np.flatnonzero(~(values >= 0 if may_be_zero else values > 0) | np.isinf(values))
    if wrong.size:
        raise ValueError(
            f"Column {schema.reserved['duration_col']!r} has a missing, infinite or non-positive "
            f"duration for {panel.describe(wrong[0])}. Correct it; for a stay that "
            "is still going on, give its length so far."
            + " With time_step, a stay of length 0 counts as one step."
            * bool(schema.keeps_short_stays and values[wrong[0]] == 0)
        )
    stamps = np.column_stack([values, values])
    return clock.steps_between(np.zeros_like(stamps), stamps)


def _binned(
    panel: Panel, exact: Floats, kind: str, memory: Floats | None, *, by_sum: bool
) -> Floats:
    """Whole steps, on a grid from each unit's first row. Time is the stamp, or the sum of steps."""
    first, lengths = panel.offsets[:-1], panel.lengths
    if memory is None:
        memory = np.tile(NEW_MEMORY, (len(first), 1))
    new = np.isnan(memory[:, _ORIGIN.start])
    memory[new, _ORIGIN] = panel.stamps[first[new]]
    if by_sum:
        # Whole steps and fractions are summed apart, so that a long table loses no digits.
        sums = np.cumsum(np.modf(np.minimum(exact, 2 * MAX_DURATION)), axis=1)
        before = np.column_stack([np.zeros(2), sums[:, first[1:] - 1]])
        elapsed = (sums - np.repeat(before, lengths, axis=1)).sum(axis=0)
        elapsed += np.repeat(memory[:, _ELAPSED], lengths)
    else:
        origins = np.repeat(memory[:, _ORIGIN], lengths, axis=0)
        elapsed = panel.clock.steps_between(origins, panel.stamps)
        if kind == "step" and panel.clock.unit == "business day" and panel.clock.snaps:
            # A weekend row goes with Friday, which must not take the unit back in time.
            ticks = panel.clock.nearest_steps(origins, panel.stamps)
            ticks = np.maximum(ticks, np.repeat(np.floor(memory[:, _ELAPSED] + 0.5), lengths))
            apart = np.repeat(np.arange(len(first)), lengths) * (ticks.max() + 1)
            elapsed = np.maximum.accumulate(ticks + apart) - apart
    # A reading goes to the nearest step, so that jitter does not look like a gap.
    lead = 0.5 if kind in ("step", "inspection") else 1e-6
    ticks = np.floor(elapsed + lead)
    earlier = np.roll(ticks, 1)
    earlier[first] = np.floor(memory[:, _ELAPSED] + lead) - (new & (not by_sum))
    memory[:, _ELAPSED] = elapsed[panel.last_rows]
    return np.maximum(ticks - earlier, 0)


def _too_long(panel: Panel, row: int, steps: float) -> ValueError:
    return ValueError(
        f"The episode of {panel.describe(row)} lasts {steps:,.0f} steps or more, above the limit "
        f"of {MAX_DURATION:,}. Correct the record, or set a time_step at least "
        f"{np.ceil(steps / MAX_DURATION):,.0f} times as long."
    )
