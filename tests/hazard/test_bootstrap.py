import joblib
import numpy as np
import pytest
from joblib.parallel import ThreadingBackend
from numpy.testing import assert_allclose, assert_array_equal

from skrel import DynamicHazardClassifier
from skrel.hazard._fitting.bootstrap import UnitResampler
from tests.hazard.hard_data import IDS, START_STOP


@pytest.mark.parametrize("scheme", ["counts", "dirichlet"])
def test_the_spread_of_a_static_coefficient_is_its_standard_error(spells, scheme):
    model = DynamicHazardClassifier(**START_STOP, static_cols=["x0"], state_cov=0.01).fit(*spells)
    result = model.bootstrap(*spells, n_resamples=150, scheme=scheme, random_state=0)
    assert (result.coef_paths.shape, result.n_failed) == ((150, 10, 3), 0)
    found, expected = result.summary.loc["x0"], model.summary().loc["x0"]
    assert_allclose(found["std_error"], expected["std_error"], rtol=0.2)
    assert_allclose(found["lower"], np.quantile(result.coef_paths[:, :, 0], 0.025, axis=0))


@pytest.mark.slow
def test_the_active_backend_is_used_and_changes_nothing(model, rows):
    class Counting(ThreadingBackend):
        uses = 0

        def start_call(self):
            Counting.uses += 1

    serial = model.bootstrap(*rows, n_resamples=4, random_state=0).coef_paths
    for backend in (Counting(), "loky"):
        # max_nbytes=1 makes the workers' arrays read-only.
        with joblib.parallel_config(backend, n_jobs=2, max_nbytes=1):
            paths = model.bootstrap(*rows, n_resamples=4, random_state=0).coef_paths
        assert_array_equal(paths, serial)
    assert Counting.uses == 1


def test_the_fits_weights_are_kept(rows):
    weights = np.where(rows[1], 5.0, 1.0)
    model = DynamicHazardClassifier(**IDS).fit(*rows, weights)
    paths = model.bootstrap(*rows, weights, n_resamples=10, random_state=0).intercept_paths
    assert paths.mean() == pytest.approx(model.intercept_path_.mean(), abs=0.15)


def test_replicates_without_events_are_counted_and_strata_avoid_them(rows):
    X, y = rows[0], np.arange(len(rows[1])) == rows[1].argmax()
    model = DynamicHazardClassifier(**IDS).fit(X, y)
    with pytest.warns(UserWarning, match="replicates had no event"):
        result = model.bootstrap(X, y, n_resamples=12, random_state=0)
    assert 0 < result.n_failed == 12 - len(result.coef_paths)
    assert model.bootstrap(X, y, n_resamples=12, stratify=True, random_state=0).n_failed == 0


@pytest.mark.parametrize("scheme", ["counts", "dirichlet"])
def test_whole_units_are_resampled_within_strata(scheme):
    resampler = UnitResampler(np.full(9, 2), [np.arange(3), np.arange(3, 9)], scheme)
    weights = resampler.row_weights(np.random.default_rng(0)).reshape(9, 2)
    assert_array_equal(weights[:, 0], weights[:, 1])
    assert_allclose([weights[:3].mean(), weights[3:].mean()], 1)
