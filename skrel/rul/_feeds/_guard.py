"""Learns what each sensor's feed is like, so that a broken one can be told from real wear.

Every limit lies beyond the most that training showed. So a counter that jumps before failure, a
sensor that is mostly constant or coarse, and heavy-tailed vibration all pass.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from skrel._core.history import summarise
from skrel._core.persistence import saved_as
from skrel._core.scaling import last_marked
from skrel._core.typing import Array, Bools, Floats, Ints
from skrel.rul._feeds._guard_kernel import CODES, MEMORY_PER_SENSOR, check
from skrel.rul._histories import Histories

#: These margins keep flags on clean held-out units under 1% of rows on the measured sets.
#: A limit is the training extreme times the first, plus the second over the root of the units.
MARGIN = (1.15, 1.5)
#: The smallest step, in noise deviations and as a share of the sensor's whole spread.
LEAST_STEP, LEAST_SHARE = 3.0, 0.3
#: This much of a step is plain noise, which needs no margin.
BY_CHANCE = 1.5
#: With this few rows in training, the limits of steps double.
FEW_ROWS = 250
#: A step must last this share of a typical history, within these numbers of rows.
RUN_SHARE, RUN_ROWS = 0.07, (2, 6)
#: How quickly a sensor's line follows its readings; each sensor takes the one that predicts best.
GAINS = (0.15, 0.45, 0.9)
#: A sensor that repeats itself more often than this moves in steps by nature.
MOSTLY_CONSTANT = 0.6
#: A gap is long beyond this share of a typical life, this many ticks and 1.5 times any in training.
LONG_GAP = (0.1, 5.5)
#: A first reading looks worn beyond this share of the way to failure, and so many deviations.
WORN = (0.25, 4.0)
MAX_ROWS, MANY_UNITS = 60_000, 50


@dataclass
class SensorLimits:
    """One value for each sensor, in the order of the kernel's struct."""

    noise: Floats
    gain: Floats
    lowest: Floats
    highest: Floats
    margin: Floats
    #: 1 or -1 if wear raises or lowers it, else 0.
    wear_side: Floats
    most_repeats: Floats
    largest_step: Floats
    largest_jump: Floats
    #: A step that few units show, which makes another sensor's step at that time a real event.
    notable_step: Floats
    #: How long it may go without a reading, in ticks.
    usual_silence: Floats
    reads_zero: Floats
    importance: Floats

    def table(self) -> Floats:
        return np.column_stack([getattr(self, field.name) for field in fields(self)]).astype(float)


@dataclass
class Checked:
    trusted: Floats
    status: Array
    #: For a reading that is lost, the ticks by which it is later than any in training.
    overdue: Floats
    #: By row, the share of importance that brought a new reading.
    news: Floats


