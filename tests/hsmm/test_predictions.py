import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skrel
from skrel import HybridSemiMarkovHMM
from skrel.datasets import fetch_cmapss
from skrel.durations import Nonparametric
from skrel.emissions import Gaussian
from skrel.model_selection import UnitKFold
from skrel.preprocessing import BaselineRemover
from tests.hsmm.fleets import IDS, left_to_right, wearing_fleet, wearing_model

CAUSAL = {
    "filter_proba": (),
    "score_samples": (),
    "forecast_proba": (3,),
    "predict_rul": (),
    "predict_interval": (),
    "predict_survival_function": ([0, 10, 50],),
}


@pytest.fixture(scope="module")
def model():
    return left_to_right().fit(wearing_fleet())


@pytest.mark.parametrize("method", CAUSAL)
def test_later_rows_and_row_order_change_nothing(model, method):
    X = wearing_fleet(5, seed=1)
    early = X[X.time < 25].sample(frac=1, random_state=0)
    whole = getattr(model, method)(X, *CAUSAL[method])
    assert_allclose(getattr(model, method)(early, *CAUSAL[method]), whole[early.index], atol=1e-12)


def test_a_skipped_step_is_a_missing_row(model):
    X = wearing_fleet(3, seed=1)
    gone = X.time.between(10, 14)
    blanked = X.copy()
    blanked.loc[gone, ["x0", "x1"]] = np.nan
    assert_allclose(model.predict_rul(X[~gone]), model.predict_rul(blanked)[~gone])
    assert_allclose(model.score(X[~gone]) * (~gone).sum(), model.score(blanked) * len(X))


def test_life_is_in_the_unit_of_a_numeric_time_and_else_in_steps(model):
    X = wearing_fleet()
    hours, days = X.assign(time=X.time * 0.1), X.assign(time=pd.to_datetime(X.time, unit="D"))
    by_hours = left_to_right().fit(hours)
    assert by_hours.time_step_ == 0.1
    assert_allclose(by_hours.predict_interval(hours), 0.1 * model.predict_interval(X))
    assert_allclose(
        by_hours.predict_survival_function(hours, [0.3, 0.75]),
        model.predict_survival_function(X, [3, 7]),
    )
    assert_allclose(left_to_right().fit(days).predict_rul(days), model.predict_rul(X))


def test_intervals_of_the_true_model_cover():
    X = wearing_fleet(400)
    life = X.groupby("unit").time.transform("max") - X.time
    lower, upper = wearing_model().predict_interval(X[life > 0], 0.8).T
    life = life[life > 0]
    assert (
        ((lower < life) & (life < upper)).mean() < 0.8 < ((lower <= life) & (life <= upper)).mean()
    )


@pytest.mark.filterwarnings("ignore:max_duration")
@pytest.mark.parametrize("sojourn", ["gamma", "weibull", "nonparametric"])
@pytest.mark.parametrize("n_states", [2, 4])
def test_a_unit_that_outlives_the_training_fleet(sojourn, n_states):
    model = left_to_right(n_states, sojourn=sojourn).fit(wearing_fleet())
    noise = np.random.default_rng(0).normal(size=(2, 1500))
    X = pd.DataFrame({"unit": 0, "time": np.arange(1500), "x0": noise[0], "x1": noise[1]})
    life, (lower, upper) = model.predict_rul(X), model.predict_interval(X).T
    assert 1 - 1e-9 <= life.min() <= life.max() < 100
    assert ((lower >= 1) & (lower <= upper) & (upper < 200)).all()
    assert -20 < model.score(X) < 0


def test_spikes_at_prediction_leave_proper_distributions(model):
    X = wearing_fleet(1)
    X.loc[[5, 6, 9], "x0"] = [1e9, -1e9, 1e200]
    for proba in (model.filter_proba(X), model.predict_proba(X), model.forecast_proba(X)):
        assert_allclose(proba.sum(axis=1), 1)
    assert_allclose(model.predict_survival_function(X, 0), 1)
    assert model.predict_rul(X).max() < 100


def markov_model(transmat):
    n = len(transmat)
    emission = Gaussian.from_params(means=np.zeros((n, 1, 1)), covariances=np.ones((n, 1, 1)))
    return HybridSemiMarkovHMM.from_params(
        startprob=np.eye(n)[0], transmat=transmat, emission=emission, failure_state=n - 1
    )


def test_life_is_infinite_if_failure_can_be_avoided():
    model = markov_model([[0.5, 0.2, 0.3], [0, 1, 0], [0, 0, 1]])
    assert model.predict_rul([[0]])[0] == np.inf
    assert_array_equal(model.predict_quantiles([[0]], [0.3, 0.5, 0.7]), [[1, 3, np.inf]])
    assert_allclose(model.predict_survival_function([[0]], [1, 1e15]), [[0.7, 0.4]])


@pytest.mark.slow
def test_the_horizon_grows_to_a_far_quantile_but_has_a_limit():
    model = markov_model([[1 - 1e-5, 1e-5], [0, 1]])
    assert model.predict_quantiles([[0]], 0.99)[0, 0] == np.ceil(np.log(0.01) / np.log1p(-1e-5))
    with pytest.raises(ValueError, match="quantiles reach beyond the limit"):
        markov_model([[1 - 1e-12, 1e-12], [0, 1]]).predict_quantiles([[0]], 0.5)


