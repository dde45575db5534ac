"""The blend on the kinds of table that plants have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.metrics import root_mean_squared_error as rmse

from skrel import FleetMonitor, ReadingWarning, RULRegressor
from skrel.metrics import interval_coverage, make_life_scorer
from skrel.preprocessing import RegimeScaler
from tests.rul.fleets import ignoring_readings
from tests.rul.plant import IDS, fitted, pumps, regressor

(X, Y), (NEW, TRUTH) = pumps(30, 0), pumps(150, 1)
pytestmark = ignoring_readings


def test_the_summary_lists_weights_and_held_out_errors():
    summary = fitted().summary()
    assert (summary.index[0], summary.index[-1]) == ("age", "blend")
    assert summary.weight.drop("blend").sum() == pytest.approx(1)
    assert summary.rmse["blend"] == pytest.approx(rmse(TRUTH, fitted().predict(NEW)), rel=0.35)
    assert summary.relative_to_age["blend"] < 0.8


def test_ids_alone_give_the_mean_residual_life():
    ids = ["pump", "day"]
    model = RULRegressor(**IDS).fit(NEW[ids], TRUTH)
    ages = pd.DataFrame({"pump": 0, "day": np.arange(70)})
    assert_allclose(model.predict(ages), TRUTH.groupby(NEW.day).mean()[:70], atol=1.5)
    assert (model.diagnose(ages).status == "ok").all()
    with pytest.raises(ValueError, match="fitted without sensors"):
        model.explain(ages, by="sensor")


@pytest.mark.parametrize("seed", range(3))
def test_useless_sensors_are_said_to_be_and_cost_nothing(seed):
    rng = np.random.default_rng(seed)
    train, test = (
        t[["pump", "day"]].assign(a=rng.normal(size=len(t)), b=rng.normal(size=len(t)))
        for t in (X, NEW)
    )
    with pytest.warns(UserWarning, match="no better than age alone"):
        model = RULRegressor(random_state=0, **IDS).fit(train, Y)
    by_age = RULRegressor(random_state=0, **IDS).fit(train[["pump", "day"]], Y)
    assert rmse(TRUTH, model.predict(test)) <= 1.005 * rmse(
        TRUTH, by_age.predict(test[["pump", "day"]])
    )


def test_explicit_parts_stay_in_the_blend():
    model = regressor(refiner=DummyRegressor(), n_copies=0).set_params(hmm__n_states=4).fit(X, Y)
    assert {type(refiner) for refiner in model.refiners_} == {DummyRegressor}
    assert (model.summary().weight[["refiner", "hidden model"]] > 0).all()


def test_whole_lives_have_unbiased_chances():
    """Half a step's error would be 50% at the first horizon and 8% at the last."""
    horizons, ids = np.array([0, 1, 2.5, 5]), NEW[["pump", "day"]]
    survival = RULRegressor(random_state=0, **IDS).fit(ids).predict_survival_function(ids, horizons)
    ratios = (1 - survival).sum(axis=0) / (TRUTH.to_numpy()[:, None] <= horizons).sum(axis=0)
    assert (np.abs(ratios - 1) < [0.2, 0.1, 0.08, 0.05]).all()
    assert (fitted().predict_interval(NEW) % 1 == 0).all()


@pytest.mark.parametrize(
    "gaps",
    [
        lambda rng, n: rng.exponential(2, n) + 0.01,
        lambda rng, n: rng.uniform(8, 14, n),
        lambda rng, n: np.where(rng.random(n) < 0.8, 0.05, 8),
    ],
    ids=["running hours", "a handful of inspections", "bursts"],
)
@pytest.mark.parametrize("dated", [False, True])
def test_any_times_are_learned_and_streamed(gaps, dated):
    (train, life), (test, truth) = pumps(30, 2, gaps=gaps), pumps(40, 3, gaps=gaps)
    weeks = test.day // 7
    if dated:
        train, test = (
            t.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(t.day, "D"))
            for t in (train, test)
        )
    model = regressor(time_step="D" if dated else None).fit(train, life)
    assert model.score(test, truth) > 0.65
    assert interval_coverage(truth, model.predict_interval(test)) > 0.8
    monitor = FleetMonitor(model)
    streamed = pd.concat(monitor.update(rows) for _, rows in test.groupby(weeks)).sort_index()
    assert_allclose(streamed.rul, model.predict(test), rtol=1e-7)
    assert model.explain(test).wear.corr(truth) < -0.6


def test_a_unit_that_fails_almost_at_once():
    brief = X.head(2).assign(pump="brief", day=[0, 0.1])
    assert np.isfinite(regressor().fit(pd.concat([X, brief])).predict(brief)).all()


def two_makes():
    (short, a), (long, b) = pumps(12, 4, life=30), pumps(12, 5, life=90)
    table = pd.concat(
        [short.assign(make="A", size=1), long.assign(make="B", size=2, pump="L" + long.pump)]
    )
    return table.reset_index(drop=True), np.append(a, b)


@pytest.mark.parametrize("fact", ["make", "size"])
def test_static_facts_foretell_life_without_sensors(fact):
    table, life = two_makes()
    model = RULRegressor(static_cols=[fact], random_state=0, **IDS).fit(
        table[["pump", "day", fact]], life
    )
    first = table[table.day == 0]
    assert_allclose(
        pd.Series(model.predict(first[["pump", "day", fact]]), first.make).groupby(level=0).mean(),
        [30, 90],
        rtol=0.2,
    )
    stranger = first[["pump", "day"]].head(1).assign(**{fact: "C" if fact == "make" else 50})
    with pytest.warns(ReadingWarning, match=f"unseen setting in '{fact}'"):
        assert 20 < model.predict(stranger)[0] < 110


