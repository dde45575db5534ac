"""Predictive laws, forecasts, levels, and how later rows join earlier ones."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import cumulative_simpson

from skrel import NGSSRegressor
from tests.ngss.simulated import COUNTS, SHAPES, known, series

IDS = {"unit_col": "unit", "time_col": "day"}


@pytest.fixture(scope="module")
def fleet():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=40)
    X = pd.DataFrame({"unit": np.repeat(list("abcd"), 40), "day": np.tile(days, 4)})
    X = X.assign(load=rng.normal(size=160), heat=rng.normal(size=160)).sample(150, random_state=0)
    return X, known("poisson", **IDS).sample(X, random_state=0)[0], (X.day < days[30]).to_numpy()


@pytest.mark.parametrize("family", SHAPES)
def test_each_predictive_density_integrates_to_its_cdf_and_to_one(family):
    grid = np.linspace(-35, 25, 6001)
    y = np.arange(3000.0) if family in COUNTS else np.exp(grid)
    X = np.column_stack([np.arange(len(y)), np.full((len(y), 2), 0.4)])
    model = known(family, prior_shape=3.0, unit_col=0)
    density, cdf = np.exp(model.log_density(X, y)), model.one_step(X, y).cdf
    if family in COUNTS:
        mass = np.cumsum(density)
    else:
        mass = cumulative_simpson(density * y, x=grid, initial=0)
        mass += 0.5 * (family in ("normal", "laplace", "ged"))
    assert mass[-1] == pytest.approx(1, abs=1e-7)
    assert_allclose(mass, cdf, atol=1e-7)


@pytest.mark.parametrize("family", [*COUNTS, "weibull", "sr_gamma", "ged"])
def test_forecasts_match_simulated_paths(family):
    X, y = series(family, 30)
    model = known(family, discount=0.93).update(X, y)
    forecast, paths = model.forecast(X[:8]), model.sample(X[:8], 100_000, random_state=0)
    assert (np.abs(paths.mean(axis=0) - forecast["mean"]) < 0.015 * forecast["std"]).all()
    assert_allclose(paths.std(axis=0), forecast["std"], rtol=0.03)
    for column, level in (("lower", 0.05), ("median", 0.5), ("upper", 0.95)):
        bound = forecast[column].to_numpy()
        assert ((paths <= bound).mean(axis=0) > level - 0.025).all()
        assert ((paths < bound).mean(axis=0) < level + 0.025).all()
    assert_allclose(model.forecast(X[:3]), forecast[:3])
    discounted = model.forecast(X[:8], method="discount")
    assert_allclose(discounted[:1], forecast[:1])
    if family == "negative_binomial":  # its laws leave out the product of drift and noise
        assert_allclose(discounted["std"], forecast["std"], rtol=0.02)
    else:
        assert (discounted["std"][1:] > forecast["std"][1:]).all()


@pytest.mark.parametrize("of", ["level", "state", "mean", "volatility"])
@pytest.mark.parametrize("family", [*COUNTS, "weibull", "normal"])
def test_smoothing_matches_exact_draws(family, of):
    model = known(family).update(*series(family, 30))
    table = model.smooth(of=of, coverage=0.9)
    draws = model.sample_states(n_samples=20000, of=of, random_state=0)
    assert_allclose(draws.mean(axis=0), table.estimate, rtol=0.012)
    assert_allclose(draws.std(axis=0), table.std_error, rtol=0.06)
    assert_allclose(
        np.quantile(draws, [0.05, 0.95], axis=0).T, table[["lower", "upper"]], rtol=0.04
    )
    assert_allclose(model.filter(of=of, coverage=0.9)[-1:], table[-1:])


@pytest.mark.parametrize("family", [*COUNTS, "gamma", "laplace"])
def test_residuals_of_the_true_model_are_standard(family):
    X = np.column_stack([np.arange(5000) // 10, np.random.default_rng(0).normal(size=(5000, 2))])
    model = known(family, unit_col=0)
    y = model.sample(X, random_state=1)[0]
    quantile, pearson = model.residuals(X, y), model.residuals(X, y, kind="pearson")
    assert stats.kstest(quantile, "norm").pvalue > 0.01
    assert (pearson.mean(), pearson.std()) == pytest.approx((0, 1), abs=0.06)
    size = np.abs(quantile) if family == "laplace" else quantile
    assert stats.spearmanr(model.residuals(X, y, kind="deviance"), size).statistic > 0.97


def test_deviance_residuals_follow_their_formulas():
    params = {"discount": 1, "prior_shape": 6, "prior_rate": 3}
    counts = NGSSRegressor.from_params(**params).residuals([[]], [5], kind="deviance")
    assert counts == pytest.approx(np.sqrt(2 * (5 * np.log(2.5) - 3)))
    model = NGSSRegressor.from_params("gamma", family_params={"chi": 4}, **params)
    want = -np.sqrt(8 * (0.5 - 1 - np.log(0.5)))
    assert model.residuals([[]], [1], kind="deviance") == pytest.approx(want)


def test_equal_fits_give_equal_simulated_forecasts():
    X, y = series("weibull")
    assert_array_equal(*(NGSSRegressor("weibull").fit(X, y).predict(X[:5]) for _ in range(2)))


def test_a_mean_that_does_not_exist_warns():
    model = NGSSRegressor("weibull", point="mean").fit(*series("weibull"))
    with pytest.warns(UserWarning, match="point='median'"):
        assert np.isinf(model.fitted_values_[0])
    assert np.isfinite(model.set_params(point="auto").fitted_values_).all()


def test_rows_inside_the_span_are_predicted_one_step_ahead(fleet):
    X, y, early = fleet
    model = NGSSRegressor(**IDS).fit(X[early], y[early])
    state = pickle.dumps(model)
    assert_allclose(model.predict(X)[early], model.fitted_values_)
    assert_allclose(model.predict(X[early][::3]), model.fitted_values_[::3])
    assert_allclose(model.forecast(X)[~early], model.forecast(X[~early]))
    assert model.score(X[early], y[early]) * early.sum() == pytest.approx(model.log_likelihood_)
    middle = (X.day > "2024-01-15").to_numpy()
    assert_allclose(model.log_density(X[middle], y[middle]), model.log_density(X, y)[middle])
    assert model.score(X, y, sample_weight=~early) == pytest.approx(
        model.score(X[~early], y[~early])
    )
    assert model.filter(X, y).index.equals(X.index)
    assert pickle.dumps(model) == state


@pytest.mark.parametrize("family", COUNTS)
def test_update_equals_filtering_everything(fleet, family):
    X, y, early = fleet
    first = early & (X.unit != "b").to_numpy()
    model = NGSSRegressor(family, **IDS).fit(X[first], y[first])
    order = np.r_[np.flatnonzero(first), np.flatnonzero(~first)]
    want = model.smooth(X, y).iloc[order]
    coef = model.coef_.copy()
    assert_allclose(model.update(X[~first], y[~first]).smooth(), want)
    assert_allclose(model.predict(X)[order], model.fitted_values_)
    tomorrow = X.groupby("unit").head(1).assign(day=pd.Timestamp("2024-03-01"), load=0, heat=0)
    last = model.filter(X, y).estimate.groupby(X.unit).apply(lambda s: s[X.day[s.index].idxmax()])
    assert_allclose(model.predict(tomorrow), last[tomorrow.unit])
    with pytest.raises(ValueError, match=r"unit '.*late or repeated"):
        model.update(X[:3], y[:3])
    assert len(model.fitted_values_) == len(y)
    assert_array_equal(model.coef_, coef)


def test_without_times_every_row_is_the_future():
    X, y = series("gamma")
    whole, parts = known("gamma").update(X, y), known("gamma").update(X[:50], y[:50])
    assert_allclose(parts.log_density(X[50:], y[50:]), whole.log_density()[50:])
    assert_allclose(parts.update(X[50:], y[50:]).predict(X[:3]), whole.predict(X[:3]))


@pytest.mark.parametrize("family", COUNTS)
def test_a_new_unit_starts_from_the_fleet(fleet, family):
    X, y, _ = fleet
    model = NGSSRegressor(family, **IDS).fit(X, y)
    ends = model.filter(X, y).loc[X.groupby("unit").day.idxmax()]
    level = model.filter(X[:1].assign(unit="new"), [np.nan]).iloc[0]
    assert level.estimate == pytest.approx(ends.estimate.mean())
    variance = ends.estimate.var(ddof=0) + (ends.std_error**2).mean()
    assert level.std_error**2 == pytest.approx(variance / model.discount_)


def test_every_kind_of_table_gives_the_same_numbers(fleet):
    X, y, _ = fleet
    want = NGSSRegressor(**IDS).fit(X, y)
    for table in (pl.from_pandas(X), X.set_index(["unit", "day"]), X.convert_dtypes()):
        assert_allclose(
            NGSSRegressor(**IDS).fit(table, pd.Series(y)).predict(table), want.predict(X)
        )
    assert_array_equal(want.predict(X[X.columns[::-1]]), want.predict(X))
    with pytest.raises(ValueError, match="'heat' holds NaN for unit 'a'"):
        want.predict(X.assign(heat=np.nan))


@pytest.mark.parametrize("family", [*COUNTS, "weibull", "normal"])
@pytest.mark.filterwarnings("ignore:The row of .* skipped steps")
def test_a_very_long_gap_gives_no_nan(family):
    X, y = series(family, 20)
    X = np.column_stack([np.r_[:10, 50_000:50_010], X])
    y[10] = np.nan
    model = known(family, time_col=0).update(X, y)
    far = X[:3] + np.array([1e6, 0, 0])
    for table in (model.filter(), model.smooth(of="mean"), model.forecast(far)):
        assert not table.isna().any(axis=None)
    assert np.isfinite(np.delete(model.residuals(), 10)).all()


def test_new_units_are_simulated_by_number():
    model = known("negative_binomial", coef=[])
    draws = model.sample(n_units=5, n_steps=7, random_state=0)
    assert_array_equal(draws, model.sample(np.empty((7, 0)), 5, random_state=0))
    with pytest.raises(ValueError, match="has covariates"):
        known("poisson").sample(n_steps=3)
    with pytest.raises(ValueError, match="either X"):
        model.sample(np.empty((7, 0)), n_units=2)


def test_score_samples_is_the_log_density_and_says_when_y_is_lacking():
    X, y = series("gamma")
    assert_array_equal(known("gamma").score_samples(X, y), known("gamma").log_density(X, y))
    with pytest.warns(UserWarning, match="Pass y"):
        assert np.isnan(known("gamma").score_samples(X)).all()


def busy_sites():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.repeat([1, 2], 60), "week": np.tile(np.arange(60), 2)})
    return X, pd.Series(rng.poisson(100 * X.site * np.exp(rng.normal(0, 0.3, 120))), dtype=float)


def site_model():
    return NGSSRegressor(unit_col="site", time_col="week", discount=0.1)


@pytest.mark.parametrize("of", ["level", "volatility"])
def test_smoothed_bands_across_missing_rows_match_exact_draws(of):
    X, y = busy_sites()
    model = site_model().fit(X, y.mask(X.week.between(20, 25)))
    draws = model.sample_states(n_samples=20_000, of=of, random_state=0)
    got = model.smooth(of=of, coverage=0.5)[["lower", "median", "upper"]]
    assert_allclose(got.T, np.quantile(draws, [0.25, 0.5, 0.75], axis=0), rtol=0.1)


def test_results_for_the_rows_seen_keep_their_labels():
    X, y = busy_sites()
    past, soon = X.week < 30, X.week.between(30, 39)
    model = site_model().fit(X[past], y[past]).update(X[soon], y[soon])
    seen = past | soon
    pd.testing.assert_frame_equal(model.filter().sort_index(), model.filter(X[seen], y[seen]))


def test_a_forecast_across_skipped_steps_warns():
    X, y = busy_sites()
    model = site_model().fit(X, y)
    with pytest.warns(UserWarning, match="unit 1 at 'week' = 70 follows 10 skipped steps"):
        model.predict_interval(pd.DataFrame({"site": [1], "week": [70]}))


def test_ids_of_another_type_warn():
    model = site_model().fit(*busy_sites())
    with pytest.warns(UserWarning, match="'1' counts as new, though the model has seen 1"):
        model.predict(pd.DataFrame({"site": ["1"], "week": [60]}))
