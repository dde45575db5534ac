import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegressionCV, Ridge
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.pipeline import Pipeline, make_pipeline

import skrel
from skrel._core.routing import final_step, unwrap
from skrel.model_selection import StratifiedUnitKFold

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FOLDS = StratifiedUnitKFold(2, unit_col="unit")


@pytest.mark.parametrize(
    "wrap",
    [
        FixedThresholdClassifier,
        lambda model: TunedThresholdClassifierCV(model, thresholds=3, cv=FOLDS),
    ],
    ids=["fixed", "tuned"],
)
def test_life_is_reached_through_a_threshold(wrap):
    data = skrel.datasets.make_drifting_hazard(200, n_periods=4, random_state=0)
    X, y = data.X, data.y
    model = skrel.DynamicHazardClassifier(unit_col="unit", time_col="start", state_cov=0.01)
    wrapped = wrap(make_pipeline(model)).fit(X, y)
    inner = wrapped.estimator_[-1]
    assert_array_equal(skrel.predict_interval(wrapped, X[:5]), inner.predict_interval(X[:5]))


@pytest.mark.parametrize(
    "model",
    [LogisticRegressionCV(), CalibratedClassifierCV(), Pipeline([("none", "passthrough")])],
    ids=lambda model: type(model).__name__,
)
def test_other_models_are_refused_by_name(model):
    with pytest.raises(TypeError, match=f"{type(model).__name__} has no predict_interval"):
        skrel.predict_interval(model, np.zeros((1, 1)))


def test_an_unfitted_search_is_refused():
    with pytest.raises(ValueError, match="Fit it first"):
        unwrap(GridSearchCV(Ridge(), {}))


def test_a_wrapper_of_skrels_is_opened_for_the_methods_that_it_lacks():
    inner = Ridge()

    class Wrapper:
        def fit(self):
            pass

        plan = fit

        def __skrel_wrapped__(self):
            return inner

    model = FrozenEstimator(wrapper := Wrapper())
    assert unwrap(model) == [inner]
    assert final_step(model, None, "score")[0] is inner
    assert final_step(model, None, "plan")[0] is wrapper
