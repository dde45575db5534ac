"""Finds operating regimes: groups of settings with a gap between them that the sensors notice."""

import numpy as np

from skrel._core.by_unit import is_fixed_by_unit, unit_means
from skrel._core.typing import Bools, Floats, Ints

#: More groups than this are the levels of a continuous setting, not regimes.
MAX_REGIMES = 20
#: A gap is this many times emptier than the densest part on either side of it.
GAP_CONTRAST = 8
#: A gap spans at least this share of the setting's standard deviation; less is rounding.
MIN_GAP = 0.02
#: Sensors notice a split if one's mean moves by this many standard deviations, or its
#: standard deviation changes by this much in logs.
MIN_EFFECT = 0.25
MIN_ROWS = 8
#: A gap between units' own settings is this many times the usual distance between neighbours.
UNIT_GAP_CONTRAST = 25


def find_regimes(settings: Floats, scores: Floats, units: Ints) -> Ints:
    """Labels from splitting at gaps for as long as it matters to the standardised sensors."""
    labels, n_regimes = np.zeros(len(settings), dtype=np.intp), 1
    least_gaps = MIN_GAP * settings.std(axis=0)
    pending = [np.arange(len(settings))]
    while pending:
        rows = pending.pop()
        for column, least_gap in zip(settings[rows].T, least_gaps, strict=True):
            above = _above_gap(column, least_gap)
            if above.any() and is_fixed_by_unit(column, units[rows]):
                above = _above_gap_between_units(column, units[rows])
            if _matters(scores[rows[above]], scores[rows[~above]]):
                labels[rows[above]] = n_regimes
                n_regimes += 1
                pending += [rows[above], rows[~above]]
                break
        if n_regimes > MAX_REGIMES:
            return np.zeros_like(labels)
    return labels


def _above_gap_between_units(column: Floats, units: Ints) -> Bools:
    """A few units drawn from a continuous range leave gaps by chance, but none so stark."""
    means, codes = unit_means(column, units)
    ordered = np.sort(means)
    gaps = np.diff(ordered)
    if len(gaps) > 1 and gaps.max() > UNIT_GAP_CONTRAST * np.quantile(gaps, 0.4, method="lower"):
        return means[codes] > ordered[gaps.argmax()]
    return np.zeros(len(column), dtype=bool)


def _above_gap(column: Floats, least_gap: float) -> Bools:
    """The rows above the widest gap; none if there is no gap."""
    ordered, nothing = np.sort(column), np.zeros(len(column), dtype=bool)
    n_cells = min(200, len(column) // MIN_ROWS)
    if n_cells < 3:
        return nothing
    edges = np.linspace(0, len(column) - 1, n_cells + 1).astype(np.intp)
    widths = np.diff(ordered[edges])
    left, right = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    # With few rows to a cell, chance alone makes some cells several times narrower.
    contrast = GAP_CONTRAST * (1 + 2 * MIN_ROWS * n_cells / len(column))
    gaps = np.where(widths > np.maximum(contrast * np.maximum(left, right), least_gap), widths, 0)
    if not 0 < np.count_nonzero(gaps) < MAX_REGIMES:
        return nothing
    cell = ordered[edges[gaps.argmax()] : edges[gaps.argmax() + 1] + 1]
    return column > cell[np.diff(cell).argmax()]


def _matters(one: Floats, other: Floats) -> bool:
    if min(len(one), len(other)) < MIN_ROWS:
        return False
    variances = one.var(axis=0) + 1e-12, other.var(axis=0) + 1e-12
    pooled = np.average(variances, axis=0, weights=[len(one), len(other)])
    shift = np.abs(one.mean(axis=0) - other.mean(axis=0)) / np.sqrt(pooled)
    # Rare values make a variance swing by chance, which the constant damps.
    stretch = np.abs(np.log((variances[0] + pooled) / (variances[1] + pooled))) / 2
    by_chance = 5 * np.sqrt(1 / len(one) + 1 / len(other))
    return bool(max(shift.max(), stretch.max()) > max(MIN_EFFECT, by_chance))
