import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import recall_score
from sklearn.model_selection import GridSearchCV, TunedThresholdClassifierCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import skrel
from skrel import DynamicHazardClassifier
from skrel.model_selection import StratifiedUnitKFold
from tests.compat import broken
from tests.hazard.hard_data import IDS

FOLDS = StratifiedUnitKFold(3, unit_col="unit")


def expected_failures(estimator):
    if estimator.method != "sma":
        return broken("check_sample_weight_equivalence_on_dense_data")
    reason = "SMA takes a weighted row in one step and its copies in several"
    return {"check_sample_weight_equivalence_on_dense_data": reason}


@parametrize_with_checks(
    [
        DynamicHazardClassifier(),
        DynamicHazardClassifier(method="ekf", link="cloglog", order=2),
        DynamicHazardClassifier(method="ukf"),
        DynamicHazardClassifier(method="sma"),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_scorers(rows):
    scoring = ["roc_auc", "neg_log_loss"]
    scores = cross_validate(DynamicHazardClassifier(**IDS), *rows, cv=FOLDS, scoring=scoring)
    own = cross_validate(DynamicHazardClassifier(**IDS), *rows, cv=FOLDS)
    assert scores["test_roc_auc"].min() > 0.6
    assert_allclose(scores["test_neg_log_loss"], own["test_score"])


def test_calibration_and_threshold_tuning(rows):
    X, y = rows
    base = DynamicHazardClassifier(**IDS)
    proba = CalibratedClassifierCV(base, cv=FOLDS).fit(X, y).predict_proba(X)
    assert proba[:, 1].mean() == pytest.approx(y.mean(), rel=0.1)
    tuned = TunedThresholdClassifierCV(base, cv=FOLDS).fit(X, y)
    assert recall_score(y, tuned.predict(X)) > 0.4 > recall_score(y, base.fit(X, y).predict(X))


def test_a_search_over_a_pipeline_answers_life_questions(model, rows):
    X = rows[0].set_index(["unit", "start"])
    pipeline = make_pipeline(StandardScaler(), DynamicHazardClassifier(**IDS))
    grid = {"dynamichazardclassifier__state_cov": [None, 25.0]}
    search = GridSearchCV(pipeline.set_output(transform="pandas"), grid, cv=FOLDS).fit(X, rows[1])
    assert search.best_index_ == 0
    found = skrel.predict_survival_function(search, X, np.arange(3))
    assert_allclose(found, model.predict_survival_function(rows[0], np.arange(3)), rtol=1e-5)
