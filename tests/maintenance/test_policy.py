import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError, UndefinedMetricWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold

import skrel
from skrel.datasets import fetch_cmapss
from skrel.maintenance import ReplacementPolicy
from skrel.maintenance._costs import Costs, Cycles, cheapest_age
from skrel.model_selection import UnitKFold
from tests.maintenance.models import Weibull, aged, dated, histories, weibull_lives

LIVES = weibull_lives(200)


def policy(model=None, **params):
    return ReplacementPolicy(model or Weibull(), **{"failure_cost": 5, "cv": 2} | params)


def replacement_age(fitted):
    ages = np.arange(0, 500, 0.1)
    return ages[fitted.predict(aged(ages)).argmax()]


def test_the_best_age_of_a_weibull_law():
    lives = weibull_lives(400_000, 2.5, 1000)
    cycles = Cycles(lives, np.ones(len(lives), bool), np.zeros(len(lives), bool))
    assert cheapest_age(cycles, lives - 1e-6, Costs(5, 1)) == pytest.approx(493.04695, abs=0.1)


def test_a_model_of_age_alone_leads_to_the_best_age():
    fitted = policy(Weibull(2.5, 1000), interval=10).fit(
        *histories(weibull_lives(2000) * 20, step=10)
    )
    assert replacement_age(fitted) == pytest.approx(493, abs=15)
    assert fitted.fixed_age_ == pytest.approx(493, abs=15)
    assert fitted.cost_rate_ == pytest.approx(0.00346204, rel=2e-3)


def test_turbofans_run_to_failure(real_data):
    real_data("cmapss")
    X = fetch_cmapss("FD001", download_if_missing=False).X_train.index.to_frame(index=False)
    fitted = policy(Weibull(5, 220, time_col="cycle"), failure_cost=10, interval=10)
    summary = fitted.fit(X.assign(age=X.cycle)).summary()
    assert summary.excess["run to failure"] == pytest.approx(8.7232, abs=5e-5)
    lives, ages = X.groupby("unit").size().to_numpy(), np.arange(10, 400, 10)[:, None]
    rates = np.where(lives > ages, 1, 10).sum(axis=1) / np.minimum(lives, ages).sum(axis=1)
    assert summary.cost_rate["best fixed age"] == pytest.approx(rates.min())


@pytest.mark.parametrize(("interval", "lead_time"), [(1, 0), (5, 0), (5, 8), (2.5, 0.5)])
@pytest.mark.parametrize("whole", [False, True])
def test_the_score_against_a_replay_unit_by_unit(interval, lead_time, whole):
    lives = np.ceil(LIVES) if whole else LIVES
    X, y = histories(lives)
    fitted = policy(interval=interval, lead_time=lead_time).fit(X, y)
    cost = time = 0
    for unit, says in pd.Series(fitted.predict(X)).groupby(X.unit):
        ages = np.ceil(np.arange(1, 200) * interval).astype(int)
        due = [age + lead_time for age in ages if age < len(says) and says.iloc[age]]
        in_time = bool(due) and due[0] < lives[unit]
        cost, time = cost + (1 if in_time else 5), time + (due[0] if in_time else lives[unit])
    assert fitted.score(X, y) == pytest.approx(-cost / time)
    assert fitted.cost_rate_ == pytest.approx(cost / time)
    assert replacement_age(fitted) + lead_time == pytest.approx(24.65, abs=interval + 1.5)


@pytest.mark.parametrize("watched", [np.random.default_rng(0).integers(5, 90, 1000), 45])
def test_running_units_leave_the_costs_as_they_are(watched):
    lives = weibull_lives(1000)
    whole, cut = (policy().fit(*histories(lives, limit)) for limit in (np.inf, watched))
    assert_allclose(cut.summary().cost_rate, whole.summary().cost_rate, rtol=0.05)
    assert replacement_age(cut) == pytest.approx(replacement_age(whole), abs=3)


