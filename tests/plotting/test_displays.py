import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel import plotting
from skrel.metrics import interval_coverage
from tests.hsmm.fleets import hybrid_model, left_to_right, wearing_fleet
from tests.rul.fleets import fitted, small_fleet

X, Y = small_fleet().X_test, small_fleet().y_test


def test_life_is_drawn_in_order_of_time():
    display = plotting.LifeDisplay.from_estimator(fitted(40), X[::-1], Y[::-1], unit=2)
    assert_array_equal(display.line_.get_xdata(), X.loc[2].index)
    assert_allclose(display.line_.get_ydata(), fitted(40).predict(X.loc[[2]]))
    assert_array_equal(display.truth, np.minimum(Y.loc[2], 40))
    with pytest.raises(ValueError, match="X has no unit 'b'"):
        plotting.LifeDisplay.from_estimator(fitted(40), X, unit="b")


def test_errors_and_calibration():
    points = plotting.LifeErrorDisplay.from_estimator(fitted(), X, Y, rows="last").scatter_
    assert_array_equal(points.get_offsets()[:, 0], Y.groupby("unit").last())
    line = plotting.IntervalCalibrationDisplay.from_estimator(fitted(), X, Y).lines_[0]
    assert line.get_ydata()[4] == interval_coverage(Y, fitted().predict_interval(X, 0.5))


def test_hidden_model_displays_on_dated_rows():
    rows = wearing_fleet(10)
    rows["time"] = pd.to_datetime(rows.time, unit="D")
    model = left_to_right().fit(rows)
    states = plotting.StatesDisplay.from_estimator(model, rows, unit=1, sensors=["x1"])
    states.figure_.canvas.draw()
    assert_array_equal(states.bands_.get_array()[0], model.predict(rows)[rows.unit == 1])
    assert_array_equal(
        plotting.ConvergenceDisplay.from_estimator(model).line_.get_ydata(), model.history_
    )


def test_sojourn_laws_include_the_geometric():
    lines = plotting.SojournDisplay.from_estimator(hybrid_model()).lines_
    assert_allclose(lines[0].get_ydata()[:2], [0.2, 0.16])
    assert_allclose([line.get_ydata().sum() for line in lines], 1, atol=0.01)


def test_importing_skrel_does_not_import_matplotlib():
    code = "import sys, skrel; skrel.plotting.LifeDisplay; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
