"""Learns the time step of a table from the gaps between its rows."""

import numpy as np

from skrel._core.typing import Floats
from skrel._panel import _calendar as calendar
from skrel._panel._calendar import DAY, HOUR, INSTANT
from skrel._panel._clock import Clock

#: A step is judged on about this many gaps.
SAMPLE_GAPS = 10_000
#: Gaps scatter around a step if the mean cosine of their phase reaches this, as it does up to a
#: standard deviation of 7% of the step.
MIN_PHASE_AGREEMENT = 0.9
#: A gap is common if it turns up this often, next to the commonest or among all.
COMMON_SHARE = 0.2
#: Most rows on weekends in a five-day plant. A six-day week has 0.17, and a full one 0.29.
MAX_WEEKEND_SHARE = 0.1
#: Among so many scattered dates, chance alone gives that few weekends once in a thousand tables.
MIN_SCATTERED_DATES = 50

_SECOND, _MINUTE = HOUR / 3600, HOUR / 60
_UNITS = (DAY, HOUR, _MINUTE, _SECOND, _SECOND / 1000)
#: In microseconds, longest first.
_USUAL_STEPS = [
    *(DAY * n for n in (14, 7, 2, 1)),
    *(HOUR * n for n in (12, 8, 6, 4, 3, 2, 1)),
    *(unit * n for unit in (_MINUTE, _SECOND) for n in (30, 20, 15, 10, 5, 2, 1)),
    *(1000.0 * n for n in (500, 200, 100, 50, 20, 10)),
]


def learn_clock(kind: str, earlier: Floats, later: Floats) -> Clock:
    """The step that best explains these pairs of successive stamps.

    That is the grid on which most of them lie; without one, the usual step around which they
    scatter; and failing that, a round unit.
    """
    if len(earlier) == 0:
        return Clock(kind, "day") if "datetime" in kind else Clock(kind)
    clock = _exact_grid(kind, earlier, later)
    earlier, later = (stamps[:: 1 + len(stamps) // SAMPLE_GAPS] for stamps in (earlier, later))
    if np.mean(clock.steps_between(earlier, later) % 1 == 0) >= 0.5:
        return clock
    gaps = later[:, INSTANT] - earlier[:, INSTANT]
    if "time" not in kind:
        size = float(f"{np.median(gaps):.2g}")
        return Clock(kind, "tick", size if (gaps % 1).any() else float(round(size)))
    clock = _round_step(kind, gaps)
    is_daily = clock == Clock(kind, "day") and np.median(gaps) < 1.5 * DAY
    return Clock(kind, "business day") if is_daily and _rests_on_weekends(earlier, later) else clock


def _exact_grid(kind: str, earlier: Floats, later: Floats) -> Clock:
    if "datetime" in kind:
        # Calendar arithmetic is slow, and the first pair rules out months in most tables.
        if not np.isnan(calendar.months(earlier[:1], later[:1])[0]):
            months = calendar.months(earlier, later)
            if not np.isnan(months).any():
                return Clock(kind, "month", _common_step(months))
        days = calendar.days(earlier, later)
        whole = days == np.round(days)
        if 2 * whole.sum() > len(days):
            size = _common_step(days[whole])
            if size == 1 and _counts_business_days(earlier[whole], later[whole], days[whole]):
                return Clock(kind, "business day")
            return Clock(kind, "day", size)
    return Clock(kind, "tick", _common_step(later[:, INSTANT] - earlier[:, INSTANT]))


def _common_step(gaps: Floats) -> float:
    """The smallest gap that is common, so that one stray time cannot halve the step."""
    ordered = np.sort(gaps)
    starts = np.flatnonzero(np.r_[True, ordered[1:] > ordered[:-1] * 1.005])
    counts = np.diff(np.r_[starts, len(ordered)])
    first = int(np.argmax(counts >= COMMON_SHARE * counts.max()))
    group = ordered[starts[first] : starts[first] + counts[first]]
    if (gaps != np.round(gaps)).any():
        steps = np.round(gaps / group.mean())
        near = np.abs(gaps / group.mean() - steps) < 0.01
        size = gaps[near].sum() / steps[near].sum() if steps[near].any() else group.mean()
        return float(f"{size:.12g}")
    if counts.max() < 0.5 * len(gaps) and ordered[-1] < 2**53:
        # Irregular visits on a finer grid, such as every 5 to 20 cycles.
        divisor = float(np.gcd.reduce(gaps.astype(np.int64)))
        if np.median(gaps) <= 50 * divisor:
            return divisor
    return float(group[len(group) // 2])


def _counts_business_days(earlier: Floats, later: Floats, days: Floats) -> bool:
    business = calendar.business_days(earlier, later)
    if not np.isnan(business).any():
        return bool((business < days).any())
    return _rests_on_weekends(earlier, later) and bool(
        np.median(days) == 1 or len(np.unique(calendar.dates(later))) >= MIN_SCATTERED_DATES
    )


def _rests_on_weekends(earlier: Floats, later: Floats) -> bool:
    """Whether some day of a weekend was passed over, and few rows fall on one."""
    start, stop = calendar.days_past_friday(earlier), calendar.days_past_friday(later)
    if np.mean([start > 0, stop > 0]) > MAX_WEEKEND_SHARE:
        return False
    rested = calendar.days(earlier, later) - calendar.working_days(earlier, later)
    return bool((rested > 1).any())


def _round_step(kind: str, gaps: Floats) -> Clock:
    candidates = [Clock.of_length(kind, size) for size in _USUAL_STEPS]
    if "datetime" in kind:
        candidates = [*(Clock(kind, "month", size) for size in (12.0, 6.0, 3.0, 1.0)), *candidates]
    for clock in candidates:
        steps = clock.steps_in(gaps)
        agreement = np.mean(np.cos(2 * np.pi * steps) * (steps > 0.5))
        if agreement >= MIN_PHASE_AGREEMENT and np.mean(np.round(steps) == 1) >= COMMON_SHARE:
            return clock
    # A daily round made at any hour has a median gap of about a day, on either side of it.
    return Clock.of_length(kind, next((u for u in _UNITS if 0.75 * u <= np.median(gaps)), 1.0))