def test_time_in_service_is_the_product_limit_mean():
    watched = np.where(LIVES.max() == LIVES, 999, np.random.default_rng(0).integers(5, 90, 200))
    summary = policy().fit(*histories(LIVES, watched)).summary()
    curve = KaplanMeierFitter().fit(np.minimum(LIVES, watched), watched >= LIVES)
    steps = curve.survival_function_.iloc[:, 0]
    assert summary.service["run to failure"] == pytest.approx(
        steps.iloc[:-1] @ np.diff(steps.index)
    )


def test_the_summary_is_consistent():
    X, y = histories(LIVES)
    fitted = policy(interval=5).fit(X, y)
    summary = fitted.summary()
    pd.testing.assert_frame_equal(summary, fitted.summary(X, y))
    for name in ("cost_rate", "excess", "saving"):
        assert summary[name].between(summary[f"{name}_lower"], summary[f"{name}_upper"]).all()
    assert summary.cost_rate.idxmin() == "perfect foresight"
    assert summary.cost_rate["run to failure"] == pytest.approx(5 / LIVES.mean())
    half_width = 1.645 * LIVES.std() / LIVES.mean() / np.sqrt(len(LIVES))
    row = summary.loc["run to failure"]
    assert (row.cost_rate_upper - row.cost_rate_lower) / row.cost_rate / 2 == pytest.approx(
        half_width, rel=0.1
    )


def test_no_failure_in_the_replay_does_not_mean_no_risk():
    row = policy(Weibull(40, 50)).fit(*histories(weibull_lives(20, 40))).summary().loc["policy"]
    assert row.failed == 0
    assert row.cost_rate_upper > 1.3 * row.cost_rate


def test_dearer_failures_mean_earlier_replacement():
    X, y = histories(LIVES)
    ages = [replacement_age(policy(failure_cost=cost).fit(X, y)) for cost in (2, 5, 20, 100)]
    assert (np.diff(ages) < 0).all()


def test_held_out_units_correct_a_model_that_is_too_hopeful():
    fitted = policy(Weibull(scale=100)).fit(*histories(LIVES))
    assert replacement_age(fitted) == pytest.approx(24.65, abs=3)


@pytest.mark.parametrize(
    ("model", "lives", "cost"),
    [(Weibull(), LIVES, 1), (Weibull(), LIVES, 0.5), (Weibull(1), weibull_lives(200, 1), 10)],
)
def test_nothing_is_replaced_where_that_cannot_pay(model, lives, cost):
    X, y = histories(lives)
    fitted = policy(model, failure_cost=cost).fit(X, y)
    assert not fitted.predict(X).any()
    assert (fitted.summary().excess >= 0).all()


def test_sparse_rows_lengthen_the_look_ahead():
    X, y = histories(LIVES, step=6)
    assert policy(lead_time=2).fit(X, y).horizon_ == 8


def test_readings_that_stop_long_before_failure_are_not_held_against_the_policy():
    X, y = histories(LIVES)
    early = ((X.unit % 2 == 0) | (X.time < 3)).to_numpy()
    assert policy().fit(X[early], y[early]).cost_rate_ == pytest.approx(0.0692, rel=0.12)


def test_a_policy_is_learned_before_any_failure():
    with pytest.warns(UserWarning, match="on trust"):
        fitted = policy(Weibull(8)).fit(*histories([99] * 10, watched=10))
    assert 25 < replacement_age(fitted) < 45
    assert np.isnan(fitted.cost_rate_)
    with pytest.raises(ValueError, match="None of these units was followed until it failed"):
        fitted.summary()
    with pytest.warns(UndefinedMetricWarning, match="The score is NaN"):
        assert np.isnan(fitted.score(*histories([99], watched=10)))


def test_the_plan():
    fitted = policy(interval=5, lead_time=2).fit(*histories(LIVES))
    X, _ = histories([99] * 4, watched=np.array([10, 60, 3, 35]))
    plan, latest = fitted.plan(X, coverage=0.8), X.groupby("unit").tail(1).iloc[[1, 3, 0, 2]]
    assert plan.index.tolist() == [1, 3, 0, 2]
    assert plan.action.tolist() == ["replace", "replace", "keep", "keep"]
    assert_allclose(plan.risk, 1 - skrel.predict_survival_function(fitted, latest, 7)[:, 0])
    assert_allclose(plan.rul, skrel.predict_rul(fitted, latest))
    assert_allclose(plan[["lower", "upper"]], skrel.predict_interval(fitted, latest, 0.8))
    parts = dd.from_pandas(X, npartitions=2).shuffle(on="unit")
    for table in (X.sample(frac=1, random_state=0), pl.from_pandas(X), parts):
        pd.testing.assert_frame_equal(fitted.plan(table, coverage=0.8), plan)