@saved_as("rul.guard")
@dataclass
class Guard:
    limits: Floats
    run_rows: float
    long_gap: float
    #: The most that the recent mean gap came to in training, and the span of that mean.
    usual_gap: float
    gap_span: Floats
    #: A first row is worn if ``(readings - new_level) @ wear_weights`` exceeds 1.
    new_level: Floats
    wear_weights: Floats
    #: Whether several sensors show that.
    wear_is_shared: bool = False
    #: If time is an age, the first times at which a unit cannot be new.
    late_start: tuple[float, float] = (np.inf, np.inf)

    @classmethod
    def of(cls, raw: Floats, histories: Histories, n_failed: int) -> "Guard":
        """``histories`` has the unchecked readings in its first columns."""
        width, typical = raw.shape[1], float(np.median(histories.ages[histories.last_rows])) + 1
        span = np.array([max(0.1 * typical, 3.0)])
        long_gap = max(1.5 * histories.gaps.max(), LONG_GAP[0] * typical, LONG_GAP[1])
        run_rows = float(np.clip(round(RUN_SHARE * np.median(histories.lengths)), *RUN_ROWS))
        guard = cls(
            np.empty((0, 0)), run_rows, long_gap, 1.0, span, np.zeros(width), np.zeros(width)
        )
        recent = guard.recent_gap(
            histories.gaps, histories.offsets, np.zeros((histories.n_units, 4))
        )
        guard.usual_gap = max(float(np.quantile(recent, 0.95)), 1.0)
        if width:
            guard.limits = guard._learn_limits(raw, histories, n_failed).table()
        return guard

    def knowing_wear(self, histories: Histories, failed: Bools, importance: Floats) -> "Guard":
        """After the readings were checked: what a new unit looks like, and which sensors matter."""
        width, new = len(self.new_level), ~histories.midlife
        if not width:
            return self
        limits = self.limits.copy()
        limits[:, -1] = importance
        ends = histories.values[histories.last_rows[failed if failed.any() else new], :width]
        lives = histories.by_row(histories.ages[histories.last_rows])
        young = histories.values[histories.by_row(new) & (histories.ages <= 0.1 * lives), :width]
        if new.sum() < 2 or not len(ends):
            return replace(self, limits=limits)
        level = _mean(young)
        young, drift = np.nan_to_num(young - level), _mean(ends - level)
        # Shrunk toward the diagonal, as few units cannot show how sensors vary together.
        covariance = young.T @ young / len(young)
        weights = np.linalg.solve(covariance + np.diag(covariance.diagonal() + 1e-9), drift)
        scores = young @ weights
        limit = max(WORN[0] * drift @ weights, WORN[1] * scores.std(), scores.max(), 1e-9)
        limit *= _margin(new.sum())
        # If even a failing unit would hardly pass, whatever does is merely odd.
        weights *= limit < drift @ weights
        return replace(
            self,
            limits=limits,
            new_level=level,
            wear_weights=weights / limit,
            wear_is_shared=bool((drift * weights).max() < 0.6 * drift @ weights),
        )

    @property
    def noise(self) -> Floats:
        return self.limits[:, 0]

    @property
    def memory_size(self) -> int:
        return MEMORY_PER_SENSOR * len(self.new_level)

    def check(
        self, raw: Floats, scaled: Floats, gaps: Floats, offsets: Ints, memory: Floats
    ) -> Checked:
        """A new unit's memory is 0."""
        if not raw.shape[1]:
            return Checked(scaled, scaled.astype(np.int8), scaled, np.ones(len(raw)))
        found = check(raw, scaled, gaps, offsets, self.limits, self.run_rows, memory)
        return Checked(found[0], found[1], found[2], found[4])

    def recent_gap(self, gaps: Floats, offsets: Ints, memory: Floats) -> Floats:
        """A weighted mean of the gaps so far, leaving out long ones; 1 at a unit's first row."""
        counted = np.where((gaps > 0) & (gaps <= self.long_gap), gaps, np.nan)[:, None]
        means = summarise(counted, offsets, gaps, self.gap_span, 0, None, memory)[:, 1, 0]
        return np.fmax(means, 1)

    def is_not_new(self, first_readings: Floats, first_times: Floats) -> Bools:
        parts = np.nan_to_num((first_readings - self.new_level) * self.wear_weights)
        worn = parts.sum(axis=1) > 1
        if self.wear_is_shared:  # then one sensor alone is a spike
            worn &= parts.sum(axis=1) - parts.max(axis=1) > 0.3
        return worn | ((first_times > self.late_start[0]) & (first_times < self.late_start[1]))

    def _learn_limits(self, raw: Floats, histories: Histories, n_failed: int) -> SensorLimits:
        width, offsets, gaps = raw.shape[1], histories.offsets, histories.gaps
        values = np.ascontiguousarray(histories.values[:, :width])
        described = [_describe(raw[:, i], values[:, i], histories) for i in range(width)]
        lowest, highest, side, most_repeats, silence, reads_zero, repeating = np.array(described).T
        margin, never = _margin(n_failed or histories.n_units), np.full(width, np.inf)
        limits = SensorLimits(
            never, 0 * side, lowest, highest, (margin - 0.65) * (highest - lowest), side,
            most_repeats, never, never, never, silence, reads_zero, np.full(width, 1 / width),
        )  # fmt: skip

        def run(limits: SensorLimits, n_units: int) -> tuple[Floats, Floats]:
            n_rows, memory = offsets[n_units], np.zeros((n_units, self.memory_size))
            rows = raw[:n_rows], values[:n_rows], gaps[:n_rows], offsets[: n_units + 1]
            found = check(*rows, limits.table(), self.run_rows, memory)
            return np.abs(found[3]), found[5]

        # On this scale no run opens, so the jumps are those of the plain filter.
        scale, n_some = (
            4 * (highest - lowest) + 1e-9,
            min(int(offsets.searchsorted(MAX_ROWS)), histories.n_units),
        )
        tried = [
            run(replace(limits, noise=scale, gain=gain + 0 * scale), n_some)[0] for gain in GAINS
        ]
        noise = np.array([[_deviation(column) for column in jumps.T] for jumps in tried]) * scale
        limits.gain, limits.noise = np.take(GAINS, noise.argmin(axis=0)), noise.min(axis=0)
        jumps, steps = run(limits, histories.n_units)
        limits.notable_step = np.maximum(np.quantile(steps, 0.8, axis=0), LEAST_STEP)
        if n_failed >= MANY_UNITS:  # enough to show how large a lone step gets
            steps = run(limits, histories.n_units)[1]
        jumps = np.nan_to_num(np.fmax.reduceat(jumps, offsets[:-1]))
        # Without failures, training has not shown how fast wear may come to be.
        unknown = np.where((repeating > MOSTLY_CONSTANT) | (n_failed == 0), np.inf, margin)
        unknown *= 1 + FEW_ROWS / len(raw)
        least = np.maximum(
            LEAST_STEP, LEAST_SHARE * np.nanstd(values.clip(lowest, highest), axis=0) / limits.noise
        )
        limits.largest_step = np.maximum(
            BY_CHANCE + unknown * np.maximum(_extreme(steps) - BY_CHANCE, 0.5), least
        )
        limits.largest_jump = np.maximum(unknown * np.maximum(_extreme(jumps), 3), 2 * least)
        if not n_failed:
            limits.highest = highest + 30 * (highest - lowest) * (side > 0)
            limits.lowest = lowest - 30 * (highest - lowest) * (side < 0)
            limits.margin = np.where(side == 0, 3 * limits.margin, limits.margin)
        return limits


