"""Takes some units through their new rows: checks the feeds, runs the blend, weighs the doubts.

This file alone knows the layout of a unit's memory, which saved monitors hold.
"""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.history import running_total, summarise
from skrel._core.scaling import last_marked
from skrel._core.typing import Bools, Floats, Ints
from skrel.rul import _assessment as column
from skrel.rul._blend import Blend
from skrel.rul._features import BASELINE_SHARE
from skrel.rul._feeds import Findings, Guard, Status
from skrel.rul._histories import Histories
from skrel.rul._reader import Reader, Readings
from skrel.rul._thresholds import Thresholds

#: A unit's memory opens with these, then the recent gap's four numbers and the guard's. The rest
#: is the blend's, twice: as the guard reads the feed, and as the other reading of it would.
KIND, AGE, DOUBTED, GAP_AGE, EARLIER, EARLIER_AGE, HAD_FACTS = range(7)
RECENT_GAP = slice(7, 11)
#: The kinds. UNMET is a unit before its first row.
UNMET, NEW, MIDLIFE, NOT_NEW = range(4)

#: The chances that a long gap was a shutdown, and that a step was real. A step that would lengthen
#: life is hardly believed. These and the widenings were set on benchmarks/bench_feeds.py.
SHUTDOWN, REAL_STEP, REAL_RECOVERY = 0.5, 0.3, 0.08
#: Widths grow as sparseness to this power, by this share when all importance is lost, and by this
#: factor for a reading outside training.
SPARSE_POWER, LOSS_WIDENING, OUTSIDE_WIDENING = 0.3, 1.5, 1.5
#: They grow by this share at the first row of a unit that is not new, and half that so many later.
JUST_SEEN, JUST_SEEN_ROWS = 0.5, 3
#: For an unseen fact they also grow by the blend's gain over age alone, up to this.
MOST_GAIN = 5.0
#: A smaller loss than the first is none. A row with less news than the second tells nothing.
NEGLIGIBLE, LEAST_NEWS = 0.02, 0.1
#: A long gap is reported for this share of a typical life.
GAP_SHOWN = 0.1


@dataclass
class FittedParts:
    reader: Reader
    guard: Guard
    thresholds: Thresholds
    #: For units seen from new, and for those that were not.
    blends: tuple[Blend, Blend]
    typical_life: float

    def initial_memory(self) -> Floats:
        size = max(len(blend.initial_memory()) for blend in self.blends)
        return np.zeros(RECENT_GAP.stop + self.guard.memory_size + 2 * size)


def have_started(memory: Floats) -> Bools:
    return memory[:, KIND] != UNMET


