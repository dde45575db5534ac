import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrel.rul._calibration import Calibration
from skrel.rul._cleaning_kernel import USUAL_JITTER, clean
from skrel.rul._simulation import _smooth


def slow_clean(rows, typical):
    level, last, jitter = np.full((3, rows.shape[1]), np.nan)
    for row in rows:
        seen, new = ~np.isnan(row), np.isnan(level)
        tamed = np.clip(row, np.minimum(level, last) - 3, np.maximum(level, last) + 3)
        value = np.where(new, np.where(seen, row, typical), np.where(seen, tamed, level))
        jump = np.where(new, USUAL_JITTER, np.where(seen, np.minimum(abs(row - last), 6), jitter))
        level = np.where(new, row, 0.75 * level + 0.25 * value)
        jitter = np.where(new, jump, 0.75 * jitter + 0.25 * jump)
        last = np.where(seen, row, last)
        yield np.append(value, jump) if seen.any() else np.full(2 * len(row), np.nan)


@given(st.integers(0, 999))
def test_cleaning_matches_its_twin(seed):
    rng = np.random.default_rng(seed)
    rows, typical = rng.standard_cauchy((30, 2)), rng.normal(size=2)
    rows[rng.random(rows.shape) < 0.3] = np.nan
    got = clean(rows, np.array([0, 12, 30]), typical, np.full((2, 6), np.nan))
    assert_allclose(got, [*slow_clean(rows[:12], typical), *slow_clean(rows[12:], typical)])


def test_a_spike_is_tamed_but_a_step_gets_through():
    rows = np.array([[0.0], [50], [0], [0], [50], [50]])
    got = clean(rows, np.array([0, 6]), np.zeros(1), np.full((1, 3), np.nan))[:, 0]
    assert got[1] == 3
    assert got[5] == 50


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
