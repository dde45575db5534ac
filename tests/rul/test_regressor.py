import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.metrics import root_mean_squared_error as rmse
from sklearn.pipeline import make_pipeline

from skrel import FleetMonitor, HybridSemiMarkovHMM, ReadingWarning, RULRegressor
from skrel._core.warning import silenced
from skrel.datasets import fetch_cmapss, make_degradation
from skrel.emissions import Poisson
from skrel.metrics import interval_coverage, interval_width, make_life_scorer, state_homogeneity
from skrel.preprocessing import HistoryFeatures, RegimeScaler
from tests.rul.fleets import IDS, fitted, ignoring_readings, regressor, small_fleet

FLEET = small_fleet()
X, Y = FLEET.X_train, FLEET.y_train
UNIT, CYCLE = (X.index.get_level_values(name).to_numpy() for name in ("unit", "cycle"))


def quick(**params):
    return regressor(**{"refiner": Ridge(), "n_copies": 2} | params)


def test_beats_boosting_on_history_features():
    steps = [RegimeScaler(FLEET.setting_names, **IDS), HistoryFeatures(**IDS)]
    peer = make_pipeline(*steps, HistGradientBoostingRegressor(max_iter=50)).fit(X, Y)
    assert fitted().score(FLEET.X_test, FLEET.y_test) > peer.score(FLEET.X_test, FLEET.y_test)


def test_intervals_cover_near_and_far_and_narrow_toward_failure():
    life, bounds = fitted().predict(FLEET.X_test), fitted().predict_interval(FLEET.X_test, 0.9)
    near, far = life < 15, life > 45
    for rows in (near, far):
        assert 0.84 < interval_coverage(FLEET.y_test[rows], bounds[rows]) < 0.97
    assert interval_width(bounds[near]) < interval_width(bounds[far]) / 3


@pytest.mark.parametrize("cap", [None, 40])
def test_mean_quantiles_and_survival_are_one_distribution(cap):
    model, rows = fitted(cap), FLEET.X_test.iloc[:200]
    levels = (np.arange(2000) + 0.5) / 2000
    quantiles = model.predict_quantiles(rows, levels)
    assert (np.diff(quantiles) >= 0).all()
    assert 0 <= quantiles.min() <= quantiles.max() <= (cap or np.inf)
    assert_allclose(quantiles.mean(axis=1), model.predict(rows), atol=0.02)
    times = np.array([-1, 0, 5, 20, 39.9, 40, 70, 1e9])
    want = (quantiles[:, :, None] > times).mean(axis=1)
    assert_allclose(model.predict_survival_function(rows, times), want, atol=1e-3)


def test_predictions_are_causal_and_in_the_callers_order():
    whole = pd.Series(fitted().predict(X), X.index)
    early = X[CYCLE < 25].sample(frac=1, random_state=0)
    assert_allclose(fitted().predict(early), whole[early.index], rtol=1e-9)


def test_row_order_threads_and_derived_labels_change_nothing():
    want = quick().fit(X, Y).predict(X)
    order = np.random.default_rng(0).permutation(len(X))
    assert_array_equal(quick(n_jobs=2).fit(X.iloc[order], Y.iloc[order]).predict(X), want)
    assert_array_equal(quick().fit(X).predict(X), want)
    assert_array_equal(pickle.loads(pickle.dumps(fitted())).predict(X), fitted().predict(X))


def test_units_of_time_and_of_sensors_change_nothing():
    want = quick(max_rul=40).fit(X, Y).predict_interval(X)
    hours = X.reset_index().assign(cycle=CYCLE * 2.5, sensor_1=X.sensor_1.to_numpy() * 1e6 + 1e9)
    got = quick(max_rul=100).fit(hours, Y * 2.5).predict_interval(hours)
    assert_allclose(got, 2.5 * want, rtol=1e-5, atol=1e-5)


def test_labels_that_are_already_capped():
    model = quick().fit(X, np.minimum(Y, 40))
    assert_allclose(model.predict(X), quick(max_rul=40).fit(X, Y).predict(X))


def test_a_cap_found_in_the_labels_also_caps_the_score():
    found, given = quick().fit(X, Y.clip(upper=20)), quick(max_rul=20).fit(X, Y)
    assert found.max_rul_ == given.max_rul_ == 20
    assert found.score(X, Y) == pytest.approx(given.score(X, Y))


def test_a_placeholder_for_running_units_is_read_as_nan():
    with pytest.warns(UserWarning, match="stays at 999 in 10 unit"):
        model = quick().fit(X, Y.mask(UNIT <= 10, 999))
    assert_array_equal(model.predict(X), quick().fit(X, Y.mask(UNIT <= 10)).predict(X))


