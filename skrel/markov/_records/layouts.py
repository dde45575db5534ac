"""Refuses a table that is laid out otherwise than ``rows`` says, since its fit would be wrong."""

import numpy as np

from skrel._core.typing import Floats, Ints
from skrel._panel import Panel

#: Fewer gaps than this show no pattern.
MIN_GAPS = 20
#: The share of gaps that may skip steps. Weekends skip 0.2; cav, at its yearly step, skips 0.49.
MAX_SKIPPING = {"auto": 0.4, "step": 0.6}
#: A Markov chain loses no stay to a gap: it needs only some pairs of successive steps.
MAX_SKIPPING_IN_A_CHAIN = 0.9
#: The share that skips times the share off the grid. Jitter of a quarter step, with one row in
#: ten missing, gives 0.016.
MAX_IRREGULARITY = 0.02
#: The share of a log's rows that may repeat their state unremarked. In psor it is 0.56.
MAX_REPEATING = 0.3
#: How much more often one state may be visited than another. In cav it is 1.9.
MAX_PACE_RATIO = 3

_INSPECTION = "Set rows='inspection' if the state was seen only at these visits."


def check_layout(rows: str, panel: Panel, codes: Ints, gaps: Floats, *, has_stays: bool) -> None:
    """``gaps`` are the steps since the row before, which need not be whole."""
    if rows in ("episode", "inspection") or gaps.max() < 1.5:
        return
    follows = np.ones(len(codes), dtype=bool)
    follows[panel.offsets[:-1]] = False
    inner = follows.copy()
    inner[panel.last_rows] = False  # the last row of a log may repeat the state
    before = np.roll(codes, 1)
    changes = (codes != before)[inner]
    if rows == "change":
        if _has_visits(gaps[inner], changes, before[inner]):
            raise ValueError(
                f"X looks like a table of inspections: {1 - changes.mean():.0%} of its rows repeat "
                f"the state, at irregular times. {_INSPECTION} If the times "
                "of the changes are exact, drop the rows that repeat a state, but each unit's last."
            )
        return
    gaps, changing = gaps[follows], changes.mean() if inner.any() else 1.0
    uneven = np.mean(np.abs(gaps - 1) >= 0.5)
    if rows == "auto" and ((changing == 1 and uneven > 0.1) or (changing > 0.5 and uneven > 0.5)):
        raise ValueError(
            "X looks like a log of state changes: its rows are unevenly spaced and seldom repeat "
            "a state. Set rows='change' if it is one, or rows='step' if steps are really missing. "
            + _INSPECTION
        )
    skipping, off_grid = np.mean(gaps >= 1.5), np.mean(np.abs(gaps - gaps.round()) > 0.3)
    allowed = MAX_SKIPPING[rows] if has_stays else MAX_SKIPPING_IN_A_CHAIN
    if len(gaps) >= MIN_GAPS and (skipping > allowed or skipping * off_grid > MAX_IRREGULARITY):
        may_insist = rows == "auto" and allowed < skipping <= MAX_SKIPPING["step"]
        raise ValueError(
            f"X looks like a table of inspections: {skipping:.0%} of its rows come more than one "
            f"step of {panel.clock.step} after the row before, and a record of steps learns "
            f"nothing across such gaps. {_INSPECTION} Set rows='change' if they are the times of "
            "the changes." + " Set rows='step' if steps are really missing." * bool(may_insist)
        )


def _has_visits(gaps: Floats, changes: Ints, before: Ints) -> bool:
    """Visits come irregularly, at much the same pace in every state, and often find no change.

    A log has repeats too. But a heartbeat is regular, and where several codes were mapped to one
    state, some other state seldom repeats or has gaps of another size.
    """
    repeats = ~changes
    quiet = gaps[repeats & np.roll(repeats, 1)]
    if len(quiet) < MIN_GAPS or repeats.mean() <= MAX_REPEATING or not changes.any():
        return False
    states = [before == state for state in np.flatnonzero(np.bincount(before) >= MIN_GAPS / 2)]
    paces = [np.median(gaps[own]) for own in states]
    return bool(
        np.mean(np.abs(quiet - np.median(quiet)) > 0.1 * np.median(quiet)) > MAX_REPEATING
        and all(repeats[own].mean() > MAX_REPEATING / 2 for own in states)
        and max(paces, default=0) < MAX_PACE_RATIO * min(paces, default=0)
    )
