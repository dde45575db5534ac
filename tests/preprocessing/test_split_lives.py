import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import skrel
from skrel.datasets import make_plant
from skrel.preprocessing import split_lives

NAN = np.nan
START = pd.Timestamp("2024-03-27")
ZONE = "Europe/Berlin"


def day(offsets):
    return START + pd.to_timedelta(offsets, "D")


def readings(days=range(8), asset="P1", **columns):
    return pd.DataFrame({"asset": asset, "time": day(list(days)), "heat": 1.5, **columns})


def events(days, failed=True, asset="P1", **columns):
    return pd.DataFrame({"asset": asset, "time": day(days), "failed": failed, **columns})


def split(table, log, **options):
    keys = {"asset_col": "asset", "time_col": "time", "failed_col": "failed"}
    return split_lives(table, log, **keys | options)


def by_hours(hours, log):
    return split(readings(range(len(hours)), hours=hours), log, usage_col="hours")


def test_failed_replaced_and_running_lives():
    data = split(readings(), events([2, 5], [True, False]))
    assert list(data.X) == ["life_id", "time", "heat", "midlife"]
    assert_array_equal(data.y, [2, 1, 0, *[NAN] * 5])
    expected = {
        "life_id": ["P1#1", "P1#2", "P1#3"],
        "asset": "P1",
        "start": day([NAN, 2, 5]),
        "end": day([2, 5, NAN]),
        "ending": ["failure", "preventive", "running"],
        "failed": [True, False, False],
        "midlife": [True, False, False],
        "n_rows": [3, 3, 2],
        "duration": [2.0, 2.0, 1.0],
    }
    assert_frame_equal(data.lives, pd.DataFrame(expected), check_dtype=False)
    assert data.roles["time_step"] == pd.Timedelta("1D")


ROWS = st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 12)), min_size=1, unique=True)
ORDERS = st.lists(st.tuples(st.sampled_from("abc"), st.integers(-2, 14), st.booleans()))


@given(ROWS, ORDERS, st.integers(0, 15))
def test_against_a_row_by_row_twin(rows, orders, as_of):
    as_of = max(as_of, min(time for _, time in rows))
    orders = [order for order in orders if order[0] in {a for a, time in rows if time <= as_of}]
    table = pd.DataFrame(rows, columns=["asset", "time"]).assign(hours=lambda X: 10.0 * X.time)
    log = pd.DataFrame(orders, columns=["asset", "time", "failed"])
    ids, left = {}, {}
    for row, (asset, time) in enumerate(rows):
        own = {t for a, t, _ in orders if a == asset and t <= as_of}
        end = min((t for t in own if t >= time), default=None)
        if time <= as_of:
            ids[row] = f"{asset}#{1 + sum(t < time for t in own)}"
            left[row] = end - time if (asset, end, True) in orders else NAN
    data = split(table, log, as_of=as_of)
    assert data.X.life_id.to_dict() == ids
    assert_series_equal(data.y, pd.Series(left, dtype=float))
    hourly = split(table, log.assign(hours=10.0 * log.time), as_of=as_of, usage_col="hours")
    assert_allclose(hourly.y, 10 * data.y)


@pytest.mark.parametrize("usage_col", [None, "hours"])
def test_polars_and_index_levels_give_the_same(usage_col):
    table = readings(hours=np.arange(8.0) * 20).sample(frac=1, random_state=0)
    log = events([2, 5.5])
    want = split(table, log, usage_col=usage_col)
    assert want.X.index.equals(table.index)
    got = split(pl.from_pandas(table), pl.from_pandas(log), usage_col=usage_col)
    assert_frame_equal(got.X.to_pandas(), want.X.reset_index(drop=True))
    assert_frame_equal(got.lives, want.lives)
    assert_array_equal(got.y, want.y)
    indexed = table.set_index(["asset", "time"])
    got = split(indexed, log.set_index("asset"), usage_col=usage_col)
    assert got.X.index.equals(indexed.index)
    assert_array_equal(got.y, want.y)
    assert got.roles == want.roles


def test_an_event_between_readings():
    assert_allclose(split(readings(range(4)), events([1.25])).y, [1.25, 0.25, NAN, NAN])


def test_of_two_events_on_a_day_the_first_ends_the_life():
    data = split(readings(range(4)), events([1.25, 1.5], [True, False]))
    assert list(data.lives.ending) == ["failure", "running"]
    assert list(split(readings(), events([2, 2], [False, True])).lives.failed) == [True, False]


