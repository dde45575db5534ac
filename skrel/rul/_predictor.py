"""A fitted model run over a table, whole or a few rows at a time: batch and stream are one code."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skrel._core.history import running_total, summarise
from skrel._core.parallel import ROWS_PER_SHARD, shard_units, threads
from skrel._core.persistence import saved_as
from skrel._core.scaling import last_marked
from skrel._core.typing import Bools, Floats, Ints
from skrel._panel import Panel
from skrel.rul import _assessment as column
from skrel.rul._assessment import Assessment
from skrel.rul._blend import Blend
from skrel.rul._estimates import HiddenLife
from skrel.rul._features import BASELINE_SHARE
from skrel.rul._feeds import Checked, Findings, FleetProfile, Guard, Status
from skrel.rul._histories import Histories
from skrel.rul._reader import Reader, Readings
from skrel.rul._thresholds import Thresholds

#: A unit's memory opens with these, then the recent gap's four numbers, the guard's, and those of
#: the estimates twice: as the guard reads the feed, and as the other reading of it would.
KIND, AGE, DOUBTED, GAP_AGE, EARLIER, EARLIER_AGE, HAD_FACTS = range(7)
HEAD = 11
#: The kinds. UNMET is a unit before its first row.
UNMET, NEW, MIDLIFE, NOT_NEW = range(4)

#: The chances that a long gap was a shutdown, and that a lone step was real. A step that would
#: lengthen life is hardly believed. These and the widenings were set on benchmarks/bench_feeds.py.
SHUTDOWN, REAL_STEP, REAL_RECOVERY = 0.5, 0.3, 0.08
#: Widths grow as sparseness to this power, by this much when all importance is lost, and by this
#: much for a reading or setting outside training.
SPARSE_POWER, LOSS_WIDENING, OUTSIDE_WIDENING = 0.3, 1.5, 1.5
#: And by this share at the first row of a unit that is not new, fading over the next few.
JUST_SEEN = 0.5
MOST_GAIN = 5.0
#: A smaller loss than this is none.
NEGLIGIBLE = 0.02


@dataclass
class CheckedShard:
    """Some units of a panel, read and checked."""

    readings: Readings
    checked: Checked
    histories: Histories
    memory: Floats


@saved_as("rul.predictor")
@dataclass
class Predictor:
    reader: Reader
    guard: Guard
    thresholds: Thresholds
    #: For units seen from new, and for those that were not.
    blends: tuple[Blend, Blend]
    hidden: HiddenLife | None
    profile: FleetProfile
    typical_life: float
    #: In the unit of life.
    cap: float
    #: Whether lives are whole steps.
    whole: bool

    def initial_memory(self) -> Floats:
        size = max(len(blend.initial_memory()) for blend in self.blends)
        return np.zeros(HEAD + self.guard.memory_size + 2 * size)

    def without_fold(self, fold: int) -> "Predictor":
        return replace(
            self, blends=(self.blends[0].without_fold(fold), self.blends[1].without_fold(fold))
        )

    def assess(
        self,
        panel: Panel,
        memory: Floats | None = None,
        previous: Floats | None = None,
        *,
        n_jobs: int | None = None,
        last_only: bool = False,
        without_drift: int | None = None,
    ) -> Assessment:
        """``without_drift`` is a sensor to hold at its baseline."""
        readings = self.reader.read(
            panel, previous, False if memory is None else memory[:, KIND] > 0
        )

        def work(span: slice) -> tuple[Floats, Findings]:
            shard = self._check(panel, readings, span, memory)
            if without_drift is not None:
                self._hold_at_baseline(shard.histories, without_drift)
            return self._assess(shard, last_only)

        if len(panel.order) == 1:  # no pool, and BLAS would not start threads for one row
            rows, findings = work(slice(0, 1))
        else:
            spans = shard_units(panel.offsets)
            with threads(n_jobs if len(panel.order) > ROWS_PER_SHARD else 1) as run:
                parts, found = zip(*run(work, spans), strict=True)
            rows, findings = np.vstack(parts), Findings.join(list(found))
        laws, step = (self.blends[0].law, self.blends[1].law), panel.clock.life_per_step
        return Assessment(
            rows, findings, laws, self._names(), self.reader.tick, step, self.cap, self.whole
        )

    def states(self, panel: Panel) -> tuple[Floats, Floats]:
        """The hidden model's state probabilities and the health indices, for the sorted rows."""
        if self.hidden is None:
            raise ValueError(
                "There is no hidden model to explain rows by, as training had no sensor that "
                "varied, or too few failures. Use explain(X, by='sensor')."
            )
        histories = self._histories(panel)
        memory = np.tile(self.hidden.initial_memory(), (histories.n_units, 1))
        found, health = self.hidden.filter(histories, memory)
        return found.proba, health

    def drift_costs(self, panel: Panel, n_jobs: int | None) -> dict[int, Floats]:
        """By the place of each sensor that varied in training, the life its drift takes off."""
        life = self.assess(panel, n_jobs=n_jobs).read()[:, 0]
        return {
            place: self.assess(panel, n_jobs=n_jobs, without_drift=sensor).read()[:, 0] - life
            for sensor, place in enumerate(self.reader.sensors.tolist())
        }

    def compare(self, panel: Panel) -> pd.DataFrame:
        """On the readings as they are: a whole batch out of range is what this must show."""
        readings, n_units = self.reader.read(panel), len(panel.units)
        lost = self._check(panel, readings, slice(0, n_units), None).checked.status >= Status.FROZEN
        values, gaps = np.where(lost, np.nan, readings.scaled), readings.gaps
        histories = Histories(values, values[:, :0], gaps, gaps, panel.offsets, readings.midlife)
        return self.profile.compare(histories.aged(np.zeros(n_units)), self.reader.sensor_names)

    def report(self, step: float) -> pd.DataFrame:
        frame = pd.DataFrame.from_dict(self.blends[0].report, "index", columns=["weight", "rmse"])
        frame["rmse"] *= self.reader.tick * step
        frame["relative_to_age"] = frame.rmse / (frame.rmse.iloc[0] or np.nan)
        return frame.rename_axis("estimate")

    def _names(self) -> list[Hashable]:
        return [*self.reader.sensor_names, *(fact.name for fact in self.reader.facts)]

    def _histories(self, panel: Panel) -> Histories:
        return self._check(
            panel, self.reader.read(panel), slice(0, len(panel.units)), None
        ).histories

    def _check(
        self, panel: Panel, readings: Readings, span: slice, memory: Floats | None
    ) -> CheckedShard:
        offsets = panel.offsets[span.start : span.stop + 1]
        first, rows = offsets[:-1], slice(offsets[0], offsets[-1])
        offsets, declared = offsets - offsets[0], readings.midlife[span]
        memory = np.tile(self.initial_memory(), (len(first), 1)) if memory is None else memory[span]
        readings = readings.take(rows, span)
        own = memory[:, HEAD : HEAD + self.guard.memory_size]
        checked = self.guard.check(readings.raw, readings.scaled, readings.gaps, offsets, own)
        if not memory[:, KIND].all():
            unmet = np.flatnonzero(memory[:, KIND] == UNMET)
            worn = self.guard.is_not_new(
                checked.trusted[offsets[unmet]], panel.stamps[first[unmet], 0]
            )
            memory[unmet, KIND] = np.where(declared[unmet], MIDLIFE, np.where(worn, NOT_NEW, NEW))
            memory[unmet, EARLIER], memory[unmet, GAP_AGE] = np.nan, -np.inf
            for late, blend in enumerate(self.blends):
                start, initial = HEAD + self.guard.memory_size, blend.initial_memory()
                memory[unmet[(memory[unmet, KIND] > NEW) == late], start : start + len(initial)] = (
                    initial
                )
        if np.isnan(readings.facts).any():  # a fact need be given only once
            absent = self.reader.absent(readings.facts)
            had = running_total((~absent.any(axis=1)).astype(float), offsets, memory[:, HAD_FACTS])
            readings.unseen = readings.unseen | (absent & (had == 0)[:, None])
        else:
            memory[:, HAD_FACTS] = 1
        ages = running_total(readings.gaps, offsets, memory[:, AGE])
        values, levels = self._values(readings, checked.trusted)
        histories = Histories(values, levels, readings.gaps, ages, offsets, memory[:, KIND] > NEW)
        return CheckedShard(readings, checked, histories, memory)

    def _values(self, readings: Readings, trusted: Floats) -> tuple[Floats, Floats]:
        levels = self.thresholds.in_own_units(trusted)
        return np.concatenate([trusted, readings.facts], axis=1), levels

    def _assess(self, shard: CheckedShard, last_only: bool) -> tuple[Floats, Findings]:
        histories, checked, memory = shard.histories, shard.checked, shard.memory
        offsets, n_rows = histories.offsets, len(histories.ages)
        found = np.zeros((n_rows, 9))
        found[:, column.LAW] = histories.by_row(histories.midlife)
        overdue = checked.overdue if checked.overdue.any() else None
        news = checked.news
        if overdue is not None or not news.all():
            self._weigh_loss(shard, found)
            informed = (news > 0.1) & (found[:, column.EARLIER_CHANCE] == 0)
        else:
            informed = news > 0.1
        after_gap = self._mark_doubts(shard, found)

        wanted: Ints | slice = slice(None)
        if last_only:  # and the rows that those count down from
            sources = np.maximum(last_marked(informed, 0)[histories.last_rows], offsets[:-1])
            wanted = np.union1d(histories.last_rows, sources)
        start = HEAD + self.guard.memory_size
        middle = (start + memory.shape[1]) // 2
        main, other = memory[:, start:middle], memory[:, middle:]
        if found[:, column.OTHER_CHANCE].any() or memory[:, DOUBTED].any():
            self._read_otherwise(shard, found, main, other)
        lost = found[:, column.WIDENING].copy()
        found[wanted, column.ESTIMATE], found[wanted, column.WIDENING] = self._estimate(
            histories, main, wanted, overdue
        )
        found[:, column.WIDENING] *= (1 + lost) * self._widening(shard)
        longer = (found[:, column.OTHER_CHANCE] == REAL_STEP) & (
            found[:, column.OTHER] > found[:, column.ESTIMATE]
        )
        found[longer, column.OTHER_CHANCE] = REAL_RECOVERY
        _remember_informed(histories, informed, found, memory)
        if self.thresholds.are_final and histories.levels.size:
            found[:, column.FAILED] = self.thresholds.passed(histories.levels)

        flags = (
            checked.status,
            shard.readings.unseen,
            histories.by_row(memory[:, KIND] == NOT_NEW),
            after_gap,
        )
        rows = histories.last_rows if last_only else slice(None)
        return found[rows], Findings.of(*(each[rows] for each in flags))

    def _estimate(
        self, histories: Histories, memory: Floats, rows: Ints | slice, overdue: Floats | None
    ) -> tuple[Floats, Floats] | Floats:
        """By the blend that each unit belongs to."""
        late = histories.midlife
        if late.all() or not late.any():
            return self.blends[int(late[0])].predict(histories, memory, rows, overdue)
        found, wanted = (
            np.empty((2, len(histories.ages))),
            np.zeros(len(histories.ages), dtype=bool),
        )
        wanted[rows] = True
        for units in map(np.flatnonzero, (~late, late)):
            (part, own), state = histories.take(units), memory[units]
            kept = np.flatnonzero(wanted[own])
            found[:, own[kept]] = self._estimate(
                part, state, kept, None if overdue is None else overdue[own]
            )
            memory[units] = state
        return found[:, rows]

    def _weigh_loss(self, shard: CheckedShard, found: Floats) -> None:
        """Sets the chance of the countdown, and leaves the extra widening in its column."""
        checked, late = shard.checked, found[:, column.LAW]
        for kind, blend in enumerate(self.blends):
            if (rows := np.flatnonzero((late == kind) & checked.overdue.any(axis=1))).size:
                news, importance = blend.lost_sensors.shares(checked.overdue[rows])
                found[rows, column.EARLIER_CHANCE] = news * (news > NEGLIGIBLE)
                found[rows, column.WIDENING] = LOSS_WIDENING * np.sqrt(importance)
        found[np.isnan(checked.trusted).all(axis=1), column.EARLIER_CHANCE] = 1

    def _mark_doubts(self, shard: CheckedShard, found: Floats) -> Bools:
        """Sets the chance of the other reading, and returns the rows soon after a long gap."""
        histories, gap_age = shard.histories, shard.memory[:, GAP_AGE]
        long = histories.gaps > self.guard.long_gap
        if shard.checked.status.any():
            found[(shard.checked.status == Status.STEP).any(axis=1), column.OTHER_CHANCE] = (
                REAL_STEP
            )
        if not long.any() and gap_age.max() < 0:
            return long
        source = last_marked(long, -1)
        own = source >= histories.by_row(histories.offsets[:-1])
        latest = np.where(own, histories.ages[source], histories.by_row(gap_age))
        gap_age[:] = latest[histories.last_rows]
        found[latest >= 0, column.OTHER_CHANCE] = SHUTDOWN
        return histories.ages - latest <= 0.1 * self.typical_life

    def _read_otherwise(
        self, shard: CheckedShard, found: Floats, main: Floats, other: Floats
    ) -> None:
        """Follows doubted units a second time, with steps taken as real and long gaps as idle.

        The second memory branches off from the first in the call that brings the first doubt.
        """
        histories, readings, doubted = shard.histories, shard.readings, shard.memory[:, DOUBTED]
        stepped = shard.checked.status == Status.STEP
        values, levels = self._values(
            readings, np.where(stepped, readings.scaled, shard.checked.trusted)
        )
        gaps = np.where(histories.gaps > self.guard.long_gap, 1.0, histories.gaps)
        has_doubt = np.add.reduceat(found[:, column.OTHER_CHANCE], histories.offsets[:-1]) > 0
        units = np.flatnonzero(has_doubt | (doubted > 0))
        state = np.where(doubted[units, None] > 0, other[units], main[units])
        part, rows = replace(histories, values=values, levels=levels, gaps=gaps).take(units)
        overdue = np.where(stepped, 0, shard.checked.overdue)[rows]
        found[rows, column.OTHER] = self._estimate(part, state, slice(None), overdue)[0]
        if part.levels.size:
            found[rows[self.thresholds.passed(part.levels)], column.OTHER] = 0
        other[units], doubted[units] = state, 1

    def _widening(self, shard: CheckedShard) -> Floats:
        histories, status = shard.histories, shard.checked.status
        recent = self.guard.recent_gap(
            histories.gaps, histories.offsets, shard.memory[:, HEAD - 4 : HEAD]
        )
        widening = np.maximum(recent / self.guard.usual_gap, 1) ** SPARSE_POWER
        if histories.midlife.any():
            widening *= 1 + histories.by_row(histories.midlife) * JUST_SEEN / (
                1 + histories.ages / 3
            )
        if status.any() or shard.readings.unseen.any():
            widening[(status == Status.OUT_OF_RANGE).any(axis=1)] *= OUTSIDE_WIDENING
            # All that the blend gains over age alone may have come from that fact.
            report = self.blends[0].report
            gain = min(report["age"][1] / (report["blend"][1] or 1), MOST_GAIN)
            widening[shard.readings.unseen.any(axis=1)] *= OUTSIDE_WIDENING * max(gain, 1)
        return widening

    def _hold_at_baseline(self, histories: Histories, sensor: int) -> None:
        readings = histories.values[:, [sensor]].copy()
        early, memory = (
            histories.ages <= BASELINE_SHARE * self.typical_life,
            np.zeros((histories.n_units, 2)),
        )
        held = summarise(
            readings, histories.offsets, histories.gaps, np.empty(0), 2**31, early, memory
        )[:, 0, 0]
        held[histories.by_row(histories.midlife)] = self.guard.new_level[sensor]
        drift = readings[:, 0] - held
        histories.values[:, sensor] -= drift
        histories.levels = self.thresholds.in_own_units(histories.values)


def _remember_informed(histories: Histories, informed: Bools, found: Floats, memory: Any) -> None:
    """For each row, the estimate at the last one that had lost nothing, and the time since."""
    estimate, last = found[:, column.ESTIMATE], histories.last_rows
    if informed.all():
        memory[:, EARLIER], memory[:, EARLIER_AGE] = estimate[last], histories.ages[last]
        return
    informed[histories.offsets[:-1][np.isnan(memory[:, EARLIER])]] = True  # a unit's very first row
    source = last_marked(informed, -1)
    own = source >= histories.by_row(histories.offsets[:-1])
    found[:, column.EARLIER] = np.where(own, estimate[source], histories.by_row(memory[:, EARLIER]))
    since = np.where(own, histories.ages[source], histories.by_row(memory[:, EARLIER_AGE]))
    found[:, column.ELAPSED] = histories.ages - since
    memory[:, EARLIER], memory[:, EARLIER_AGE] = found[last, column.EARLIER], since[last]
