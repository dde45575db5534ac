import numpy as np
from numpy.testing import assert_allclose

from skrel.rul._indices._smoothing import smooth


def test_the_smoother_solves_its_penalised_least_squares():
    rng = np.random.default_rng(0)
    values, seen = rng.normal(size=(20, 1)), rng.random(20) < 0.7
    second = np.diff(np.eye(20), 2, axis=0)
    weights = np.diag(seen / seen.mean())
    want = np.linalg.solve(weights + 2.0**4 * second.T @ second, weights @ values)
    assert_allclose(smooth(values, seen, np.array([2.0])), want)
