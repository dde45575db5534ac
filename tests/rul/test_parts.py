import numpy as np
from numpy.testing import assert_allclose
from skrel.rul._calibration import LEVELS, Calibration
from skrel.rul._simulation import _smooth


def test_the_smoother_solves_its_penalised_least_squares():
    rng = np.random.default_rng(0)
    values, seen = rng.normal(size=(20, 1)), rng.random(20) < 0.7
    second = np.diff(np.eye(20), 2, axis=0)
    weights = np.diag(seen / seen.mean())
    want = np.linalg.solve(weights + 2.0**4 * second.T @ second, weights @ values)
    assert_allclose(_smooth(values, seen, np.array([2.0])), want)


def test_calibration_recovers_a_known_law_from_a_biased_estimate():
    rng = np.random.default_rng(0)
    estimate = rng.uniform(0, 100, 200_000)
    life = (estimate + 5) * rng.uniform(1, 2, len(estimate)) - 5
    table = Calibration.of(estimate, life, rng.integers(2000, size=len(life)), np.inf, 5)
    at = np.array([1.0, 20, 80])
    assert_allclose(
        table.quantiles(at, np.array([0.1, 0.9])), np.outer(at + 5, [1.1, 1.9]) - 5, rtol=0.03
    )
    assert_allclose(table.mean(at), 1.5 * (at + 5) - 5, rtol=0.02)


def test_life_after_some_steps_is_the_conditional_law():
    uniform = Calibration(np.array([0.0, 1]), np.array([100 * LEVELS] * 2))
    left = uniform.after(np.zeros(3), np.array([20.5, 80.5, 500]), cap=50)
    want = [[7.5, 39.5, 50], [1.5, 9.5, 17.5], [0, 0.25, 0.85]]
    assert_allclose(left.quantiles(np.arange(3.0), np.array([0.1, 0.5, 0.9])), want, atol=0.05)
