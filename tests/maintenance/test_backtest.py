import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel import HybridSemiMarkovHMM
from skrel.datasets import make_degradation
from skrel.maintenance import ReplacementPolicy, backtest
from skrel.metrics import brier_score
from tests.maintenance.models import Weibull, dated, histories, weibull_lives

LIVES, STARTS = np.ceil(weibull_lives(150)), np.arange(150) * 2 + 5


@pytest.mark.parametrize("labelled", [True, False])
def test_a_fit_sees_only_what_was_known(labelled):
    seen = []

    class Spy(Weibull):
        def fit(self, X, y=None):
            seen.append((X, y))
            return super().fit(X, y)

    X, y = histories(LIVES, starts=STARTS)
    backtest(Spy(), X, y if labelled else None, cutoffs=[100, 200], horizon=20)
    for cutoff, (rows, labels) in zip([100, 200], seen, strict=True):
        want = histories(LIVES, cutoff - STARTS[: len(LIVES)].clip(max=cutoff), starts=STARTS)
        known = (want[0].time <= cutoff).to_numpy()
        assert_array_equal(rows, want[0][known])
        assert_array_equal(labels, want[1][known])


@pytest.mark.parametrize("step", [1, 7])
def test_the_forecast_is_for_the_units_that_lasted_to_the_cutoff(step):
    X, y = histories(LIVES, step=step, starts=STARTS)
    row = backtest(Weibull(), X, y, cutoffs=[200], horizon=20).loc[200]
    running = (STARTS <= 200) & (STARTS + LIVES > 200)
    age, left = 200 - STARTS[running], (STARTS + LIVES - 200)[running]
    survival = np.exp((age / 50) ** 2.5 - ((age + 20) / 50) ** 2.5)
    assert row.known_failures == (STARTS + LIVES <= 200).sum()
    assert (row.in_service, row.actual, row.withdrawn) == (running.sum(), (left <= 20).sum(), 0)
    assert_allclose(
        [row.expected, row.brier], [(1 - survival).sum(), brier_score(left, survival, 20)]
    )
    assert row.lower < row.expected < row.upper


def test_units_that_leave_are_counted_apart():
    X, y = histories([30, 99, 99, 8, 3], watched=np.array([99, 15, 40, 99, 99]))
    row = backtest(Weibull(), X, y, cutoffs=[5], horizon=20).loc[5]
    assert (row.known_failures, row.in_service, row.actual, row.withdrawn) == (1, 4, 1, 1)


def test_a_policy_against_a_replay_unit_by_unit():
    X, y = histories(LIVES, starts=STARTS)
    policy = ReplacementPolicy(Weibull(), failure_cost=5, interval=7, lead_time=2, cv=2)
    row = backtest(policy, X, y, cutoffs=[200], horizon=28).loc[200]
    known = (X.time <= 200).to_numpy()
    policy.fit(X[known], np.where(X.time + y <= 200, y, np.nan)[known])
    running = X.unit.isin(X.unit[(X.time == 200) & (y > 0)])
    ordered = X.unit[running & X.time.isin([200, 207, 214, 221]) & (y > 2) & policy.predict(X)]
    missed = set(X.unit[running & (X.time + y <= 228)]) - set(ordered)
    assert (row.replaced, row.missed) == (ordered.nunique(), len(missed))
    assert row.cost == row.replaced + 5 * row.missed


def test_dates_zones_and_other_tables():
    X, y = histories(LIVES, starts=STARTS)
    want = backtest(Weibull(), X, y, cutoffs=[182], horizon=14)
    zoned = dated(X).assign(time=lambda rows: rows.time.dt.tz_localize("Europe/Rome"))
    for table in (dated(X), zoned, pl.from_pandas(dated(X))):
        got = backtest(Weibull(), table, y, cutoffs=["2024-07-01"], horizon=pd.Timedelta(weeks=2))
        assert_allclose(got, want)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cutoffs": [0]}, "No unit was in service"),
        ({"horizon": 900}, "outcome is not yet known"),
        ({"horizon": 0}, "above 0"),
        ({"cutoffs": []}, "at least one time"),
        ({"cutoffs": [pd.Timestamp("2024-01-01")]}, "time column holds numbers"),
        ({"model": Weibull(time_col=None)}, "set unit_col and time_col"),
        ({"model": Weibull(max_rul=10)}, "caps life"),
    ],
)
def test_bad_arguments(arguments, message):
    X, y = histories(LIVES, starts=STARTS)
    with pytest.raises(ValueError, match=message):
        backtest(**{"model": Weibull(), "X": X, "y": y, "cutoffs": [99], "horizon": 20} | arguments)


def test_running_hours_are_cut_at_their_dates():
    X = make_degradation(40, mean_life=50, n_sensors=3, random_state=0).X_train.reset_index()
    day = X.pop("cycle") + 4 * X.unit
    dates, meter = (
        pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"),
        16 * day + 1000 * (X.unit % 7),
    )
    model = HybridSemiMarkovHMM(
        topology="left_to_right", unit_col="unit", time_col="t", random_state=0
    )
    want = backtest(model, X.assign(t=dates), cutoffs=["2024-04-30"], horizon=20, random_state=0)
    got = backtest(
        model, X.assign(t=meter), cutoffs=["2024-04-30"], horizon=320, dates=dates, random_state=0
    )
    pd.testing.assert_frame_equal(got, want)
    with pytest.raises(ValueError, match="pass the date of each row as dates"):
        backtest(model, X.assign(t=meter), cutoffs=["2024-04-30"], horizon=320)
    with pytest.raises(ValueError, match="row order of X"):
        backtest(model, X.assign(t=meter), cutoffs=["2024-04-30"], horizon=320, dates=dates[::-1])