@pytest.mark.parametrize("zone", [None, ZONE])
@pytest.mark.parametrize("as_dates", [False, True])
def test_the_reading_on_the_date_of_an_event_is_the_last_of_its_life(zone, as_dates):
    table, log = readings(np.array([0, 1, 2, 3, 4, 7]) + 0.25), events([1, 6])
    table["time"] = table.time.dt.tz_localize(zone)
    log["time"] = log.time.dt.date if as_dates else log.time
    assert_array_equal(split(table, log).y, [1, 0, 4, 3, 2, NAN])


def test_readings_that_may_belong_to_either_life_are_left_out():
    with pytest.warns(UserWarning, match="3 readings.*either life"):
        data = split(readings(np.arange(10) / 4), events([1]))
    assert data.y.dropna().to_dict() == {0: 4, 1: 3, 2: 2, 3: 1, 4: 0}
    assert list(data.X.index[5:]) == [8, 9]


def test_time_zones():
    table, log = readings(np.arange(8) + 0.25), events([6.25])
    table["time"] = table.time.dt.tz_localize(ZONE)
    with pytest.raises(ValueError, match=r"events is of type datetime.*tz_localize"):
        split(table, log)
    log["time"] = log.time.dt.tz_localize(ZONE).dt.tz_convert("Asia/Tokyo")
    assert_array_equal(split(table, log).y, [6, 5, 4, 3, 2, 1, 0, NAN])
    assert len(split(table, log, as_of="2024-03-29 06:00").X) == 3


@pytest.mark.parametrize("as_of", ["2024-03-31", dt.date(2024, 3, 31), np.datetime64("2024-03-31")])
def test_as_of_hides_what_came_later(as_of):
    data = split(readings(), events([1, 6]), as_of=as_of)
    assert_array_equal(data.y, [1, 0, NAN, NAN, NAN])
    assert list(data.lives.ending) == ["failure", "running"]


@pytest.mark.parametrize("usage_col", [None, "hours"])
@pytest.mark.parametrize(("renewed", "midlife"), [(-1, False), (-30, True)])
def test_a_life_is_new_only_if_its_readings_begin_soon(usage_col, renewed, midlife):
    table = readings(hours=np.arange(8.0))
    assert list(split(table, events([renewed]), usage_col=usage_col).lives.midlife) == [midlife]


def test_a_pause_after_an_event_is_the_repair_unless_the_counter_ran():
    table, log = readings([0, 1, 2, 40, 41, 42], hours=[0, 1, 2, 40, 41, 42]), events([2])
    assert list(split(table, log).lives.midlife) == [True, False]
    assert list(split(table, log, usage_col="hours").lives.midlife) == [True, True]


@pytest.mark.parametrize("log", [events([]), pd.DataFrame(), pl.from_pandas(events([]))])
@pytest.mark.parametrize("usage_col", [None, "hours"])
def test_no_events(log, usage_col):
    data = split(readings(hours=np.arange(8)), log, usage_col=usage_col)
    assert data.y.isna().all()
    assert list(data.lives.ending) == ["running"]


@pytest.mark.parametrize(("ours", "theirs"), [(7, "7"), ("7", 7.0), (7, np.uint8(7))])
def test_ids_of_another_type_match(ours, theirs):
    assert split(readings(asset=ours), events([2], asset=theirs)).y[0] == 2


@pytest.mark.parametrize(("ours", "theirs"), [("P1", "p1 "), ("007", 7)])
def test_ids_in_another_spelling_match_with_a_warning(ours, theirs):
    with pytest.warns(UserWarning, match="is taken to be"):
        assert split(readings(asset=ours), events([2], asset=theirs)).y[0] == 2


def test_events_of_assets_without_readings_are_reported():
    with pytest.warns(UserWarning, match="1 of the 2 assets.*'P-1'"):
        data = split(readings(), events([2, 4], asset=["P-1", "P1"]))
    assert data.y[0] == 4


def test_a_shutdown_does_not_age_a_machine():
    data = by_hours([100, 120, 120, 120, 140, 160, 160, 180], events([5]))
    assert list(data.X) == ["life_id", "heat", "hours", "midlife"]
    assert data.roles == {"unit_col": "life_id", "time_col": "hours", "midlife_col": "midlife"}
    assert_series_equal(data.y, pd.Series([60, 40, 20, 0, NAN], [0, 1, 4, 5, 7]))


