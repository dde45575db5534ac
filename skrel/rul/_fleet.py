"""The training units with their labels and folds: all that an estimate learns from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skrel._core.parallel import Mapper, shard_units
from skrel._core.typing import Bools, Floats, Ints
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.rul._features import HistorySummary
from skrel.rul._histories import Histories
from skrel.rul._thresholds import Thresholds

N_FOLDS = 5
#: Up to this many units, each is a fold of its own.
FEW_UNITS = 10
#: With fewer failures than this, see ``teaches``. Chosen on the four NASA cells.
HANDFUL = 5
#: Errors are taken to scale with life plus this share of a typical life.
OFFSET_SHARE = 0.05
#: Weights and calibration rest on a sample of about this many rows. More changed neither.
MAX_SAMPLE = 30_000
#: Stretches cut from whole lives stand in for units first seen in mid-life: this many, and at
#: least one from each unit.
N_STRETCHES = 1000


@dataclass
class Options:
    """What the user asked for, and what is built once for all estimates."""

    #: None for the hidden model alone.
    refiner: Any
    hmm: HybridSemiMarkovHMM
    n_copies: int | None
    #: Which of those three the user set, so that their estimates stay in the blend.
    explicit: frozenset[str]
    thresholds: Thresholds
    rng: np.random.Generator
    run: Mapper
    #: The health indices, the hidden model and the degradation paths, where there are any.
    indices: Any = None
    hidden: Any = None
    crossing: Any = None


@dataclass
class Sample:
    """Some of a fleet's rows, in order, each standing for ``weights`` of them."""

    rows: Ints
    units: Ints
    weights: Floats