def _margin(n_units: int) -> float:
    return float(MARGIN[0] + MARGIN[1] / np.sqrt(n_units))


def _extreme(peaks: Floats) -> Floats:
    """The largest of the units' peaks, unless one of many stands alone: it may be a fault too."""
    if len(peaks) < MANY_UNITS:
        return peaks.max(axis=0)
    second, first = np.sort(peaks, axis=0)[-2:]
    return np.minimum(first, 1.3 * second)


def _mean(values: Floats) -> Floats:
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def _deviation(distances: Floats) -> float:
    seen = distances[distances > 0]
    return max(float(np.quantile(seen, 0.8)) / 1.2816, 1e-9) if seen.size else 0.25


def _describe(raw: Floats, values: Floats, histories: Histories) -> tuple[float, ...]:
    """A sensor's range, wear side, most repeats, usual silence, use of 0, and share of repeats."""
    starts, n_units = histories.offsets[:-1], histories.n_units
    has_zero = np.add.reduceat(np.isin(raw, CODES[:4]), starts) > 0
    others = raw[~np.isin(raw, CODES) & ~np.isnan(raw)]
    near_zero = others.size and np.abs(others).min() < 0.2 * np.ptp(
        np.quantile(others, [0.02, 0.98])
    )
    reads_zero = has_zero.mean() > 0.5 or bool(near_zero and (raw[starts] == 0).any())
    coded, seen = np.isin(raw, CODES[4 * reads_zero :]), ~np.isnan(values)
    honest = seen & ~coded if (seen & ~coded).any() else seen
    # A spike may be real, but one a thousand ranges out would blind every check.
    low, high = np.quantile(values[honest][:: 1 + len(values) // MAX_ROWS], [0.02, 0.98])
    ordinary = np.abs(values - (low + high) / 2) <= 1000 * (high - low) if high > low else honest
    rows = np.flatnonzero(honest & ordinary)
    units = histories.offsets.searchsorted(rows, "right") - 1
    opens = np.diff(units, prepend=-1) > 0
    first, last = rows[opens], rows[np.append(opens[1:], True)]
    rises = np.sign(values[last] - values[first])
    side = np.sign(rises.sum()) if abs(rises.sum()) > 0.6 * np.abs(rises).sum() else 0.0

    repeated = np.append(False, np.diff(raw[rows]) == 0) & ~opens
    streak = np.arange(len(rows)) - last_marked(~repeated, 0)
    longest = np.maximum.reduceat(streak, np.flatnonzero(opens))
    share = np.add.reduceat(repeated, np.flatnonzero(opens)) / np.maximum(
        np.bincount(units)[units[opens]] - 1, 1
    )
    # Where repeats are rare, a long streak in training is itself a frozen feed.
    usual = np.quantile(longest, 0.9, method="higher") if np.median(share) < 0.05 else longest.max()
    most_repeats = np.floor((_margin(n_units) + 0.2) * usual) + 2

    heard = seen.copy()
    heard[starts] = True
    silences = (histories.ages - histories.ages[last_marked(heard, 0)])[~seen]
    silence = float(np.quantile(silences, 0.99)) + 1e-3 if silences.size else 0.0
    return (
        values[rows].min(),
        values[rows].max(),
        side,
        most_repeats,
        silence,
        reads_zero,
        np.median(share),
    )
