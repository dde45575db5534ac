"""A plant's own table: dates, a blank stop for what still runs, and text."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline

from skrel import DynamicHazardClassifier
from skrel.hazard import make_person_period
from skrel.maintenance import forecast_failures
from skrel.model_selection import StratifiedUnitKFold

FIRST, NOW = pd.Timestamp("2023-01-01"), pd.Timestamp("2025-01-01")
MONTHLY = {"unit_col": "asset", "time_col": "start", "period": "MS", "origin": FIRST}
ROLES = MONTHLY | {"stop_col": "stop"}
FOLDS = StratifiedUnitKFold(3, unit_col="asset")


def make_register(n=600):
    rng = np.random.default_rng(0)
    make, load = rng.choice(["Acme", "Borg", "Cole"], n), rng.normal(size=n)
    start = FIRST + pd.to_timedelta(rng.integers(0, 500, n), "D")
    days = rng.exponential(900 * np.exp(-0.5 * load - (make == "Cole")))
    stop = start + pd.to_timedelta(np.ceil(days), "D")
    table = {"asset": range(n), "start": start, "stop": stop.where(stop < NOW, NOW)}
    return pd.DataFrame(table | {"make": make, "load": load}), np.asarray(stop < NOW)


X, FAILED = make_register()
BLANK = X.assign(stop=X["stop"].where(FAILED))
IN_SERVICE = X[~FAILED].assign(start=NOW)


def fit(rows=X, y=FAILED, **params):
    return DynamicHazardClassifier(**ROLES | params).fit(rows, y)


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.mark.parametrize("link", ["logit", "exponential"])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pd.DataFrame.convert_dtypes])
def test_a_blank_stop_runs_until_as_of(link, convert):
    dated, blank = fit(link=link), fit(convert(BLANK), link=link, as_of=NOW)
    assert_allclose(blank.coef_path_, dated.coef_path_)
    assert blank.score(convert(BLANK), FAILED) == pytest.approx(dated.score(X, FAILED))
    still_running = BLANK[~FAILED].assign(stop=None), FAILED[~FAILED]
    assert blank.score(*still_running) == pytest.approx(dated.score(X[~FAILED], FAILED[~FAILED]))


def test_a_blank_stop_runs_until_the_latest_time_by_default():
    filled = BLANK.fillna({"stop": BLANK["stop"].max()})
    assert_allclose(fit(BLANK).intercept_path_, fit(filled).intercept_path_)
    for rows, params in ((filled, {}), (X, {"as_of": NOW})):
        found = make_person_period(BLANK, FAILED, **ROLES, **params)
        assert_frame_equal(found.X, make_person_period(rows, FAILED, **ROLES).X)


def test_a_unit_installed_at_the_latest_time_adds_nothing():
    rows = pd.concat([BLANK, BLANK[~FAILED][:1].assign(asset=-1, start=NOW)])
    for link in ("logit", "exponential"):
        found = fit(rows, np.r_[FAILED, False], link=link)
        assert_allclose(found.intercept_path_, fit(link=link).intercept_path_)


def test_an_update_with_blank_stops_covers_the_periods_asked_for():
    model = fit(BLANK, as_of=NOW)
    with pytest.raises(ValueError, match="or pass n_periods"):
        model.update(BLANK[~FAILED], FAILED[~FAILED])
    model.update(BLANK[~FAILED], FAILED[~FAILED], n_periods=2)
    assert model.n_at_risk_[24:].tolist() == [(~FAILED).sum()] * 2


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_text_is_one_indicator_for_each_label_but_the_first(dtype):
    model = fit(X.astype({"make": dtype}), static_cols=["make"])
    by_hand = pd.get_dummies(X, columns=["make"], drop_first=True)
    twin = fit(by_hand, static_cols=["make_Borg", "make_Cole"])
    assert model.coef_names_ == ["make=Borg", "make=Cole", "load"]
    assert_allclose(model.coef_path_, twin.coef_path_[:, [1, 2, 0]], atol=1e-9)
    assert_allclose(model.coef_path_.mean(axis=0), [0, 1, 0.5], atol=0.25)
    assert list(model.state_residuals()) == ["intercept", "load"]
    assert list(model.summary().index.unique(0)) == ["intercept", *model.coef_names_]
    cole = (X["make"] == "Cole").to_numpy()
    assert_allclose(model.predict_proba(X[cole]), twin.predict_proba(by_hand[cole]))


def test_an_unseen_label_gets_the_mean_effect_with_a_warning(model):
    rows = IN_SERVICE.iloc[[0] * 3].assign(asset=range(3), make=["Acme", "Borg", "Cole"])
    with pytest.warns(UserWarning, match="'make' has a label that the fit did not see, for unit 0"):
        found = model.decision_function(rows[:1].assign(make="Dyne"))
    assert found == pytest.approx(model.decision_function(rows).mean())


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("covariance_type", ["auto", "full"])
def test_a_static_intercept_stays_in_the_users_units(order, covariance_type):
    rows = X.assign(load=10 * X["load"] + 30)
    model = fit(rows, static_cols=["intercept"], order=order, covariance_type=covariance_type)
    assert np.ptp(model.intercept_path_) < 1e-8 < 1e-4 < np.ptp(model.coef_path_[:, 2])
    assert model.state_cov_.shape == (3, 3)
    steps = model.state_residuals(standardize=False)
    assert_allclose(steps[order:], np.diff(model.coef_path_, order, axis=0), atol=1e-9)
    idle = IN_SERVICE[:1].assign(make="Acme", load=0, start=pd.Timestamp("2030-01-01"))
    assert model.decision_function(idle) == pytest.approx(model.intercept_path_[0])
    assert model.coef_path_[:, 2].mean() == pytest.approx(0.05, abs=0.015)


def test_a_column_named_intercept_is_not_the_intercept():
    rows = X.rename(columns={"load": "intercept"})
    assert "(intercept)" in fit(rows, static_cols=["intercept"]).state_residuals()
    assert "intercept" in fit(rows, static_cols=["(intercept)"]).state_residuals()


def test_horizons_may_be_lengths_of_time(model):
    lengths = [pd.Timedelta(days=30), pd.DateOffset(months=3), "365D", "45D"]
    expected = model.predict_survival_function(IN_SERVICE[:2], [1, 3, 12, 1])
    assert_allclose(model.predict_survival_function(IN_SERVICE[:2], lengths), expected)
    curves = model.survival_curve(IN_SERVICE[:2], times=lengths[:3], n_draws=9)
    assert_allclose(curves["estimate"], expected[:, :3].ravel())
    forecast = forecast_failures(model, IN_SERVICE, [pd.Timedelta(days=90)], random_state=0)
    chances = 1 - model.predict_survival_function(IN_SERVICE, [3])
    assert forecast["expected"].item() == pytest.approx(chances.sum())
    assert_allclose(model.predict_survival_function(IN_SERVICE[:2], [1.95]), expected[:, :1])
    weekly = fit(period="7D", link="exponential")
    found = weekly.predict_survival_function(IN_SERVICE[:2], pd.Timedelta(days=10))
    assert_allclose(found, weekly.predict_survival_function(IN_SERVICE[:2], 10 / 7))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: CalibratedClassifierCV(model, cv=FOLDS),
        lambda model: CalibratedClassifierCV(make_pipeline(model), cv=FOLDS, ensemble=False),
        lambda model: CalibratedClassifierCV(FrozenEstimator(model)),
        lambda model: TunedThresholdClassifierCV(model, cv=FOLDS),
        lambda model: TunedThresholdClassifierCV(model, cv="prefit", refit=False),
    ],
)
@pytest.mark.parametrize("rows", [X, BLANK], ids=["dated", "blank"])
def test_calibration_and_tuning_refuse_start_stop_rows(model, wrap, rows):
    with pytest.raises(ValueError, match=r"wrong on start-stop rows.*make_person_period"):
        wrap(model).fit(rows, FAILED)


def test_scorers_warn_of_start_stop_rows(model):
    with pytest.warns(UserWarning, match="scoring is wrong on start-stop rows"):
        get_scorer("roc_auc")(model, X, FAILED)


def test_the_remedy_gives_the_right_risk(model):
    table = make_person_period(X, FAILED, **ROLES)
    rates = 30.44 / 900 * np.exp(0.5 * IN_SERVICE["load"] + (IN_SERVICE["make"] == "Cole"))
    refitted = CalibratedClassifierCV(DynamicHazardClassifier(**MONTHLY), cv=FOLDS)
    for calibrated, rows in (
        (refitted, IN_SERVICE.drop(columns="stop")),
        (CalibratedClassifierCV(FrozenEstimator(model)), IN_SERVICE.assign(stop=pd.NaT)),
    ):
        found = calibrated.fit(table.X, table.y).predict_proba(rows)[:, 1].sum()
        assert found == pytest.approx(-np.expm1(-rates).sum(), rel=0.2)


def test_uses_that_compare_nothing_with_a_long_row_are_left_alone(model):
    fixed = FixedThresholdClassifier(model, threshold=0.05).fit(X, FAILED)
    assert_allclose(fixed.predict(X), model.predict_proba(X)[:, 1] >= 0.05)
    table = make_person_period(X, FAILED, **ROLES)
    months = table.X.assign(stop=table.X["start"] + pd.DateOffset(months=1))
    assert get_scorer("neg_log_loss")(model, months, table.y) == pytest.approx(
        model.score(X, FAILED), rel=0.01
    )