@dataclass
class TrainingFleet:
    """Times are in ticks."""

    histories: Histories
    #: By row, the life left; for a running unit, the mean of what it may be. NaN if unusable.
    labels: Floats
    #: By unit, equally likely ages at failure in ascending order; all alike if it has ``failed``.
    failure_ages: Floats
    failed: Bools
    watched_until: Floats
    #: By unit: how many of the user's it stands for, its fold, and the unit that it was cut from.
    weights: Floats
    folds: Ints
    sources: Ints
    #: The number of real failures, which sets how far the fleet can be believed.
    n_failures: int
    typical_life: float
    #: Estimates learn life up to here: the cap, or the near term if nearly all units survive.
    horizon: float
    mostly_survives: bool
    counts_down: bool
    #: Whether there are sensors or facts to learn from, and a column that marks mid-life units.
    has_inputs: bool
    takes_midlife: bool
    summary: HistorySummary
    options: Options
    #: For stretches that stand in for mid-life units, the fleet that they were cut from.
    uncut: "TrainingFleet | None" = field(default=None, repr=False)
    #: Whether only estimates that are quick to fit are wanted.
    quick: bool = False
    #: Whether its units were simulated from the paths to a threshold, for want of failures.
    simulated: bool = False
    #: Whether estimates are to learn from the failed units alone.
    failed_only: bool = False

    @property
    def life_offset(self) -> float:
        """Added to life before a root or a ratio is taken, so that 0 is not special."""
        return OFFSET_SHARE * min(self.typical_life, 2 * self.horizon)

    @property
    def n_folds(self) -> int:
        return int(self.folds.max()) + 1

    @cached_property
    def teaches(self) -> Bools:
        """The units that estimates learn from; all of them calibrate.

        Beside a handful of failures, a stray running unit's life is a guess that nothing can
        check and that would sway every estimate, so it only widens the intervals.
        """
        n_failed, n_running = (
            len(np.unique(self.sources[own])) for own in (self.failed, ~self.failed)
        )
        heeded = (n_failed >= HANDFUL or n_running >= n_failed) and not self.failed_only
        return self.failed | heeded

    @cached_property
    def longest_life(self) -> float:
        """No estimate may exceed this."""
        return min(self.horizon, 1.25 * float(np.nanmax(self.labels)))

    @cached_property
    def sample(self) -> Sample:
        """Where failures are rare, it keeps the rows that lead up to them."""
        chances = 1.0 * ~np.isnan(self.labels)
        tilt = np.ones(len(chances))
        if self.uncut is not None and not self.mostly_survives:
            # The hardest rows of a mid-life unit are its first, so they count for more.
            tilt = (1 + self.histories.ages) ** -0.4
        chances *= tilt
        size = MAX_SAMPLE // (3 if self.quick else 1)
        rare = (self.labels < self.horizon) & self.histories.by_row(self.failed)
        for group in (rare, ~rare) if self.mostly_survives else (slice(None),):
            chances[group] *= min(
                size / (1 + self.mostly_survives) / max(chances[group].sum(), 1), 1
            )
        rows = np.flatnonzero(self.options.rng.random(len(chances)) < chances)
        units = self.histories.offsets.searchsorted(rows, "right") - 1
        weights = self.weights[units] * (tilt / np.maximum(chances, 1e-300))[rows]
        return Sample(rows, units, weights)

    @cached_property
    def target(self) -> Floats:
        """The life to learn at the sample's rows."""
        return np.minimum(self.labels[self.sample.rows], self.horizon)

    @cached_property
    def target_weights(self) -> Floats:
        """Where lives are unknowable, a survivor counts by how much of the horizon was watched.

        Failures within a share s of it take 1 - (1 - s)² of all that a steady risk would.
        """
        histories, sample = self.histories, self.sample
        weights = sample.weights * self.teaches[sample.units]
        if not self.mostly_survives:
            return weights
        ends = self.watched_until[sample.units]
        # Failures are heard of between rows, so a survivor is known for about half a gap more.
        share = np.minimum((ends + 0.5 - histories.ages[sample.rows]) / self.horizon, 1)
        return weights * np.where(self.failed[sample.units], 1, 1 - (1 - share) ** 2)

    @cached_property
    def features(self) -> Floats:
        """The shared history features at the sample's rows."""
        histories, rows, parts = self.histories, self.sample.rows, []
        for span in shard_units(histories.offsets):
            part, own = histories.take(np.arange(span.start, span.stop))
            kept = rows[rows.searchsorted(own[0]) : rows.searchsorted(own[-1], "right")] - own[0]
            if kept.size:
                summary, midlife = self.summary.summarise(part), part.by_row(part.midlife)
                parts.append(self.summary.features(summary[kept], part.ages[kept], midlife[kept]))
        return np.vstack(parts)

    def sample_without(self, fold: int | None) -> Ints:
        """Places in the sample of the rows that a fold's model may learn from."""
        others = np.flatnonzero((self.teaches & (self.folds != fold))[self.sample.units])
        return others if others.size else np.arange(len(self.sample.rows))

    def joined_late(self, *, quick: bool) -> "TrainingFleet":
        """Its mid-life units, and stretches of the others that start at random rows."""
        histories, rng = self.histories, self.options.rng
        late = np.flatnonzero(histories.midlife)
        whole = np.flatnonzero(~histories.midlife)
        copies = -(-N_STRETCHES // max(len(whole), 1))
        units = np.concatenate([late, whole.repeat(copies)])
        labelled = np.add.reduceat(~np.isnan(self.labels), histories.offsets[:-1])[units]
        skipped = (rng.random(len(units)) * labelled).astype(np.intp)
        longest = np.ceil((2.0 * histories.lengths[units]) ** rng.random(len(units)) ** 1.5)
        skipped[: len(late)], longest[: len(late)] = 0, np.inf
        lengths = np.minimum(histories.lengths[units] - skipped, longest).astype(np.intp)
        stretches, rows = histories.cut(units, skipped, lengths)
        stretches.midlife[:] = True
        weights = self.weights[units] / np.where(histories.midlife[units], 1, np.sqrt(copies))
        return replace(
            self,
            histories=stretches,
            labels=self.labels[rows],
            failure_ages=self.failure_ages[units]
            - histories.ages[rows[stretches.offsets[:-1]], None],
            failed=self.failed[units],
            watched_until=self.watched_until[units] - histories.ages[rows[stretches.offsets[:-1]]],
            weights=weights,
            folds=self.folds[units],
            sources=self.sources[units],
            uncut=self,
            quick=quick,
        )


def deal_folds(ages: Floats, failed: Bools, n_folds: int, rng: np.random.Generator) -> Ints:
    """Dealing units out in order of life gives every fold failures, and short and long lives."""
    folds = np.empty(len(ages), dtype=np.intp)
    order = np.lexsort((ages + rng.random(len(ages)), ~failed))
    folds[order] = np.arange(len(ages)) % (len(ages) if len(ages) <= FEW_UNITS else n_folds)
    return folds
