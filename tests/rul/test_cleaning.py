import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrel.rul._indices._cleaning_kernel import clean

USUAL_JITTER = 1.128


def slow_clean(rows, reach, loadings, precision):
    level, (last, jitter) = np.zeros(rows.shape[1]), np.full((2, rows.shape[1]), np.nan)
    for row in rows:
        seen = ~np.isnan(row)
        known = seen & ~np.isnan(jitter)
        doubted = np.isnan(last) & (abs(row - level) > reach)
        first = seen & ~known & ~doubted
        tamed = np.clip(row, np.minimum(level, last) - 3, np.maximum(level, last) + 3)
        jump, moves = np.minimum(abs(row - last), 6), (tamed - level) / 4
        level = np.select([known, first], [level + moves, row], level)
        jitter = np.select([known, first], [0.75 * jitter + jump / 4, USUAL_JITTER], jitter)
        last, telling = np.where(seen, row, last), (seen & np.isfinite(reach)).any()
        if telling:
            weighted = loadings[known].T * precision[known]
            system = np.eye(loadings.shape[1]) + weighted @ loadings[known]
            level += ~seen * (loadings @ np.linalg.solve(system, weighted @ moves[known]))
        jumps = np.where(known, jump, np.nan_to_num(jitter, nan=USUAL_JITTER))
        cells = np.append(np.where(known, tamed, level), jumps)
        yield cells if telling and not doubted.any() else np.nan * cells


def empty_memory(n_units, p):
    return np.tile(np.repeat([0, np.nan, np.nan], p), (n_units, 1))


@given(st.integers(0, 999), st.integers(0, 3))
def test_matches_its_twin(seed, n_factors):
    rng = np.random.default_rng(seed)
    rows = np.where(rng.random((30, 4)) < 0.4, np.nan, rng.standard_cauchy((30, 4)))
    model = np.array([3, 3, 3, np.inf]), rng.normal(size=(4, n_factors)), rng.uniform(1, 3, 4)
    got = clean(rows, np.array([0, 12, 30]), *model, empty_memory(2, 4))
    want = [*slow_clean(rows[:12], *model), *slow_clean(rows[12:], *model)]
    assert_allclose(got, want, atol=1e-10)


def cleaned(readings):
    model = np.array([5.0]), np.zeros((1, 0)), np.ones(1)
    return clean(np.c_[readings] * 1.0, np.array([0, len(readings)]), *model, empty_memory(1, 1))[
        :, 0
    ]


def test_a_spike_is_tamed_but_a_step_gets_through():
    assert_allclose(cleaned([0, 50, 0, 0, 50, 50])[[1, 5]], [3, 50])


def test_a_wild_first_reading_is_passed_over():
    assert_allclose(cleaned([50, 1, 2]), [np.nan, 1, 2])
    assert_allclose(cleaned([50, 51, 52]), [np.nan, 51, 52])