def test_the_default_refiner_takes_nested_parameters():
    assert RULRegressor().set_params(refiner__alpha=2).refiner.alpha == 2


@pytest.mark.parametrize("loads", [(1.0, 2.0), ("light", "heavy")])
def test_a_setting_that_shortens_life_is_heeded(loads):
    parts = [
        make_degradation(15, mean_life=life, n_sensors=3, random_state=0).X_train.filter(like="sen")
        for life in (90, 30)
    ]
    table = pd.concat([parts[0].assign(load=loads[0]), parts[1].assign(load=loads[1])])
    table = table.reset_index().assign(unit=lambda t: t.unit + 100 * (t.load == loads[0]))
    new = table.query("cycle == 1")
    life = quick(regime_cols=["load"]).fit(table).predict(new)
    assert life[new.load == loads[0]].mean() > 2 * life[new.load == loads[1]].mean()


def test_histories_that_stop_before_a_known_failure():
    model = quick().fit(FLEET.X_test, FLEET.y_test)
    assert model.score(X, Y) > 0.6


def test_score_derives_skips_and_caps():
    model, life = fitted(40), np.minimum(Y, 40)
    assert model.score(X) == model.score(X, Y) == r2_score(life, model.predict(X))
    part = pytest.approx(model.score(X[UNIT > 20]))
    with pytest.warns(UserWarning, match="skips the 20 of 40 units.*brier"):
        assert model.score(X, Y.where(UNIT > 20)) == part
    assert model.score(X, Y, sample_weight=UNIT > 20) == part


@ignoring_readings
def test_suspended_units_beat_dropping_them_and_remove_the_bias():
    fleet = make_degradation(260, mean_life=60, n_sensors=4, random_state=1)
    unit, age = (fleet.X_train.index.get_level_values(name) for name in ("unit", "cycle"))
    life = fleet.y_train + age
    running = life > life.groupby("unit").first().median()
    seen = (unit <= 60) & (age <= life[~running].max())
    errors = [
        RULRegressor(regime_cols=fleet.setting_names, random_state=0, **IDS)
        .fit(fleet.X_train[rows], fleet.y_train.mask(running)[rows])
        .predict(fleet.X_train[unit > 60])
        - fleet.y_train[unit > 60]
        for rows in (seen, seen & ~running)
    ]
    assert errors[0].pow(2).mean() < 0.8 * errors[1].pow(2).mean()
    assert abs(errors[0].mean()) < 2 < -errors[1].mean()


@pytest.mark.parametrize("n_units", [1, 2, 7])
@ignoring_readings
def test_few_units_are_each_held_out(n_units):
    with pytest.warns(UserWarning, match="Only 1 unit") if n_units == 1 else nullcontext():
        model = regressor(n_copies=5).fit(X[n_units >= UNIT])
    assert len(model.refiners_) == (n_units if n_units > 1 else 5)
    assert model.method_ == "few units"
    assert interval_coverage(FLEET.y_test, model.predict_interval(FLEET.X_test)) > 0.6


def test_the_hidden_model_alone_and_nested_parameters():
    model = regressor().set_params(hmm__n_states=6, refiner=None).fit(X)
    assert (model.method_, model.refiners_, model.hmm_.n_states_) == ("hidden model", [], 41)
    assert model.hmm_.sojourn_[0].family == "gamma"
    new = FLEET.X_test.index.get_level_values("cycle").to_numpy()[:, None]
    by_age = Ridge().fit(CYCLE[:, None], Y)
    assert model.score(FLEET.X_test, FLEET.y_test) > by_age.score(new, FLEET.y_test)
    assert quick(hmm=HybridSemiMarkovHMM(3, max_iter=3)).fit(X).hmm_.failure_state_ == 2


def test_explanations_follow_wear_and_fault_mode():
    explained = fitted().explain(X)
    assert explained.wear.corr(FLEET.latent_train.wear) > 0.85
    last = explained.groupby("unit").last()
    assert state_homogeneity(FLEET.units_train.fault_mode, last.fault_mode).min() == 1
    assert (last.stage > explained.groupby("unit").stage.first() + 7).all()


def nuisance(frame):
    rng = np.random.default_rng(len(frame))
    walk = pd.Series(rng.normal(size=len(frame)), frame.index).groupby("unit").cumsum()
    return frame.assign(
        walk=walk, dead=np.nan, flat=3.0, twin=frame.sensor_1, noise=rng.normal(size=len(frame))
    )


def spikes(frame):
    frame = frame.copy()
    frame.iloc[::97, -1], frame.iloc[50::211, -3:] = 1e9, -1e30
    return frame


