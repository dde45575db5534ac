"""Units that are watched for only part of a period."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel import DynamicHazardClassifier
from skrel.hazard import make_person_period
from tests.hazard.hard_data import IDS, START_STOP


def staggered(mean_life, n=50_000, longest=6):
    rng = np.random.default_rng(0)
    life, watched = rng.exponential(mean_life, n), rng.uniform(0, longest, n)
    X = pd.DataFrame({"unit": range(n), "start": 0.0, "stop": np.minimum(life, watched)})
    return X, life < watched


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("mean_life", [20, 1.5])
def test_censoring_within_periods_leaves_survival_unbiased(link, mean_life):
    X, y = staggered(mean_life)
    model, truth = DynamicHazardClassifier(**START_STOP, link=link), np.exp(-4 / mean_life)
    band = model.fit(X, y).survival_curve(X[:1], 4, random_state=0).iloc[-1]
    assert band["lower"] < truth < band["upper"]
    assert band["estimate"] == pytest.approx(truth, abs=0.003)
    model.set_params(partial_periods="drop").fit(X, y)
    assert model.predict_survival_function(X[:1], [4]) < truth - 0.01


def test_a_period_that_nobody_completes_has_the_right_chance():
    X, y = staggered(2, longest=1)
    chance = DynamicHazardClassifier(**START_STOP).fit(X, y).predict_proba(X[:1])[0, 1]
    assert chance == pytest.approx(-np.expm1(-0.5), abs=0.008)


def test_a_group_that_is_censored_sooner_does_not_look_riskier():
    (old, y_old), (new, y_new) = staggered(10), staggered(10, longest=1.5)
    X = pd.concat([old.assign(new=0), new.assign(new=1, unit=new["unit"] + len(old))])
    model = DynamicHazardClassifier(**START_STOP, static_cols=["new"]).fit(X, np.r_[y_old, y_new])
    assert model.coef_path_[0, 0] == pytest.approx(0, abs=0.05)


def test_time_out_of_sight_is_not_counted_as_survived():
    """Each unit is watched for the first half of every period, and fails only then."""
    rng = np.random.default_rng(0)
    waits = rng.exponential(10, (20_000, 3))
    unit, start = np.nonzero(waits > 0)
    X = pd.DataFrame({"unit": unit, "start": start, "stop": start + np.minimum(waits.ravel(), 0.5)})
    model = DynamicHazardClassifier(**START_STOP).fit(X, waits.ravel() < 0.5)
    assert_allclose(model.predict_proba(X[:2])[:, 1], -np.expm1(-0.1), rtol=0.06)


def test_the_person_period_table_is_unbiased_with_weights_or_without():
    X, y = staggered(5)
    model = DynamicHazardClassifier(**START_STOP).fit(X, y)
    table = make_person_period(X, y, **START_STOP)
    assert (table.sample_weight == 1).all()
    assert table.y.mean() == pytest.approx(-np.expm1(-0.2), rel=0.015)
    assert_array_equal(np.bincount(table.period), model.n_at_risk_)
    assert_allclose(model.residuals(X, y, kind="raw"), table.y - model.predict_proba(table.X)[:, 1])
    assert len(model.hat_values(X, y)) == len(table.y)

    table = make_person_period(X, y, **START_STOP, partial_periods="weight")
    twin = DynamicHazardClassifier(**IDS).fit(table.X, table.y, table.sample_weight)
    assert_allclose(twin.intercept_path_, model.intercept_path_)
    assert twin.score(table.X, table.y, table.sample_weight) == pytest.approx(model.score(X, y))


def test_weights_are_copies_and_updates_weigh_alike():
    X, y = staggered(3, n=2000)
    known = START_STOP | {"state_cov": 0.1, "initial_mean": [-1], "initial_cov": 1}
    weighted = DynamicHazardClassifier(**known, n_periods=2).fit(X, y, 1 + y)
    later = X["stop"] > 2
    weighted.update(X[later], y[later], 1 + y[later])
    copies = pd.concat([X, X[y].assign(unit=X["unit"] + len(X))])
    copied = DynamicHazardClassifier(**known).fit(copies, np.r_[y, y[y]])
    assert_allclose(weighted.intercept_path_, copied.intercept_path_)