def test_only_a_specified_model_scores_minus_infinity():
    model = wearing_model(max_duration=5)
    X = wearing_fleet(2)
    assert model.score(X) == -np.inf
    fitted = left_to_right(sojourn=Nonparametric([0.2] * 5), fixed=["sojourn"], max_duration=None)
    assert np.isfinite(fitted.fit(model.sample(30, random_state=0)[0].reset_index()).score(X))


def test_sample_weight_weighs_rows(model):
    X = wearing_fleet(2)
    assert model.score(X, sample_weight=X.unit == 1) == pytest.approx(model.score(X[X.unit == 1]))


def test_threads_change_nothing():
    X = wearing_fleet(350)
    one, two = (left_to_right(n_jobs=n).fit(X) for n in (1, 2))
    assert_array_equal(one.history_, two.history_)
    saved, want = pickle.dumps(two), one.predict_interval(X)
    with ThreadPoolExecutor(3) as pool:
        for got in pool.map(two.predict_interval, [X] * 3):
            assert_array_equal(got, want)
    assert pickle.dumps(two) == saved
    assert_array_equal(pickle.loads(saved).predict_interval(X), want)


@pytest.mark.slow
def test_searches_and_pipelines():
    X, folds = wearing_fleet().set_index(["unit", "time"]), UnitKFold(3, unit_col="unit")
    pipeline = make_pipeline(StandardScaler(), left_to_right()).set_output(transform="pandas")
    grid = {
        "hybridsemimarkovhmm__n_states": [3, 4],
        "hybridsemimarkovhmm__emission__covariance_type": ["diag"],
    }
    search = GridSearchCV(pipeline, grid, cv=folds, n_jobs=2).fit(X)
    assert search.best_params_["hybridsemimarkovhmm__n_states"] == 4
    assert list(search.transform(X)) == ["state_0", "state_1", "state_2", "state_3"]
    states = cross_val_predict(pipeline, X, cv=folds)
    assert (states == wearing_model().sample(30, random_state=0)[1]).mean() > 0.9
    assert not hasattr(clone(wearing_model()), "transmat_")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m, X: m.predict_quantiles(X, [0.5, 1]), "strictly between 0 and 1"),
        (lambda m, X: m.predict_interval(X, 95), "coverage must be"),
        (lambda m, X: m.predict_survival_function(X, [np.nan]), "times must hold finite"),
        (lambda m, X: m.predict_rul(X, "median"), "method must be one of"),
        (lambda m, X: m.predict_rul(X, state="viterbi"), "goes with a heuristic"),
        (lambda m, X: m.forecast_proba(X, 10**9), "steps must be"),
        (lambda m, X: m.predict(X, end={0: "dead"}), r"end\[0\] must be one of"),
        (lambda m, X: m.sample(10**9), "n_units must be"),
        (lambda m, X: m.sample(end="open"), "n_steps must be"),
    ],
)
def test_bad_questions(model, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(model, wearing_fleet(1))


def test_life_needs_a_failure_state():
    X = wearing_fleet(5)
    with pytest.raises(ValueError, match="needs a failure state"):
        HybridSemiMarkovHMM(2, semi=False, **IDS).fit(X).predict_rul(X)


def test_accuracy_on_fd001(real_data):
    data = fetch_cmapss("FD001", data_home=real_data("cmapss").parent, download_if_missing=False)
    ids = {"unit_col": "unit", "time_col": "cycle"}
    sensors = [f"sensor_{k}" for k in (2, 3, 4, 7, 8, 9, 11, 12, 13, 14, 15, 17, 20, 21)]
    remover = BaselineRemover(**ids)
    model = left_to_right(5, emission=Gaussian(1, "diag"), **ids)
    model.fit(remover.fit_transform(data.X_train[sensors]))
    X = remover.transform(data.X_test[sensors])
    last = ~X.index.get_level_values("unit").duplicated(keep="last")
    truth, (lower, upper) = data.y_test[last], model.predict_interval(X, 0.95)[last].T
    errors = np.minimum(model.predict_rul(X)[last], 125) - np.minimum(truth, 125)
    assert np.sqrt(np.mean(errors**2)) <= 20
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.88


def test_a_sampled_table_holds_every_column_that_the_model_reads():
    X = skrel.datasets.make_degradation(8, mean_life=30, n_sensors=2, random_state=0)
    X = X.X_train.assign(failed=X.y_train == 0, late=False, seen=np.nan)
    roles = {"event_col": "failed", "midlife_col": "late", "state_col": "seen"}
    model = skrel.HybridSemiMarkovHMM(
        3, topology="left_to_right", max_duration=200, unit_col="unit", time_col="cycle", **roles
    ).fit(X)
    sampled, states = model.sample(20, 30, random_state=0)
    assert list(sampled) == list(X)
    assert_array_equal(sampled.failed, states == 2)
    assert np.isfinite(model.fit(sampled).score(sampled))
