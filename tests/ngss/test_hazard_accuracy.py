"""The default hazard against the truth, and against Kaplan-Meier."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skrel import PiecewiseExponentialHazard
from tests.ngss.simulated import COEF, no_columns


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr("skrel.ngss._survival.curves.N_BAND_DRAWS", 300)


def fit(time, failed=True, weights=None, **params):
    y = np.column_stack([time, np.broadcast_to(failed, len(time))])
    return PiecewiseExponentialHazard(**params).fit(no_columns(len(y)), y, weights)


@pytest.mark.parametrize(
    ("law", "n", "stop"),
    [
        (stats.weibull_min(3), 30, np.inf),
        (stats.weibull_min(25, scale=1e6), 30, np.inf),
        (stats.weibull_min(3), 200, 0.5),
        (stats.lognorm(0.5), 100, np.inf),
    ],
    ids=["wear-out", "tight", "mostly censored", "lognormal"],
)
def test_early_life_is_placed_and_covered(law, n, stop, few_draws):
    b10, covered = [], []
    for life in law.rvs((30, n), random_state=0):
        model = fit(np.minimum(life, stop), life < stop)
        b10.append(model.predict_quantiles(no_columns(1), [0.1]))
        band = model.survival_curve(times=[law.ppf(0.1)]).iloc[0]
        covered.append(band.lower < 0.9 < band.upper)
    assert np.mean(b10) == pytest.approx(law.ppf(0.1), rel=0.08)
    assert np.mean(covered) > 0.85


def test_wear_out_goes_on_past_the_end_of_a_test(few_draws):
    law, medians, covered = stats.weibull_min(3), [], []
    for life in law.rvs((30, 200), random_state=1):
        model = fit(np.minimum(life, 0.5), life < 0.5)
        medians.append(model.predict(no_columns(1)))
        band = model.survival_curve(times=[law.median()]).iloc[0]
        covered.append(band.lower < 0.5 < band.upper)
    assert np.median(medians) == pytest.approx(law.median(), rel=0.08)
    assert np.mean(covered) > 0.85
    assert_array_equal(model.hazard_curve().index, np.r_[0, model.breaks_, 0.5])
    assert model.sample_states().shape[1] == len(model.events_) == len(model.breaks_) + 1


def test_bands_allow_for_error_in_the_coefficients(few_draws):
    rng, x, covered = np.random.default_rng(0), np.array([[4.0, -4.0]]), []
    for _ in range(30):
        X = rng.normal(size=(60, 2))
        y = np.c_[np.sqrt(rng.exponential(np.exp(-X @ COEF))), np.ones(60)]
        median = np.sqrt(np.log(2) * np.exp(-x @ COEF))
        band = PiecewiseExponentialHazard().fit(X, y).survival_curve(x, median).iloc[0]
        covered.append(band.lower < 0.5 < band.upper)
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize(
    ("ages", "counts"),
    [
        ([1, 2, 3, 60], [30, 30, 40, 400]),
        ([100, 200, 500, 1000, 1000], [500, 1500, 3000, 2000, 3000]),
        ([1, 2, 3, 3], [7000, 2400, 500, 100]),
        ([50.1, 50.2, 50.3, 900], [10, 200, 90, 700]),
    ],
    ids=["long after", "inspections", "most at once", "late onset"],
)
def test_survival_at_tied_failures_is_kaplan_meiers(ages, counts):
    curve = fit(ages, np.arange(len(ages)) < len(ages) - 1, counts).survival_curve(times=ages[:-1])
    want = 1 - np.cumsum(counts[:-1]) / sum(counts)
    assert_allclose(curve.estimate, want, atol=0.006)
    assert ((curve.lower < want) & (want < curve.upper)).all()


def test_failures_that_stop_abruptly_are_not_smeared():
    time = np.r_[np.random.default_rng(0).uniform(0, 3, 100), np.full(400, 60)]
    assert_allclose(fit(time, time < 60).survival_curve(times=[3, 60]).estimate, 0.8, atol=0.015)


def test_six_bearing_cages_give_the_weibull_forecast():
    hours = np.r_[230, 334, 423, 990, 1009, 1510, 50:1700:100, 1850, 2050]
    running = [288, 148, 124, 111, 106, 99, 110, 114, 119, 127, 123, 93, 47, 41, 27, 11, 6, 1, 2]
    model, X = fit(hours, np.arange(25) < 6, [1] * 6 + running), no_columns(19)
    risks = 1 - model.predict_survival_function(X, [300], age=hours[6:])[:, 0]
    assert running @ risks == pytest.approx(5.06, rel=0.1)
    rng = np.random.default_rng(0)
    draws = model.__skrel_survival_draws__(X, np.array([300.0]), 2000, rng, age=hours[6:])
    counts = rng.poisson([running @ (1 - draw[:, 0]) for draw in draws])
    assert_allclose(np.quantile(counts, [0.05, 0.95]), [1, 13], atol=1)


def test_late_entry_matches_truncated_kaplan_meier(real_data):
    data = pd.read_csv(real_data("survival") / "channing.csv").query("exit > entry")
    model = PiecewiseExponentialHazard().fit(data[[]], data[["entry", "exit", "cens"]])
    assert model.predict_survival_function(data[[]][:1], [1020]) == pytest.approx(0.389, abs=0.05)


def test_the_published_grid_is_an_option_and_follows_a_stated_prior():
    time = np.random.default_rng(0).weibull(3, 20)
    for params in ({"grid": "events"}, {"prior_rate": 0.01}, {"n_intervals": 20}):
        model = fit(time, **params)
        assert_array_equal(model.breaks_, np.sort(time)[:-1])
        assert (model.weibull_shape_, model.n_parameters_) == (1, 1)
    assert fit(time, grid="refined", n_intervals=3).breaks_[0] < time.min()
    assert_allclose(fit(time, discount=1).hazard_curve().estimate, 1 / time.mean(), rtol=2e-3)
    weibull = fit(time, discount=1, trend=True).weibull_shape_
    assert weibull == pytest.approx(stats.weibull_min.fit(time, floc=0)[0], rel=0.06)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.sampled_from([1e-6, 0.1, 0.2, 0.3, 1, 1 + 1e-12, 7, 1e5]), st.booleans()),
        min_size=1,
        max_size=12,
    )
)
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_any_lives_give_a_proper_curve(few_draws, rows):
    model = fit(*np.transpose([*rows, (0.3, True)]))
    curve = model.survival_curve()
    assert (np.diff(model.breaks_, prepend=0) > 0).all()
    assert np.isfinite(curve).all(axis=None)
    assert (np.diff(curve.estimate) <= 1e-15).all()
    assert 0 < model.predict_rul(no_columns(1))[0] < np.inf
