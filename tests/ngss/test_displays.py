import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.tsa.stattools import acf

from skrel import NGSSRegressor, PiecewiseExponentialHazard, plotting
from tests.ngss.simulated import lives, series


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_unit_is_drawn_in_time_order():
    X, y = series("weibull")
    X = np.column_stack([np.arange(80) % 2, -(np.arange(80) // 2), X])
    model = NGSSRegressor("weibull", unit_col=0, time_col=1).fit(X, y)
    for data in ((), (X, y)):
        display = plotting.SeriesDisplay.from_estimator(model, *data, unit=1, kind="one_step")
        want = model.filter(of="mean", one_step=True)["median"][::-2]
        assert_allclose(display.line_.get_ydata(), want)
        assert_allclose(display.observed[1], y[::-2])
        assert display.ax_.get_ylim()[1] < 100 * y.max()
    with pytest.raises(ValueError, match="no unit 7"):
        plotting.SeriesDisplay.from_estimator(model, unit=7)


def test_displays_reach_through_a_pipeline():
    X, y = series("normal")
    pipeline = make_pipeline(StandardScaler(), NGSSRegressor("normal")).fit(X[:70], y[:70])
    forecast = plotting.ForecastDisplay.from_estimator(pipeline, X[70:], y[70:])
    assert_allclose(forecast.time, np.arange(70, 80))
    assert_allclose(forecast.observed[1], y)
    volatility = plotting.VolatilityDisplay.from_estimator(pipeline)
    assert_allclose(volatility.centre, pipeline[-1].smooth(of="volatility")["median"])
    residuals = plotting.ResidualDisplay.from_estimator(pipeline, max_lag=5)
    assert_allclose(residuals.autocorrelation_, acf(pipeline[-1].residuals(), nlags=5)[1:])
    with pytest.raises(ValueError, match="no posterior"):
        plotting.PosteriorDisplay.from_estimator(pipeline)


def test_hazard_and_posterior():
    model = PiecewiseExponentialHazard(n_intervals=6, inference="quadrature", n_draws=300)
    steps = plotting.StepHazardDisplay.from_estimator(model.fit(*lives()))
    assert_allclose(steps.line_.get_xdata()[1:-1], model.breaks_)
    for kind, label in (("marginal", "Density"), ("contour", "x0"), ("trace", "discount")):
        display = plotting.PosteriorDisplay.from_estimator(model, kind=kind)
        assert (len(display.ax_), display.ax_[0].get_ylabel()) == (3, label)
    with pytest.raises(ValueError, match="3 axes"):
        plotting.PosteriorDisplay.from_estimator(model, ax=steps.ax_)


def test_survival_curves_of_a_hazard_model():
    X, y = np.c_[np.arange(30) % 2], np.c_[1 + np.arange(30), np.ones(30)]
    model = PiecewiseExponentialHazard().fit(X, y)
    display = plotting.SurvivalCurveDisplay.from_estimator(model, X[:2])
    assert_allclose(display.lines_[1].get_ydata(), model.survival_curve(X[1:2]).estimate)
