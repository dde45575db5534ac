import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from skrel.maintenance import ReplacementPolicy, forecast_failures
from skrel.plotting import FailureForecastDisplay, FleetDisplay, LifeDisplay, LifeErrorDisplay
from tests.maintenance.models import Weibull, aged, dated, histories, weibull_lives

FLEET = aged([10, 60, 3, 35])


def texts(labels):
    return [label.get_text() for label in labels]


def test_the_fleet_is_ranked_with_or_without_a_policy():
    policy = ReplacementPolicy(Weibull(), failure_cost=5, cv=2).fit(*histories(weibull_lives(50)))
    for model, legend in ((policy, ["Replace now", "Keep"]), (policy.estimator_, ["Mean life"])):
        ax = FleetDisplay.from_estimator(model, FLEET, n_units=3).ax_
        assert texts(ax.get_yticklabels()) == ["1", "3", "0"]
        assert texts(ax.get_legend().get_texts()) == legend
        lives = np.concatenate([line.get_xdata() for line in ax.lines])
        assert_allclose(lives, policy.plan(FLEET).rul[:3])


def test_doubted_readings_and_endless_lives_are_shown():
    plan = {"rul": [3, 9], "lower": [1, 4], "upper": [5, np.inf], "status": ["frozen", "ok"]}
    ax = FleetDisplay(pd.DataFrame(plan)).plot().ax_
    assert list(ax.lines[-1].get_xdata()) == [3]
    assert ax.collections[0].get_segments()[1][1, 0] > ax.get_xlim()[1]


def test_a_forecast_is_drawn_in_days():
    X, times = dated(FLEET), pd.to_timedelta([14, 7], "D")
    model = Weibull().fit(X)
    forecast = forecast_failures(model, X, times, service_level=0.9)
    for display in (
        FailureForecastDisplay(forecast).plot(),
        FailureForecastDisplay.from_estimator(model, X, times),
    ):
        assert_allclose(display.line_.get_data(), [[7, 14], forecast.expected[::-1]])
        assert display.ax_.get_xlabel() == "Time ahead (days)"


def test_capped_truth_is_labelled_as_capped():
    X, y = histories([30, 40])
    model = Weibull(max_rul=20).fit(X)
    legend = LifeDisplay.from_estimator(model, X, y).ax_.get_legend()
    assert "True, capped at 20" in texts(legend.get_texts())
    assert LifeErrorDisplay.from_estimator(model, X, y).ax_.get_xlabel().endswith("capped at 20")