@pytest.mark.parametrize("spoil", [nuisance, spikes])
@ignoring_readings
def test_useless_sensors_and_spikes_cost_little(spoil):
    clean = rmse(FLEET.y_test, quick().fit(X).predict(FLEET.X_test))
    assert rmse(FLEET.y_test, quick().fit(spoil(X)).predict(spoil(FLEET.X_test))) < 1.07 * clean


def made_fleet(readings):
    rng = np.random.default_rng(0)
    lives = rng.integers(40, 160, 80)
    life = np.repeat(lives, lives)
    age = np.concatenate([np.arange(n) for n in lives])
    table = np.column_stack([np.repeat(np.arange(80), lives), readings(age, life, rng)])
    return table[table[:, 0] < 50], table[table[:, 0] >= 50]


@pytest.mark.parametrize(
    "readings",
    [
        lambda age, life, rng: (
            rng.normal(size=(len(age), 3)) * (1 + 4 * (age / life)[:, None] ** 2)
        ),
        lambda age, life, rng: rng.normal(size=(len(age), 3)) + np.outer(life, [0, 0.1, 0]),
    ],
    ids=["growing vibration", "a constant load that sets the life"],
)
def test_signs_of_wear_other_than_drift(readings):
    train, test = made_fleet(readings)
    assert quick(unit_col=0, time_col=None, regime_cols=None).fit(train).score(test) > 0.65


def seen_from(frame, start):
    """Rows from each unit's ``start`` on; a unit that starts after its first cycle is flagged."""
    first = frame.index.get_level_values("unit").map(start).to_numpy()
    return frame.assign(late=first > 1)[frame.index.get_level_values("cycle") >= first]


@pytest.mark.parametrize("share_late", [0, 0.5, 1])
def test_units_first_seen_in_mid_life(share_late):
    train = seen_from(X, lambda unit: 1 + unit % 30 * (unit <= 40 * share_late))
    labels = Y[train.index].mask(train.index.get_level_values("unit") % 10 == 0)
    model = regressor(midlife_col="late", n_copies=8).fit(train, labels)
    test = seen_from(FLEET.X_test, lambda unit: 30)
    truth = FLEET.y_test[test.index]
    unflagged = test.drop(columns="late").rename(lambda cycle: cycle - 29, level="cycle")
    with silenced(ReadingWarning):
        as_new = fitted().predict(unflagged)
    assert rmse(truth, model.predict(test)) < 0.85 * rmse(truth, as_new)
    assert interval_coverage(truth, model.predict_interval(test)) > 0.8
    monitor = FleetMonitor(model)
    streamed = pd.concat(
        monitor.update(rows) for _, rows in test.groupby(test.index.get_level_values("cycle") // 10)
    )
    assert_allclose(streamed.rul[test.index], model.predict(test))


@ignoring_readings
def test_one_row_units_and_empty_rows_get_an_answer():
    ragged = X[(UNIT > 2) | (CYCLE == 1)].copy()
    ragged.loc[3, FLEET.sensor_names] = np.nan
    assert np.isfinite(quick().fit(ragged).predict_interval(ragged)).all()


def test_labels_that_do_not_fall_get_a_warning():
    with pytest.warns(UserWarning, match="y does not fall with time.*unit 1"):
        model = quick().fit(X, Y * 24)
    assert model.score(FLEET.X_test, FLEET.y_test * 24) > 0.5


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({}, Y - 3, "y is negative for unit 1"),
        ({}, Y * np.nan, "no unit has failed"),
        ({}, Y[1:], "y has .* values, but X has"),
        ({}, Y + 1e9, "Use NaN"),
        ({}, pd.to_timedelta(Y, unit="D"), "Give y as numbers"),
        ({"hmm": HybridSemiMarkovHMM(emission=Poisson())}, Y, "cannot be Poisson"),
        ({"max_rul": 0}, Y, "max_rul must be"),
        ({"refiner": "trees"}, Y, "refiner"),
        ({"hmm": 3}, Y, "hmm must be"),
        ({"n_copies": -1}, Y, "n_copies must be"),
        ({"regime_cols": ["altitude"]}, Y, "regime_cols='altitude' is not a column"),
    ],
)
def test_a_refused_fit_leaves_the_model_as_it_was(params, y, message):
    model = pickle.loads(pickle.dumps(fitted()))
    with pytest.raises(ValueError, match=message):
        model.set_params(**params).fit(X, y)
    assert_array_equal(model.predict(X), fitted().predict(X))


def test_accuracy_on_fd001(real_data):
    data = fetch_cmapss("FD001", data_home=real_data("cmapss").parent, download_if_missing=False)
    model = regressor(regime_cols=data.setting_names, max_rul=125).fit(data.X_train, data.y_train)
    assert -make_life_scorer(rows="last")(model, data.X_test, data.y_test) <= 10.5
