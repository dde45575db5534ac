import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel._panel import DAY, Clock, Schema

KEPT = np.delete(np.arange(40), [3, 10, 11, 12, 30])
ZONE = "Europe/Berlin"


def dates(start, freq, **kwargs):
    return pd.date_range(start, periods=40, freq=freq, **kwargs)


def table(times):
    return pd.DataFrame({"time": times, "x": 0.0})


def learn(times, **params):
    schema = Schema("Model", None, "time", **params)
    return schema, schema.learn(table(times)).on_grid()


GRIDS = {
    "cycles": (np.arange(40) + 7, 1),
    "tens": (np.arange(40) * 10 + 3, 10),
    "tenths": (np.arange(40) * 0.1 + 1000, 0.1),
    "epoch nanoseconds": (np.arange(40) * 10**9 + 1_700_000_000_123_456_789, 10**9),
    "minutes": (dates("2024-01-01", "15min"), pd.Timedelta("15min")),
    "hours over a clock change": (dates("2024-10-26 12:00", "h", tz=ZONE), pd.Timedelta("1h")),
    "wall-clock days": (dates("2024-03-10", "D", tz=ZONE), pd.Timedelta("1D")),
    "24 hours": (dates("2024-03-10 23:30", "D", tz="UTC").tz_convert(ZONE), pd.Timedelta("1D")),
    "weeks": (dates("2024-01-01", "7D"), pd.Timedelta("7D")),
    "four weeks": (dates("2023-02-01", "28D"), pd.Timedelta("28D")),
    "business days": (dates("2024-01-01", "B"), pd.offsets.BusinessDay()),
    "month starts": (dates("2024-01-01", "MS", tz=ZONE), pd.DateOffset(months=1)),
    "month ends": (dates("2024-01-01", "ME"), pd.DateOffset(months=1)),
    "business month ends": (dates("2024-01-01", "BME"), pd.DateOffset(months=1)),
    "the 30th": (
        pd.DatetimeIndex([pd.Timestamp("2023-01-30") + pd.DateOffset(months=k) for k in range(40)]),
        pd.DateOffset(months=1),
    ),
    "quarters": (dates("2024-01-01", "QS"), pd.DateOffset(months=3)),
    "date objects": (dates("2024-01-01", "D").date, pd.Timedelta("1D")),
    "periods": (pd.period_range("2024-01", periods=40, freq="M"), 1),
    "durations": (pd.to_timedelta(np.arange(40) * 2, "h"), pd.Timedelta("2h")),
}


@pytest.mark.parametrize("name", GRIDS)
def test_the_step_is_learned_and_gaps_are_counted(name):
    times, step = GRIDS[name]
    schema, grid = learn(times[KEPT])
    assert_array_equal(grid.rows, KEPT)
    assert schema.clock.step == step
    assert_array_equal(learn(times[KEPT], time_step=step)[1].rows, KEPT)
    assert_array_equal(schema.read(table(times[::4])).on_grid().rows, np.arange(0, 40, 4))


@pytest.mark.parametrize("name", ["wall-clock days", "24 hours", "date objects", "durations"])
def test_other_frames_keep_the_calendar(name):
    X = pl.from_pandas(table(GRIDS[name][0][KEPT]))
    for form in (X, X.to_pandas(use_pyarrow_extension_array=True)):
        assert_array_equal(Schema("Model", None, "time").learn(form).on_grid().rows, KEPT)


def test_rounded_fractional_times():
    assert_array_equal(learn(np.round(2000 + KEPT / 12, 4))[1].rows, KEPT)
    assert_array_equal(learn((500 + KEPT * 0.1).astype(np.float32))[1].rows, KEPT)


def test_irregular_visits_on_a_finer_grid():
    times = np.cumsum([0, 5, 7, 12, 9, 6, 20])
    assert_array_equal(learn(times)[1].rows, times)


@pytest.mark.parametrize(
    ("name", "shift"),
    [
        ("cycles", 0.5),
        ("tens", 5),
        ("minutes", pd.Timedelta("1s")),
        ("wall-clock days", pd.Timedelta("12h")),
        ("month starts", pd.Timedelta("3D")),
    ],
)
def test_one_stray_time_is_refused_rather_than_shrinking_the_step(name, shift):
    times = list(GRIDS[name][0])
    times[5] += shift
    with pytest.raises(ValueError, match="off the time grid"):
        learn(times)


def test_a_plant_that_turns_to_weekend_work_is_warned():
    schema, _ = learn(GRIDS["business days"][0])
    with pytest.warns(UserWarning, match="counts business days.*time_step='D'"):
        schema.read_histories(table(dates("2024-01-01", "D")))


