"""Strategies for input that nobody should give.

Sizes are tiny or far past every limit: one in between is valid, and merely slow.
"""

import numpy as np
import pandas as pd
from hypothesis import strategies as st

from tests.contract.subjects import FLEET

USUAL = {
    "times": np.array([1.0, 4.0]),
    "quantiles": np.array([0.1, 0.5]),
    "n_periods": 3,
    "n_resamples": 2,
    "n_draws": 20,
    "random_state": 0,
}
FLOATS = [0.0, -1.0, 0.5, 1.0, 2.5, 1 - 1e-16, 5e-324, 1e-300, 1e-30, 1e18, 1e155, 1e308, -1e308]
FLOATS += [np.nan, np.inf, -np.inf]
SMALL = [-1, 0, 1, 2, 3, 7]
HUGE = [2**40, 2**63 - 1, 2**64, -(2**63), 10**400]
ODD = [None, True, "", "auto", "heat", "unit", b"x", 1j, pd.NA, pd.Timedelta(1), pd.Timestamp(0)]
ODD += [[], [[]], [None], ["heat"], {}, {0: 1}, [[1], [1, 2]], np.array(1.0), np.eye(3), object]
#: A huge value of these asks for a long wait, and gets it.
EFFORT = {"max_iter", "n_init", "n_jobs", "n_scoring_steps"}

#: Valid choices, so that the fuzz also meets them in unusual company.
OPTIONS = {
    "covariance_type": "full diag tied",
    "end": "open alive failed",
    "family": "gamma weibull generalized_gamma sr_gamma sr_weibull normal laplace ged",
    "fixed": "startprob transmat sojourn emission",
    "init": "hotelling equal accelerating kmeans",
    "initial": "stationary limit frequency product uniform",
    "kind": "raw pearson deviance rg",
    "link": "cloglog exponential",
    "method": "ekf ukf sma mean max discount",
    "of": "state mean volatility",
    "point": "mean median",
    "rows": "step change",
    "sequence_end": "open alive",
    "sequence_start": "midlife",
    "sojourn": "weibull lognormal poisson negative_binomial logarithmic nonparametric uniform",
    "sojourn_by": "origin destination none",
    "solver": "em",
    "state": "viterbi ok down",
    "topology": "ergodic",
}

numbers = st.sampled_from(FLOATS + SMALL)


@st.composite
def spoiled(draw, values):
    """The values, with some replaced or all rescaled."""
    values = np.array(values)
    if values.size == 0:
        return values
    where = draw(st.sampled_from([0, -1, values.size // 2, slice(None), slice(None, None, 2)]))
    if values.dtype.kind not in "fi" or draw(st.integers(0, 9)) == 9:
        values = values.astype(object)
        values.flat[where] = draw(st.sampled_from([None, "ok", "new", 3, np.inf, 10**400]))
        return values
    values = values.astype(float)
    if draw(st.booleans()):
        values.flat[where] = draw(numbers)
        return values
    with np.errstate(all="ignore"):
        return values * draw(numbers) + draw(st.sampled_from([0, 0, 1e15]))


def instead_of(name, usual):
    """Anything in place of a parameter or argument."""
    if name in EFFORT:
        return st.sampled_from([*SMALL, 0.5, np.nan, None, "auto", []])
    anything = [numbers, st.sampled_from(HUGE + SMALL), st.sampled_from(ODD)]
    anything.append(st.lists(st.sampled_from(FLOATS + SMALL + HUGE), min_size=1, max_size=3))
    if name in OPTIONS:
        return st.sampled_from([*OPTIONS[name].split() * 4, None, [], 1, np.eye(3)])
    if name == "sample_weight":
        usual = np.ones(len(FLEET))
    if isinstance(usual, np.ndarray):
        return st.one_of(spoiled(usual), st.just(usual[:1]), *anything)
    return st.one_of(anything)


@st.composite
def fleets(draw, subject):
    """Some rows of the fleet, with up to two of the subject's columns spoiled."""
    rows = ["index >= 0"] * 4 + ["index < 0", "index < 1", "index < 2", "unit == 0", "time < 1"]
    rows += ["time < 2", "time % 5 == 0", "life < 3", "time < 3 or unit == 3"]
    fleet = FLEET.query(draw(st.sampled_from(rows))).copy()
    columns = [*subject.table(), *np.ravel(subject.target or [])]
    for column in draw(st.lists(st.sampled_from(columns), max_size=2, unique=True)):
        values = draw(spoiled(fleet[column]))
        fleet[column] = pd.Series(values, fleet.index, values.dtype)
    return fleet
