"""scikit-learn's own checks. The families that need more set-up run them in their own tests."""

import re
from pathlib import Path

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from skrel import HybridSemiMarkovHMM, RULRegressor, emissions
from skrel.preprocessing import BaselineRemover, HistoryFeatures, RegimeScaler
from skrel.rul import AveragedNetwork
from tests.public import public_estimators

ROW_ORDER = {
    "check_methods_sample_order_invariance": "without time_col, row order is time",
    "check_methods_subset_invariance": "a row's result depends on the rows before it",
}

ESTIMATORS = [
    HybridSemiMarkovHMM(2, max_iter=5),
    HybridSemiMarkovHMM(3, topology="left_to_right", max_iter=5),
    *(
        HybridSemiMarkovHMM(2, emission=emission, max_iter=3)
        for emission in (
            emissions.Categorical(),
            emissions.Regression(),
            emissions.Autoregression(),
            emissions.AdditiveRegression(),
            emissions.SplineDensity(6),
            emissions.Huber(),
            emissions.StudentT(),
            emissions.Product([("all", emissions.Gaussian(), None)]),
        )
    ),
    BaselineRemover(),
    HistoryFeatures(),
    RegimeScaler(),
    RULRegressor(),
    AveragedNetwork(n_rounds=4),
]


def expected_failures(estimator):
    return {} if isinstance(estimator, RegimeScaler | AveragedNetwork) else ROW_ORDER


@pytest.mark.filterwarnings(
    "ignore:EM did not", "ignore:max_duration", "ignore:y does not fall", "ignore:Only 1 unit"
)
@pytest.mark.filterwarnings("ignore:State.* no training rows", "ignore:On held-out units")
@pytest.mark.filterwarnings("ignore::skrel.ReadingWarning")
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", public_estimators())
def test_every_estimator_is_checked_with_strict_expected_failures(name):
    texts = [path.read_text("utf-8") for path in Path(__file__).parent.rglob("test_*.py")]
    checking = [text for text in texts if re.search("^@parametrize_with_checks", text, re.M)]
    texts = [text for text in checking if re.search(rf"\b{name.rpartition('.')[2]}[()]", text)]
    assert texts
    assert not any(re.search(r"xfail_strict\W+False", text) for text in texts)
