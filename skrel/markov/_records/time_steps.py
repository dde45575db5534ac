"""A round time step for a record that lies on no grid."""

from typing import Any

import numpy as np
import pandas as pd

from skrel._core.typing import Floats, Ints
from skrel.durations import MAX_DURATION

#: Steps in a state's median stay. Rounding short stays up then adds at most 2.5% to its mean.
STEPS_PER_STAY = 20
#: Steps between visits, at the median. On psor, mean stays are then within 1% of their limit.
STEPS_PER_GAP = 5
#: More steps than this between visits only make a fit slow.
MAX_STEPS_PER_GAP = 60
#: Half of the limit is left for ages and lives beyond those seen.
MAX_STEPS_PER_STAY = MAX_DURATION // 2

#: Dated results are counted in steps, so the plain units come first.
_UNITS = ("1ms", "1s", "1min", "1h", "1D")
_ROUND_STEPS = ("1ms", "1s", "10s", "1min", "10min", "1h", "6h", "1D", "7D", "30D")


def step_for_stays(lengths: Floats, states: Ints, dated: bool) -> Any:
    """The longest round step that resolves every state's stays. Dated lengths are microseconds.

    None if one stay is so much longer than the rest that no step serves.
    """
    lengths, states = lengths[lengths > 0], states[lengths > 0]
    if not len(lengths):
        return None
    shortest_median = min(np.median(lengths[states == state]) for state in np.unique(states))
    wanted = _round_down(shortest_median / STEPS_PER_STAY, _sizes(_UNITS, dated))
    sizes = _sizes(_ROUND_STEPS, dated)
    sizes = sizes[(sizes >= wanted) & (sizes * MAX_STEPS_PER_STAY >= lengths.max())]
    if not len(sizes) or sizes[0] > max(wanted, np.quantile(lengths, 0.75, method="lower")):
        return None
    return _as_step(sizes[0], dated)


def step_for_visits(gaps: Floats, dated: bool) -> Any:
    """The longest round step that resolves the gaps between inspections."""
    return _as_step(
        _round_down(np.median(gaps) / STEPS_PER_GAP, _sizes(_ROUND_STEPS, dated)), dated
    )


def _sizes(steps: tuple[str, ...], dated: bool) -> Floats:
    if dated:
        return np.array([pd.Timedelta(step) / pd.Timedelta(microseconds=1) for step in steps])
    return np.array([float(f"1e{power}") for power in range(-12, 19)])


def _round_down(size: float, sizes: Floats) -> float:
    return float(sizes[sizes <= size].max(initial=sizes[0]))


def _as_step(size: float, dated: bool) -> Any:
    return pd.Timedelta(microseconds=size) if dated else float(size)
