"""Counts days, business days and months between stamps (see ``Times``)."""

import numpy as np

from skrel._core.typing import Array, Bools, Floats

DAY = 86_400e6  # microseconds
HOUR = DAY / 24
INSTANT, WALL = 0, 1
#: Five business days to the week, and the Gregorian calendar's mean month. A tick is 1.
MEAN_LENGTH = {"tick": 1.0, "day": DAY, "business day": DAY * 1.4, "month": DAY * 30.436875}
#: What a day of the weekend counts for when nothing else separates two rows, so that time moves.
WEEKEND_DAY = 0.01


def days(earlier: Floats, later: Floats) -> Floats:
    """Days by the wall clock where that is whole, else in 24 hours."""
    elapsed = (later - earlier) / DAY
    wall = elapsed[:, WALL]
    return np.where((wall == np.round(wall)) & (wall != 0), wall, elapsed[:, INSTANT])


def dates(stamps: Floats) -> Array:
    return np.floor(stamps[:, WALL] / DAY).astype(np.int64).astype("M8[D]")


def business_days(earlier: Floats, later: Floats) -> Floats:
    """NaN unless both fall on weekdays, at one time of day."""
    start, stop, elapsed = dates(earlier), dates(later), days(earlier, later)
    valid = np.is_busday(start) & np.is_busday(stop) & (elapsed == np.round(elapsed))
    return np.where(valid, np.busday_count(start, stop), np.nan)


def working_days(earlier: Floats, later: Floats) -> Floats:
    """Days between any stamps, with the weekends taken out."""
    start, stop = dates(earlier), dates(later)
    worked = np.busday_count(start, stop) + np.is_busday(stop) * (later[:, WALL] / DAY % 1)
    worked -= np.is_busday(start) * (earlier[:, WALL] / DAY % 1)
    least = WEEKEND_DAY * (later[:, INSTANT] - earlier[:, INSTANT]) / DAY
    return np.where(np.abs(worked) < np.abs(least), least, worked)


def days_past_friday(stamps: Floats) -> Floats:
    """1 on Saturday, 2 on Sunday, else 0. Sunday's last hour is a Monday's row taken early."""
    week = (stamps[:, WALL] + 3 * DAY) % (7 * DAY)  # 1970 opened on a Thursday
    return np.where(week < 7 * DAY - HOUR, np.maximum(week // DAY - 4, 0), 0)


def months(earlier: Floats, later: Floats) -> Floats:
    """NaN unless both have the same place in their months."""
    (start, day_a, anchors_a), (stop, day_b, anchors_b) = map(_place_in_month, (earlier, later))
    clipped = (anchors_a[0] & (day_b > day_a)) | (anchors_b[0] & (day_a > day_b))
    same_place = (day_a == day_b) | clipped | (anchors_a & anchors_b).any(axis=0)
    elapsed = days(earlier, later)
    valid = same_place & (elapsed == np.round(elapsed)) & (stop != start)
    return np.where(valid, (stop - start).astype(np.float64), np.nan)


def _place_in_month(stamps: Floats) -> tuple[Array, Array, Bools]:
    """The month, the day in it, and whether that is its last, last working or first working day."""
    day = dates(stamps)
    month = day.astype("M8[M]")
    first = month.astype("M8[D]")
    last = (month + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    anchors = [last, np.busday_offset(last, 0, "backward"), np.busday_offset(first, 0, "forward")]
    return month, day - first, day == np.array(anchors)


COUNTERS = {"day": days, "business day": business_days, "month": months}
