import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrel import HybridSemiMarkovHMM, MarkovChain, SemiMarkovReliability
from skrel.plotting import ReliabilityCurveDisplay, SojournFitDisplay, TransitionGraphDisplay
from tests.markov.models import IDS, LAWS, UP, machine

X = machine().sample(4, 2_000, random_state=0)
MODEL = SemiMarkovReliability(UP, sojourn="discrete_weibull", **IDS).fit(X)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "curve", ["reliability", "availability", "maintainability", "failure_rate"]
)
def test_a_curve_and_its_band(curve):
    display = ReliabilityCurveDisplay.from_estimator(MODEL, range(9), curve=curve)
    table = getattr(MODEL, curve)(range(9))
    assert_allclose(display.line_.get_ydata(), table.estimate)
    assert_allclose(display.band_.get_paths()[0].vertices[:, 1].max(), table.upper.max())
    assert ReliabilityCurveDisplay.from_estimator(machine(), range(9), curve=curve).band_ is None


def test_laws_against_the_data():
    assert len(SojournFitDisplay.from_estimator(MODEL).axes_) == 6
    display = SojournFitDisplay.from_estimator(machine(), X, keys=[("good", "worn")])
    (observed,), line = display.observed.values(), display.ax_.lines[0]
    assert_allclose(line.get_ydata(), LAWS["good", "worn"].pmf(line.get_xdata()))
    assert_allclose(observed, line.get_ydata(), atol=0.04)
    with pytest.raises(ValueError, match="one Axes for each"):
        SojournFitDisplay.from_estimator(MODEL, ax=display.ax_)
    with pytest.raises(ValueError, match="pass X"):
        SojournFitDisplay.from_estimator(machine())


def test_the_graph_has_an_arrow_for_each_transition():
    display = TransitionGraphDisplay.from_estimator(machine(), min_probability=0.4)
    assert set(display.arrows_) == {(0, 1), (1, 0), (1, 2), (2, 0)}
    assert display.down.tolist() == [False, False, True]
    display = TransitionGraphDisplay.from_estimator(
        MarkovChain.from_params(transmat=np.full((4, 2), 0.5))
    )
    display.figure_.canvas.draw()
    assert [node.get_text() for node in display.nodes_] == ["0, 0", "0, 1", "1, 0", "1, 1"]
    assert {j for i, j in display.arrows_ if i == 1} == {2, 3}
    with pytest.raises(TypeError, match="cannot draw"):
        TransitionGraphDisplay.from_estimator(HybridSemiMarkovHMM())
