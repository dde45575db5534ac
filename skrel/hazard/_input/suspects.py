"""Signs that a table was not read as its owner meant."""

from typing import Any

import numpy as np

from skrel._core.warning import warn
from skrel.hazard._input.risk_sets import PeriodTotals
from skrel.hazard._input.spells import Spells

#: A fit warns when binning loses more than this share of the events. Backblaze's disks lose 4%.
LOST_EVENTS_WARNING = 0.25
#: And if over this share of its periods are empty: just under that of rows two periods apart.
EMPTY_PERIODS_WARNING = 0.4
#: An update may skip as many periods as the model has seen, or a month of daily ones.
MIN_SKIPPED_PERIODS = 30


def warn_of_empty_periods(totals: PeriodTotals, step: Any) -> None:
    empty = totals.n_entries == 0
    if empty.mean() > EMPTY_PERIODS_WARNING:
        warn(
            f"No row is at risk in {empty.sum():,} of {len(empty):,} periods of {step}. A row "
            "without a stop stands for one period, so set period to the spacing of the rows; or "
            "look for a mistyped time."
        )


def warn_of_lost_events(totals: PeriodTotals) -> None:
    n_events = totals.n_lost_events + int(totals.n_events.sum())
    if totals.n_lost_events > LOST_EVENTS_WARNING * n_events:
        warn(
            f"Binning loses {totals.n_lost_events} of {n_events} events: their units were not "
            "under observation when the period opened, or had another event in it. Use a shorter "
            "period, or link='exponential', which loses none."
        )


def refuse_fitted_rows(spells: Spells, n_fitted: int) -> None:
    is_old = (spells.stop <= n_fitted) & ~spells.is_running
    if is_old.any():
        raise ValueError(
            f"The row of {spells.panel.describe(int(is_old.argmax()))} lies within the {n_fitted} "
            "periods already fitted. Pass later rows only, or fit again on all."
        )


def refuse_long_skip(spells: Spells, n_fitted: int) -> None:
    """A mistyped time would close every period before it to later updates."""
    order = np.argsort(spells.start, kind="stable")
    reached = np.maximum.accumulate(np.append(n_fitted, spells.stop[order[:-1]]))
    skipped = spells.start[order] - reached
    if skipped.max() > max(n_fitted, MIN_SKIPPED_PERIODS):
        raise ValueError(
            f"The row of {spells.panel.describe(int(order[skipped.argmax()]))} follows "
            f"{skipped.max():,.0f} periods without rows. Correct its time, or pass n_periods if "
            "the gap is real."
        )
