import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrel import DynamicHazardClassifier
from skrel.plotting import CoefficientPathDisplay, StateResidualDisplay, SurvivalCurveDisplay
from tests.hazard.hard_data import IDS


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_coefficient_paths(model):
    display = CoefficientPathDisplay.from_estimator(make_pipeline(model), coverage=0.8)
    assert [ax.get_title() for ax in display.axes_] == ["intercept", "x0", "x1", "x2"]
    assert_allclose(display.lines_[2].get_ydata(), model.coef_path_[:, 1])
    top = model.intercept_path_ + 1.2815516 * np.sqrt(model.intercept_path_var_)
    assert display.bands_[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max())
    _, ax = plt.subplots()
    CoefficientPathDisplay.from_estimator(model, coefficients=["x2", "x0"], ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["x2", "x0"]


def test_survival_curves_start_at_one(model, rows):
    now = rows[0].groupby("unit").tail(1)[:2]
    display = SurvivalCurveDisplay.from_estimator(model, now, 5)
    expected = model.predict_survival_function(now, range(6))
    assert_allclose([line.get_ydata() for line in display.lines_], expected)


def test_survival_curves_take_horizons_or_span_the_fit(model, rows):
    for times, expected in (([4, 2], [0, 2, 4]), (None, range(11))):
        display = SurvivalCurveDisplay.from_estimator(model, rows[0][:1], times=times)
        assert_allclose(display.lines_[0].get_xdata(), expected)


def test_state_residuals_against_dates(rows):
    X = rows[0].assign(start=pd.date_range("2024-01-01", periods=10, freq="MS")[rows[0]["start"]])
    model = DynamicHazardClassifier(**IDS, static_cols=["x0"]).fit(X, rows[1])
    display = StateResidualDisplay.from_estimator(model)
    display.figure_.canvas.draw()
    assert [line.get_label() for line in display.lines_] == ["intercept", "x1", "x2"]
    assert_allclose(display.lines_[1].get_ydata(), model.state_residuals()["x1"])


def test_bad_requests(model, rows):
    with pytest.raises(ValueError, match="'x7'"):
        CoefficientPathDisplay.from_estimator(model, coefficients=["x7"])
    with pytest.raises(ValueError, match="one Axes or 4"):
        CoefficientPathDisplay.from_estimator(model, ax=plt.subplots(2)[1])
    with pytest.raises(ValueError, match="at most 20"):
        SurvivalCurveDisplay.from_estimator(model, rows[0][:200], 2)
    with pytest.raises(TypeError, match="StandardScaler"):
        StateResidualDisplay.from_estimator(StandardScaler())