@pytest.mark.parametrize(
    ("hours", "log", "left"),
    [
        ([0, 20, 40], events([1.5]), [30, 10, NAN]),
        ([0, 20, 40], events([1.5], hours=22), [22, 2, NAN]),
        ([0, 20], events([1.5]), [30, 10]),
        ([0, 20, 20], events([9]), [20, 0]),
        ([500, 520, 0, 20], events([1, 3]), [20, 0, 20, 0]),
        ([NAN, 20, NAN, 60, NAN], events([4]), [60, 40, 20]),
    ],
    ids=["interpolated", "logged", "extrapolated", "idle", "reset with the life", "gaps"],
)
def test_usage_at_an_event(hours, log, left):
    assert_allclose(by_hours(hours, log).y, left)


@pytest.mark.parametrize(
    "hours",
    [
        [900, 920, 940, 20, 40, 60],
        [900, 920, 940, 500, 520, 540],
        [900, 920, 0, 0, 980, 1000],
        [900, 920, 99999, 960, 980, 1000],
    ],
    ids=["reset", "another meter", "dropout", "sentinel"],
)
def test_a_counter_that_falls_is_bridged(hours):
    with pytest.warns(UserWarning, match="'hours' falls 1 time.*'P1'"):
        data = by_hours(hours, events([5]))
    assert_allclose(data.X.hours, np.arange(900, 1001, 20))
    assert_allclose(data.y, np.arange(100, -1, -20))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: split(readings(), events([2]).drop(columns="time")), "time_col.*events has"),
        (lambda: split(readings(), events([2]), usage_col="h"), "usage_col='h'.*readings has"),
        (lambda: split(readings(), events([2], "yes")), "'failed'"),
        (lambda: split(readings(), events([2], None)), "'failed' must be true or false"),
        (lambda: split(readings(), events([2, NAN])), "events has no time at row 1"),
        (lambda: split(readings(), events([2]).assign(time=2)), "type number.*type datetime"),
        (lambda: split(readings([0, 1, 1]), events([2])), "repeated row for unit 'P1'"),
        (lambda: split(readings(), events([2]), as_of="01/04/2024"), "as_of must read like"),
        (lambda: split(readings(), events([2]), as_of="2020-01-01"), "no readings up to"),
        (lambda: by_hours([8, 3] * 6, events([20])), "running total.*cumsum"),
        (lambda: by_hours([NAN] * 3, events([2])), "no reading for asset 'P1'"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_readings_own_columns_are_not_overwritten():
    data = split(readings(midlife=3.0), events([2]))
    assert (data.X.midlife == 3).all()
    assert data.X[data.roles["midlife_col"]].dtype == bool


@pytest.mark.parametrize(("usage_col", "per_day"), [(None, 1), ("hours", 20)])
def test_the_result_goes_straight_to_the_regressor(usage_col, per_day):
    rng, tables, logs = np.random.default_rng(0), [], []
    for asset in range(5):
        lengths = rng.integers(15, 30, 4)
        wear = np.concatenate([np.arange(1, n + 1) / n for n in lengths])[5:-5]
        heat = wear**2 + rng.normal(0, 0.02, len(wear))
        tables.append(readings(range(len(wear)), asset).assign(heat=heat))
        logs.append(events(np.flatnonzero(wear == 1), asset=asset))
    table = pd.concat(tables)
    if usage_col:
        table["hours"] = 20.0 * table.index
    data = split(table, pd.concat(logs), usage_col=usage_col)
    model = skrel.RULRegressor(**data.roles, n_copies=1, random_state=0).fit(data.X, data.y)
    assert np.nanmean(np.abs(model.predict(data.X) - data.y)) < 4 * per_day


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas])
def test_the_rows_in_service_are_those_of_running_lives(convert):
    plant = make_plant(n_pumps=4, n_days=200, mean_life=50, random_state=0)
    readings = convert(plant.readings.sample(frac=1, random_state=0))
    columns = {"asset_col": "pump", "time_col": "date", "failed_col": "failed"}
    data = split_lives(readings, convert(plant.events), **columns)
    running = set(data.lives.life_id[data.lives.ending == "running"])
    assert list(data.in_service["life_id"]) == [
        life for life in data.X["life_id"] if life in running
    ]
    with pytest.raises(ValueError, match="call it by the same name"):
        split_lives(readings, plant.events.rename(columns={"pump": "Asset Tag"}), **columns)