class Tracker:
    """Checks the readings when it is made. ``memory`` is updated in place."""

    def __init__(
        self,
        parts: FittedParts,
        readings: Readings,
        offsets: Ints,
        first_times: Floats,
        memory: Floats,
    ) -> None:
        self._parts, self._readings, self._memory = parts, readings, memory
        start = RECENT_GAP.stop + parts.guard.memory_size
        middle = (start + memory.shape[1]) // 2
        self._main, self._other = memory[:, start:middle], memory[:, middle:]
        feeds = readings.raw, readings.scaled, readings.gaps, offsets
        self.checked = parts.guard.check(*feeds, memory[:, RECENT_GAP.stop : start])
        if not memory[:, KIND].all():
            self._meet_new_units(self.checked.trusted[offsets[:-1]], first_times)
        self._unseen = self._unseen_facts(offsets)
        ages = running_total(readings.gaps, offsets, memory[:, AGE])
        values, levels = self._with_facts(self.checked.trusted)
        self.histories = Histories(
            values, levels, readings.gaps, ages, offsets, memory[:, KIND] > NEW
        )

    def assess(self, last_only: bool) -> tuple[Floats, Findings]:
        """The rows of an ``Assessment``, and their statuses."""
        histories, checked, thresholds = self.histories, self.checked, self._parts.thresholds
        found = np.zeros((len(histories.ages), column.N_COLUMNS))
        found[:, column.LAW] = histories.by_row(histories.midlife)
        overdue = checked.overdue if checked.overdue.any() else None
        widening = self._widening()
        if overdue is not None or not checked.news.all():
            widening *= self._weigh_loss(found)
        informed = (checked.news > LEAST_NEWS) & (found[:, column.EARLIER_CHANCE] == 0)
        after_gap = self._mark_doubts(found)
        if found[:, column.OTHER_CHANCE].any() or self._memory[:, DOUBTED].any():
            self._read_otherwise(found)

        wanted: Ints | slice = slice(None)
        if last_only:  # and the rows that those count down from
            sources = last_marked(informed, 0)[histories.last_rows]
            wanted = np.union1d(histories.last_rows, np.maximum(sources, histories.offsets[:-1]))
        estimate, by_disagreement = self._estimate(histories, self._main, wanted, overdue)
        found[wanted, column.ESTIMATE] = estimate
        found[wanted, column.WIDENING] = by_disagreement * widening[wanted]
        is_longer = found[:, column.OTHER] > found[:, column.ESTIMATE]
        recovers = is_longer & (found[:, column.OTHER_CHANCE] == REAL_STEP)
        found[recovers, column.OTHER_CHANCE] = REAL_RECOVERY
        self._remember_informed(informed, found)
        if thresholds.are_final and histories.levels.size:
            found[:, column.FAILED] = thresholds.passed(histories.levels)

        not_new = histories.by_row(self._memory[:, KIND] == NOT_NEW)
        flags = checked.status, self._unseen, not_new, after_gap
        rows = histories.last_rows if last_only else slice(None)
        return found[rows], Findings.of(*(each[rows] for each in flags))

    def hold_at_baseline(self, sensor: int) -> None:
        """Takes one sensor's drift away, to see what it costs."""
        histories, parts = self.histories, self._parts
        readings, memory = histories.values[:, [sensor]].copy(), np.zeros((histories.n_units, 2))
        early = histories.ages <= BASELINE_SHARE * parts.typical_life
        times = histories.offsets, histories.gaps, np.empty(0)
        held = summarise(readings, *times, 2**31, early, memory)[:, 0, 0]
        held[histories.by_row(histories.midlife)] = parts.guard.new_level[sensor]
        histories.values[:, sensor] = np.where(np.isnan(readings[:, 0]), np.nan, held)
        histories.levels = parts.thresholds.in_own_units(histories.values)

    def _meet_new_units(self, first_readings: Floats, first_times: Floats) -> None:
        memory = self._memory
        unmet = np.flatnonzero(memory[:, KIND] == UNMET)
        worn = self._parts.guard.is_not_new(first_readings[unmet], first_times[unmet])
        kinds = np.where(self._readings.midlife[unmet], MIDLIFE, np.where(worn, NOT_NEW, NEW))
        memory[unmet, KIND], memory[unmet, EARLIER], memory[unmet, GAP_AGE] = kinds, np.nan, -np.inf
        for late, blend in enumerate(self._parts.blends):
            initial = blend.initial_memory()
            self._main[unmet[(kinds > NEW) == late], : len(initial)] = initial

    def _unseen_facts(self, offsets: Ints) -> Bools:
        """A fixed fact need be given only once."""
        facts, had_facts = self._readings.facts, self._memory[:, HAD_FACTS]
        if not np.isnan(facts).any():
            had_facts[:] = 1
            return self._readings.unseen
        absent = self._parts.reader.absent(facts)
        had = running_total((~absent.any(axis=1)).astype(float), offsets, had_facts)
        return self._readings.unseen | (absent & (had == 0)[:, None])

    def _with_facts(self, sensors: Floats) -> tuple[Floats, Floats]:
        """The values and levels of ``Histories``."""
        values = np.concatenate([sensors, self._readings.facts], axis=1)
        return values, self._parts.thresholds.in_own_units(sensors)

    def _estimate(
        self, histories: Histories, memory: Floats, rows: Ints | slice, overdue: Floats | None
    ) -> tuple[Floats, Floats]:
        """By the blend that each unit belongs to."""
        late, n_rows = histories.midlife, len(histories.ages)
        if late.all() or not late.any():
            return self._parts.blends[int(late[0])].predict(histories, memory, rows, overdue)
        found, wanted = np.empty((2, n_rows)), np.zeros(n_rows, dtype=bool)
        wanted[rows] = True
        for units in map(np.flatnonzero, (~late, late)):
            (part, own), state = histories.take(units), memory[units]
            kept, own_overdue = (
                np.flatnonzero(wanted[own]),
                None if overdue is None else overdue[own],
            )
            found[:, own[kept]] = self._estimate(part, state, kept, own_overdue)
            memory[units] = state
        return found[0, rows], found[1, rows]

    def _widening(self) -> Floats:
        """For sparse rows, a unit just seen, and what lies outside training."""
        histories, guard, status = self.histories, self._parts.guard, self.checked.status
        recent = guard.recent_gap(histories.gaps, histories.offsets, self._memory[:, RECENT_GAP])
        widening = np.maximum(recent / guard.usual_gap, 1) ** SPARSE_POWER
        if histories.midlife.any():
            late = histories.by_row(histories.midlife)
            widening *= 1 + late * JUST_SEEN / (1 + histories.ages / JUST_SEEN_ROWS)
        if status.any():
            widening[(status == Status.OUT_OF_RANGE).any(axis=1)] *= OUTSIDE_WIDENING
        if self._unseen.any():
            report = self._parts.blends[0].report
            gain = np.clip(report["age"][1] / (report["blend"][1] or 1), 1, MOST_GAIN)
            widening[self._unseen.any(axis=1)] *= OUTSIDE_WIDENING * gain
        return widening

    def _weigh_loss(self, found: Floats) -> Floats:
        """Sets the chance of the countdown, and returns the widening for lost sensors."""
        checked, widening = self.checked, np.ones(len(found))
        for late, blend in enumerate(self._parts.blends):
            rows = np.flatnonzero((found[:, column.LAW] == late) & checked.overdue.any(axis=1))
            if rows.size:
                news, importance = blend.lost_sensors.shares(checked.overdue[rows])
                found[rows, column.EARLIER_CHANCE] = news * (news > NEGLIGIBLE)
                widening[rows] += LOSS_WIDENING * np.sqrt(importance)
        found[np.isnan(checked.trusted).all(axis=1), column.EARLIER_CHANCE] = 1
        return widening

    def _mark_doubts(self, found: Floats) -> Bools:
        """Sets the chance of the other reading, and returns the rows soon after a long gap."""
        histories, status, gap_age = self.histories, self.checked.status, self._memory[:, GAP_AGE]
        if status.any():
            found[(status == Status.STEP).any(axis=1), column.OTHER_CHANCE] = REAL_STEP
        long = histories.gaps > self._parts.guard.long_gap
        if not long.any() and gap_age.max() < 0:
            return long
        latest = self._carried(long, histories.ages, gap_age)
        found[latest >= 0, column.OTHER_CHANCE] = SHUTDOWN
        return histories.ages - latest <= GAP_SHOWN * self._parts.typical_life

    def _read_otherwise(self, found: Floats) -> None:
        """Follows doubted units a second time, with steps taken as real and long gaps as idle.

        The second memory branches off from the first in the call that brings the first doubt.
        """
        histories, checked, doubted = self.histories, self.checked, self._memory[:, DOUBTED]
        stepped = checked.status == Status.STEP
        values, levels = self._with_facts(np.where(stepped, self._readings.scaled, checked.trusted))
        gaps = np.where(histories.gaps > self._parts.guard.long_gap, 1.0, histories.gaps)
        has_doubt = np.add.reduceat(found[:, column.OTHER_CHANCE], histories.offsets[:-1]) > 0
        units = np.flatnonzero(has_doubt | (doubted > 0))
        state = np.where(doubted[units, None] > 0, self._other[units], self._main[units])
        part, rows = replace(histories, values=values, levels=levels, gaps=gaps).take(units)
        overdue = np.where(stepped, 0, checked.overdue)[rows]
        found[rows, column.OTHER] = self._estimate(part, state, slice(None), overdue)[0]
        if part.levels.size:
            found[rows[self._parts.thresholds.passed(part.levels)], column.OTHER] = 0
        self._other[units], doubted[units] = state, 1

    def _remember_informed(self, informed: Bools, found: Floats) -> None:
        """For each row, the estimate at the last one that had lost nothing, and the time since."""
        histories, estimate = self.histories, found[:, column.ESTIMATE]
        earlier, earlier_age = self._memory[:, EARLIER], self._memory[:, EARLIER_AGE]
        if informed.all():
            last = histories.last_rows
            earlier[:], earlier_age[:] = estimate[last], histories.ages[last]
            return
        informed[histories.offsets[:-1][np.isnan(earlier)]] = True  # a unit's very first row
        found[:, column.EARLIER] = self._carried(informed, estimate, earlier)
        since = self._carried(informed, histories.ages, earlier_age)
        found[:, column.ELAPSED] = histories.ages - since

    def _carried(self, marked: Bools, values: Floats, memory: Floats) -> Floats:
        """The value at each unit's last marked row so far, which may lie in an earlier call."""
        histories, source = self.histories, last_marked(marked, -1)
        own = source >= histories.by_row(histories.offsets[:-1])
        carried = np.where(own, values[source], histories.by_row(memory))
        memory[:] = carried[histories.last_rows]
        return carried