def test_dates_and_any_row_order_give_the_same_policy():
    X, y = histories(LIVES, starts=np.arange(200) + 1)
    want = policy(interval=7, lead_time=2).fit(X, y)
    rows = np.random.default_rng(0).permutation(len(X))
    got = policy(interval=pd.Timedelta(weeks=1), lead_time="2D")
    got.fit(dated(X).iloc[rows], pd.to_timedelta(y[rows], "D"))
    assert (got.threshold_, got.horizon_) == (want.threshold_, 9)
    assert got.cost_rate_ == pytest.approx(want.cost_rate_)


def test_each_unit_is_judged_by_a_fit_that_has_not_seen_it():
    class Forgetful(Weibull):
        def predict_survival_function(self, X, times):
            assert not X.unit.isin(self.trained_on_[0].unit).any()
            return super().predict_survival_function(X, times)

    X, y = histories(LIVES[:20])
    for cv in (None, UnitKFold(3, unit_col="unit")):
        assert policy(Forgetful(), cv=cv).fit(X, y).threshold_ == policy().fit(X, y).threshold_


def test_a_search_chooses_by_money():
    X, y = histories(LIVES)
    search = GridSearchCV(
        policy(), {"estimator__shape": [1, 2.5]}, cv=UnitKFold(2, unit_col="unit")
    )
    assert search.fit(X, y).best_params_ == {"estimator__shape": 2.5}


def test_a_weight_repeats_a_unit():
    X, y = histories(LIVES[:30])
    fitted = policy().fit(X, y)
    want = fitted.score(*histories(np.append(LIVES[:10], LIVES[:20])))
    assert fitted.score(X, y, 2 - X.unit // 10) == pytest.approx(want)


def test_a_frozen_model_is_not_fitted_again():
    model = Weibull().fit(other := aged([1]))
    assert_array_equal(
        policy(FrozenEstimator(model)).fit(*histories(LIVES)).predict(aged([1, 60])), [0, 1]
    )
    assert model.trained_on_[0] is other


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"failure_cost": -1}, "failure_cost must be"),
        ({"replacement_cost": 0}, "replacement_cost must be"),
        ({"interval": 0}, "interval must be"),
        ({"interval": [1, 2]}, "interval must be"),
        ({"interval": pd.Timedelta(days=1)}, "interval"),
        ({"lead_time": -1}, "lead_time must be"),
        ({"interval": 500}, "No unit was seen to last"),
        ({"lead_time": 500}, "No unit was seen to last"),
        ({"cv": 1}, "cv"),
        ({"cv": KFold(7)}, "cuts units apart"),
        ({"estimator__max_rul": 9, "interval": 9}, "caps life at 9"),
        ({"estimator": skrel.PiecewiseExponentialHazard()}, "each row for a unit"),
    ],
)
def test_a_refused_fit_changes_nothing(params, message):
    X, y = histories(LIVES[:20])
    fitted = policy().fit(X, y)
    before = fitted.decision_function(X)
    with pytest.raises(ValueError, match=message):
        fitted.set_params(**params).fit(X, y)
    assert_array_equal(fitted.decision_function(X), before)


def test_other_refusals():
    with pytest.raises(TypeError, match="Ridge has no predict_survival_function"):
        policy(Ridge()).fit(aged([1]))
    with pytest.raises(NotFittedError):
        policy().plan(aged([1]))


def test_a_failure_counts_only_if_the_policy_had_its_last_decision():
    fitted = policy(interval=10).fit(*histories(LIVES))
    X, y = histories([18, 15, 99])
    cut = (X.time <= np.array([11, 8, 99])[X.unit]).to_numpy()
    cycles = fitted._replay(X[cut], y[cut])[0]["policy"]
    assert cycles.failed.tolist() == [True, False, False]
    assert cycles.length[:2].tolist() == [18, 8]
