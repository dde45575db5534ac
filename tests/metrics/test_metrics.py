import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import skrel
from skrel import metrics
from skrel.model_selection import UnitKFold
from tests.hsmm.fleets import left_to_right, wearing_fleet
from tests.rul.fleets import fitted, small_fleet

TRUTH = [10, 20, np.nan, 30]
BOUNDS = [[10, 12], [22, 26], [0, 1], [20, 29]]


def test_values_worked_out_by_hand():
    assert metrics.nasa_score(TRUTH, [20, 20, 0, 4]) == pytest.approx(np.e - 1 + np.e**2 - 1)
    assert metrics.interval_coverage(TRUTH, BOUNDS) == pytest.approx(1 / 3)
    assert metrics.interval_coverage(TRUTH, BOUNDS, sample_weight=[3, 1, 9, 0]) == 0.75
    assert metrics.interval_width(BOUNDS) == 4
    assert metrics.interval_score(TRUTH, BOUNDS, 0.8) == pytest.approx((15 + 10 * 3) / 3)


def test_crps_of_a_normal_forecast():
    levels, z = np.linspace(0.0005, 0.9995, 1000), 0.7
    exact = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5
    assert metrics.crps([z], [norm.ppf(levels)], levels) == pytest.approx(exact, rel=1e-4)
    assert metrics.crps([3], [[5, 5]], [0.75, 0.25]) == 2


def test_homogeneity_matches_labels_jointly_not_greedily():
    truth = [0] * 9 + [1] * 4 + [2]
    found = [0] * 5 + [1] * 4 + [0] * 4 + [0]
    assert_allclose(metrics.state_homogeneity(truth, found), [4 / 9, 1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.nasa_score([1], [np.nan]), "no NaN"),
        (lambda: metrics.nasa_score([1, 2], [1]), "y has 2 values"),
        (lambda: metrics.interval_coverage([1], [[2, 1]]), "lower bound first"),
        (lambda: metrics.interval_coverage([np.nan], [[1, 2]]), "nothing to score"),
        (lambda: metrics.make_life_scorer("rmse"), "metric must be one of"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_scorers_cap_and_pick_rows():
    model, X, y = fitted(40), small_fleet().X_test.loc[:20], small_fleet().y_test.loc[:20]
    last = ~X.index.get_level_values("unit").duplicated(keep="last")
    truth, life, bounds = (
        np.minimum(y, 40)[last],
        model.predict(X)[last],
        model.predict_interval(X, 0.5)[last],
    )
    levels = (np.arange(50) + 0.5) / 50
    want = {
        "neg_mae": -np.abs(life - truth).mean(),
        "neg_nasa_score": -metrics.nasa_score(truth, life),
        "interval_coverage": metrics.interval_coverage(truth, bounds),
        "neg_interval_width": -metrics.interval_width(bounds),
        "neg_interval_score": -metrics.interval_score(truth, bounds, 0.5),
        "neg_crps": -metrics.crps(truth, model.predict_quantiles(X, levels)[last], levels),
    }
    for name, value in want.items():
        assert metrics.make_life_scorer(name, coverage=0.5, rows="last")(
            model, X, y
        ) == pytest.approx(value)
    assert metrics.make_life_scorer("r2")(model, X, y) == model.score(X, y)


def test_life_methods_reach_through_a_search_of_pipelines():
    X = wearing_fleet().set_index(["unit", "time"])
    pipeline = Pipeline(
        [("scale", StandardScaler()), ("skip", "passthrough"), ("hmm", left_to_right())]
    )
    search = GridSearchCV(
        pipeline.set_output(transform="pandas"),
        {"hmm__n_states": [3, 4]},
        scoring=metrics.make_life_scorer("neg_crps"),
        cv=UnitKFold(2, unit_col="unit"),
    )
    with pytest.raises(ValueError, match="Fit it first"):
        skrel.predict_interval(search, X)
    assert search.fit(X).best_params_ == {"hmm__n_states": 4}
    plain = left_to_right().fit(X)
    assert_allclose(skrel.predict_quantiles(search, X, 0.3), plain.predict_quantiles(X, 0.3))
    assert_allclose(
        skrel.predict_survival_function(search, X, 9),
        plain.predict_survival_function(X, 9),
        atol=1e-6,
    )


def test_timedeltas_are_refused():
    with pytest.raises(ValueError, match="divide timedeltas"):
        metrics.nasa_score([1, 2], np.array([1, 2], dtype="m8[ns]"))


def test_a_scorer_skips_units_that_event_col_leaves_running():
    fleet = skrel.datasets.make_degradation(12, mean_life=30, n_sensors=2, random_state=0)
    young = fleet.X_train.index.get_level_values("cycle") <= 30
    X, y = fleet.X_train[young].assign(failed=fleet.y_train[young] == 0), fleet.y_train[young]
    ids = {"unit_col": "unit", "time_col": "cycle", "event_col": "failed"}
    model = skrel.HybridSemiMarkovHMM(3, topology="left_to_right", max_duration=200, **ids).fit(X)
    known = y.where(X.failed.groupby("unit").transform("any"))
    assert metrics.make_life_scorer()(model, X) == metrics.make_life_scorer()(model, X, known)
