import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sksurv import metrics as oracle
from sksurv.util import Surv

import skrel
from skrel.metrics import brier_score, concordance_index, make_life_scorer
from skrel.model_selection import UnitKFold
from tests.compat import IS_OLDEST
from tests.hsmm.fleets import left_to_right, wearing_fleet


def outcomes(seed, tied):
    rng = np.random.default_rng(seed)
    life, watched = rng.gamma(3, 5, 200), rng.uniform(0, 40, 200)
    chance = 1 / (1 + np.exp(rng.normal(size=200) - (life - 12) / 5))
    if tied:
        life, watched, chance = life.round(), watched.round(), chance.round(1)
    return np.minimum(life, watched), life <= watched, chance


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_scikit_survival_agrees(seed, tied):
    time, failed, chance = outcomes(seed, tied)
    y = Surv.from_arrays(failed, time)
    want = oracle.brier_score(y, y, chance, 12)[1][0]
    assert brier_score(time, chance, 12, failed=failed) == pytest.approx(want, rel=1e-12)
    want = oracle.concordance_index_censored(failed, time, -chance, tied_tol=0)[0]
    assert concordance_index(time, chance, failed=failed) == pytest.approx(want, rel=1e-12)


@given(st.integers(0, 1000))
def test_a_weight_repeats_a_row(seed):
    time, failed, chance = outcomes(seed, tied=True)
    counts = np.random.default_rng(seed).integers(0, 4, len(time))
    rows = np.repeat(np.arange(len(time)), counts)
    for measure, rest in ((brier_score, [12]), (concordance_index, [])):
        weighted = measure(time, chance, *rest, failed=failed, sample_weight=counts)
        assert weighted == pytest.approx(
            measure(time[rows], chance[rows], *rest, failed=failed[rows])
        )


def test_infinite_lives_can_be_ranked():
    assert concordance_index([1, 2, 3], [5, np.inf, np.inf]) == pytest.approx(2.5 / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: brier_score([1, np.nan], [0, 1], 1), "time for which it was watched"),
        (lambda: brier_score([1, 2], [0, 1], 5, failed=[1, 0]), "shorter horizon"),
        (lambda: brier_score([1, 2], [0, 2], 1), "probabilities"),
        (lambda: concordance_index([1, 2], [1, 2], failed=[0, 1]), "none can be ranked"),
        (lambda: concordance_index([1, 2], [1, 2], failed=[2, 1]), "true or false"),
        (lambda: make_life_scorer("neg_brier_score"), "needs a horizon"),
        (lambda: make_life_scorer("r2", horizon=3), "not for r2"),
        (lambda: make_life_scorer("concordance", horizon=[3, 4]), "one length"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.fixture(scope="module")
def fleet():
    """A model, and shuffled histories of which the longer half stop while the unit runs."""
    X = wearing_fleet()
    model, last = left_to_right().fit(X), X.groupby("unit").time.transform("max")
    stop = int(last.median())
    kept = X[X.time <= stop].sample(frac=1, random_state=0)
    last = last[kept.index]
    return model, kept, (last - kept.time).where(last <= stop), last.clip(upper=stop) - kept.time


def test_scorers_follow_running_units_to_their_last_row(fleet):
    model, X, y, watched = fleet
    chance = model.predict_survival_function(X, [5])[:, 0]
    brier = make_life_scorer("neg_brier_score", horizon=5)
    assert brier(model, X, y) == -brier_score(watched, chance, 5, failed=y.notna())
    assert brier(model, X, y.clip(upper=3)) == brier(model, X, y)
    for horizon, ranking in ((None, model.predict_rul(X)), (5, chance)):
        want = concordance_index(watched, ranking, failed=y.notna())
        assert make_life_scorer("concordance", horizon=horizon)(model, X, y) == want
    with pytest.raises(ValueError, match="rows='all'"):
        make_life_scorer("concordance", rows="last")(model, X, y)


def test_a_dated_scorer_takes_lengths_of_time(fleet):
    model, X, y, _ = fleet

    def dated(rows):
        return rows.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.time, "D"))

    scorer = make_life_scorer("neg_brier_score", horizon=pd.Timedelta(days=5))
    got = pickle.loads(pickle.dumps(scorer))(
        left_to_right().fit(dated(wearing_fleet())), dated(X), y
    )
    assert got == pytest.approx(make_life_scorer("neg_brier_score", horizon=5)(model, X, y))


def test_weights_are_routed_to_a_scorer_that_asks(fleet):
    X, cv = wearing_fleet(), UnitKFold(2, unit_col="unit")
    model, weights, scorer = FrozenEstimator(fleet[0]), X.time.to_numpy() + 1.0, make_life_scorer()
    y = X.groupby("unit").time.transform("max") - X.time
    want = [scorer(model, X.iloc[rows], None, weights[rows]) for _, rows in cv.split(X)]
    with pytest.raises(RuntimeError, match="enable_metadata_routing"):
        scorer.set_score_request(sample_weight=True)
    with sklearn.config_context(enable_metadata_routing=True):
        with pytest.raises(UnsetMetadataPassedError):
            cross_val_score(model, X, y, scoring=scorer, cv=cv, params={"sample_weight": weights})
        scorer.set_score_request(sample_weight="w")
        assert (
            list(cross_val_score(model, X, y, scoring=scorer, cv=cv, params={"w": weights})) == want
        )


@pytest.mark.xfail(IS_OLDEST, reason="in 1.6 a search keeps the weights from its scorers")
def test_a_weighted_search_takes_a_dict_of_scorers():
    class Weighted(skrel.HybridSemiMarkovHMM):
        def fit(self, X, y=None, sample_weight=None):
            return super().fit(X)

    X, cv, scorer = wearing_fleet(), UnitKFold(2, unit_col="unit"), make_life_scorer()
    model, weights = Weighted(**left_to_right().get_params(deep=False)), X.time.to_numpy() + 1.0
    search = GridSearchCV(model, {}, scoring={"life": scorer}, refit=False, cv=cv)
    got = search.fit(X, sample_weight=weights).cv_results_["split0_test_life"]
    train, test = next(cv.split(X))
    assert got == scorer(model.fit(X.iloc[train]), X.iloc[test], None, weights[test])


def test_predict_rul_never_gives_labels():
    X, y = [[0], [1], [2]], [0, 1, 1]
    with pytest.raises(TypeError, match="LogisticRegression has no predict_rul"):
        skrel.predict_rul(LogisticRegression().fit(X, y), X)
    assert skrel.predict_rul(LinearRegression().fit(X, y), X)[1] == pytest.approx(2 / 3)