def test_a_static_fact_is_needed_once_and_its_absence_widens_the_interval():
    table, life = two_makes()
    table = table[["pump", "day", "make"]]
    model = RULRegressor(static_cols=["make"], random_state=0, **IDS).fit(table, life)
    assert_allclose(
        model.predict(table.assign(make=table.make.where(table.day == 0))), model.predict(table)
    )
    with pytest.warns(ReadingWarning, match="'make'"):
        assert interval_coverage(life, model.predict_interval(table.assign(make=None))) > 0.75


def test_a_static_fact_must_not_change():
    with pytest.raises(
        ValueError, match=r"'heat' of static_cols changes within unit 'P0'.*regime_cols"
    ):
        regressor(static_cols=["heat"]).fit(X, Y)


def test_a_load_between_those_of_training_keeps_its_readings():
    rng = np.random.default_rng(0)
    load = rng.choice([1.0, 2, 3, 4], 2000)
    table = pd.DataFrame({"load": load, "heat": 10 * load + rng.normal(size=2000)})
    scaler = RegimeScaler(["load"], unseen="missing").fit(table)
    assert scaler.n_regimes_ == 4
    assert scaler.transform(pd.DataFrame({"load": [2.5], "heat": [27.0]})).heat[0] == pytest.approx(
        2, abs=0.2
    )


def test_units_pulled_because_they_looked_worn_help():
    table, life = pumps(80, 6)
    unit = table.pump.str[1:].astype(int)
    pulled = unit % 7 > 0
    seen, near = life >= pulled * (4 + unit % 9), TRUTH < 15
    kept, dropped = (
        regressor().fit(table[r], life.mask(pulled)[r]) for r in (seen, seen & ~pulled)
    )
    errors = [rmse(TRUTH[near], model.predict(NEW)[near]) for model in (kept, dropped)]
    assert errors[0] < errors[1]
    assert interval_coverage(TRUTH[near], kept.predict_interval(NEW)[near]) > 0.83


def test_under_replacement_at_a_fixed_age_the_right_scores_prefer_the_better_model():
    def replaced(table, life):
        return table[table.day < 52], life.where(life + table.day < 52)[table.day < 52]

    (table, life), log = replaced(*pumps(60, 3)), replaced(NEW, TRUTH)
    good, bad = regressor().fit(table, life), regressor().fit(table[life.notna()], life.dropna())
    assert good.score(NEW, TRUTH) > bad.score(NEW, TRUTH)
    brier = make_life_scorer("neg_brier_score", horizon=30)
    assert brier(good, *log) > brier(bad, *log)
    with pytest.warns(UserWarning, match="score skips"):
        good.score(*log)


def test_a_young_fleet_with_an_hour_counter_is_not_about_to_fail():
    rng, n_units, n_days = np.random.default_rng(0), 1200, 30
    ends = rng.geometric(0.004, n_units) - 1
    table = pd.DataFrame(
        {"pump": np.arange(n_units).repeat(n_days), "day": np.tile(np.arange(n_days), n_units)}
    )
    life = ends[table.pump] - table.day
    table["hours"] = rng.uniform(0, 1e4, n_units)[table.pump] + 24 * table.day
    table["errors"] = 1.0 * ((life < 3) & (table.pump % 2 == 0))
    table, life = table[life >= 0], life.where(ends[table.pump] < n_days)[life >= 0]
    model = RULRegressor(random_state=0, **IDS).fit(table, life)
    risk = 1 - model.predict_survival_function(table, [5])[:, 0]
    assert risk[table.day == n_days - 1].mean() == pytest.approx(0.024, rel=0.4)
    assert risk[table.errors > 0].mean() > 0.7
    ids = table[["pump", "day"]]
    risk = 1 - RULRegressor(random_state=0, **IDS).fit(ids, life).predict_survival_function(
        ids, [5]
    )
    assert risk[table.day == n_days - 1].mean() == pytest.approx(0.024, rel=0.4)


def test_a_large_fleet_is_sampled_without_bias(monkeypatch):
    monkeypatch.setattr("skrel.rul._training_table.MAX_ROWS", 8000)
    table, life = pumps(700, 7)
    rows, labels = table.day < 50, life.where(life + table.day < 50)
    model = RULRegressor(random_state=0, **IDS).fit(table.loc[rows, ["pump", "day"]], labels[rows])
    risk = 1 - model.predict_survival_function(table[["pump", "day"]].head(1), [49])[0, 0]
    assert risk == pytest.approx(labels[table.day == 0].notna().mean(), abs=0.04)


def test_held_out_answers_are_for_the_training_table_and_are_less_flattering():
    assert fitted().__skrel_held_out__(NEW) is None
    shuffled = X.sample(frac=1, random_state=0)
    held_out = fitted().__skrel_held_out__(shuffled).predict(shuffled)
    assert rmse(Y[shuffled.index], held_out) == pytest.approx(
        fitted().summary().rmse["blend"], rel=0.1
    )
    assert rmse(Y[shuffled.index], held_out) > 1.1 * rmse(Y, fitted().predict(X))


def test_the_models_own_error_shrinks_with_more_units():
    def spread(model, table):
        draws = model.__skrel_survival_draws__(
            table, np.array([30.0]), 100, np.random.default_rng(0)
        )
        return np.std([draw.mean() for draw in draws])

    ids, young = ["pump", "day"], NEW.loc[NEW.day < 30, ["pump", "day"]]
    few, many = (RULRegressor(random_state=0, **IDS).fit(t[ids]) for t in (X, pumps(480, 8)[0]))
    assert spread(few, young) == pytest.approx(0.5 / np.sqrt(30), rel=0.35)
    assert spread(many, young) == pytest.approx(0.5 / np.sqrt(480), rel=0.35)