def test_times_of_another_type_are_refused():
    schema, _ = learn(GRIDS["wall-clock days"][0])
    with pytest.raises(ValueError, match="type datetime, but Model was fitted on type zoned"):
        schema.read(table(dates("2024-01-01", "D")))


@pytest.mark.parametrize("step", [3, "soon", "-1D"])
def test_a_bad_step_for_dates(step):
    with pytest.raises(ValueError, match="time_step must be"):
        learn(dates("2024-01-01", "D"), time_step=step)


def jittered(times, most, unit="s"):
    return times + pd.to_timedelta(np.random.default_rng(0).integers(-most, most + 1, 40), unit)


def scattered(low, high, unit):
    gaps = np.random.default_rng(0).integers(low, high, 40)
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(gaps.cumsum(), unit)


JITTERED = {
    "days by a second": (jittered(dates("2024-01-01 06:00", "D"), 1), "1D"),
    "days by minutes": (jittered(dates("2024-01-01 06:00", "D"), 600), "1D"),
    "days by hours": (jittered(dates("2024-01-01 12:00", "D"), 4 * 3600), "1D"),
    "days over a clock change": (jittered(dates("2024-03-10 06:00", "D", tz=ZONE), 5), "1D"),
    "business days": (jittered(dates("2024-01-01 06:00", "B"), 600), "1B"),
    "business days around midnight": (jittered(dates("2024-01-01", "B"), 600), "1B"),
    "shifts": (jittered(dates("2024-03-25 06:00", "8h").tz_localize(ZONE), 60), "8h"),
    "quarter hours": (jittered(dates("2024-01-01", "15min"), 5), "15min"),
    "seconds": (jittered(dates("2024-01-01", "s"), 20, "ms"), "s"),
    "weeks": (jittered(dates("2024-01-01", "7D"), 3600), "7D"),
    "months": (jittered(dates("2024-01-01", "MS"), 3600), "1MS"),
    "hours as numbers": (24 * np.arange(40) + np.random.default_rng(0).uniform(-1, 1, 40), 24),
}


@pytest.mark.parametrize("name", JITTERED)
def test_jitter_leaves_the_step_round_and_snaps_as_advised(name):
    times, step = JITTERED[name]
    panel = Schema("Model", None, "time").learn(table(times[KEPT]))
    assert panel.clock.frequency == step
    assert_allclose(panel.gaps()[1:], np.diff(KEPT), atol=0.34)
    if not panel.clock.snaps:
        with pytest.raises(ValueError, match=f"off the time grid.*time_step={step!r}"):
            panel.on_grid()
    assert_array_equal(learn(times[KEPT], time_step=step)[1].rows, KEPT)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (scattered(30, 120, "D"), "1D"),
        (scattered(20 * 1440, 40 * 1440, "min"), "1D"),
        (scattered(3600, 12 * 3600, "s"), "h"),
    ],
)
def test_irregular_times_are_counted_in_a_round_unit(times, step):
    assert Schema("Model", None, "time").learn(table(times)).clock.frequency == step


@pytest.mark.parametrize("start", ["2024-03-25 06:00", "2024-10-21 06:00"])
def test_shifts_keep_to_the_wall_clock(start):
    assert_array_equal(learn(dates(start, "8h").tz_localize(ZONE)[KEPT])[1].rows, KEPT)
    unzoned = dates(start, "8h", tz=ZONE).tz_localize(None)
    assert_array_equal(learn(unzoned[KEPT], time_step="8h")[1].rows, KEPT)


@pytest.mark.parametrize("hour", ["00:00", "06:00", "22:00"])
@pytest.mark.parametrize("n_days", [10, 40])
def test_a_saturday_of_overtime_changes_no_other_row(hour, n_days):
    times = dates(f"2024-01-01 {hour}", "B")[:n_days]
    times = times.append(pd.DatetimeIndex([f"2024-01-06 {hour}"]))
    schema, grid = learn(times)
    assert schema.step == pd.offsets.BusinessDay()
    assert_array_equal(grid.rows, [*range(n_days), 4])
    assert_array_equal(np.flatnonzero(grid.surplus), [n_days])
    gaps = schema.read(table(times)).gaps()
    assert (gaps > 0).all()
    assert gaps.sum() == pytest.approx(n_days, abs=0.03)


def test_a_six_day_week_counts_calendar_days():
    times = dates("2024-01-01", "D")
    assert learn(times[times.day_of_week < 6])[0].step == pd.Timedelta("1D")


def test_a_format_1_clock_counts_as_it_did():
    clock = Clock("datetime", "business day", follows_plant=False)
    friday, saturday = np.full((1, 2), DAY), np.full((1, 2), 2 * DAY)
    assert_allclose(clock.steps_between(friday, saturday), 1 / 1.4)
    assert not clock.snaps
