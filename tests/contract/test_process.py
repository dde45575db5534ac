"""No call changes the user's process, or gets in the way of its other threads."""

import multiprocessing
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import sklearn
from joblib import cpu_count, parallel_config
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import ThreadpoolController

from skrel._core import parallel
from skrel._core.parallel import count_threads, threads
from tests.contract.subjects import SUBJECTS
from tests.contract.variants import VARIANTS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BLAS = ThreadpoolController().select(user_api="blas")
CONCURRENT = {
    "k-means start": replace(VARIANTS["ergodic mixture"], methods=("predict_proba",)),
    "rul": SUBJECTS["rul"],
    "hazard": SUBJECTS["hazard"],
}
needs_blas = pytest.mark.skipif(not len(BLAS), reason="threadpoolctl cannot steer this BLAS")


def blas_threads():
    return {library.num_threads for library in BLAS.lib_controllers}


def on_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def limit_works():
    with BLAS.limit(limits=3):
        return blas_threads() == {3}


@pytest.fixture
def two_blas_threads():
    """As in a fresh process: no thread has control of the limit."""

    def hand_back_control():
        with BLAS.limit(limits=None):
            pass

    limit = BLAS.limit(limits=2)
    hand_back_control()
    yield
    limit.restore_original_limits()
    hand_back_control()


@pytest.fixture
def alone(monkeypatch):
    """Earlier tests leave joblib's and Dask's threads behind."""
    earlier = set(threading.enumerate()) - {threading.main_thread()}
    every = threading.enumerate
    monkeypatch.setattr(threading, "enumerate", lambda: [t for t in every() if t not in earlier])


def process_state():
    return {
        "blas": blas_threads(),
        "filters": list(warnings.filters),
        "config": sklearn.get_config(),
        "errors": np.geterr(),
        "random": np.random.get_state()[1].tolist(),  # noqa: NPY002
        "environment": dict(os.environ),
        "threads": threading.enumerate(),
    }


def fit_and_use(subject, **params):
    model = subject.new(**{k: v for k, v in params.items() if k in subject.estimator.get_params()})
    model.fit(subject.table(), subject.y())
    return [getattr(model, method)(subject.table()) for method in subject.methods]


@needs_blas
@pytest.mark.usefixtures("two_blas_threads", "alone")
@pytest.mark.parametrize("name", SUBJECTS)
def test_a_fit_leaves_the_process_as_it_was(name, monkeypatch):
    monkeypatch.setattr(parallel, "ROWS_PER_SHARD", 40)
    fit_and_use(SUBJECTS[name])  # what is imported on first use may add filters of its own
    before = process_state()
    fit_and_use(SUBJECTS[name], n_jobs=2, verbose=1, random_state=0)
    assert process_state() == before
    assert on_another_thread(limit_works)


@needs_blas
@pytest.mark.usefixtures("two_blas_threads")
@pytest.mark.parametrize("name", CONCURRENT)
def test_concurrent_calls_agree_and_leave_blas_and_convergence_warnings_alone(name):
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda _: fit_and_use(CONCURRENT[name]), range(6))
    for results in others:
        for got, want in zip(results, first, strict=True):
            assert_array_equal(got, want)
    assert blas_threads() == {2}
    assert not [entry for entry in warnings.filters if entry[2] is ConvergenceWarning]


@needs_blas
@pytest.mark.usefixtures("two_blas_threads", "alone")
def test_blas_is_limited_only_where_no_other_thread_can_notice():
    def inside():
        with threads(2) as run:
            return blas_threads().union(*run(lambda _: blas_threads(), [0, 1]))

    assert inside() == {1}
    assert on_another_thread(inside) == {2}
    with ThreadPoolExecutor(1) as other:
        other.submit(int).result()
        with threads(2):
            assert other.submit(limit_works).result()
    assert blas_threads() == {2}


@needs_blas
@pytest.mark.usefixtures("two_blas_threads", "alone")
def test_blas_is_restored_after_an_error():
    with pytest.raises(ZeroDivisionError), threads(2) as run:
        run(lambda number: 1 / number, [1, 0])
    assert blas_threads() == {2}
    assert on_another_thread(limit_works)


@pytest.mark.usefixtures("alone")
def test_filters_that_other_libraries_leak_on_workers_are_removed(monkeypatch):
    monkeypatch.setattr(parallel, "cpu_count", lambda: 2)
    before = list(warnings.filters)
    with threads(2) as run:
        run(warnings.simplefilter, ["once", "module"])
    assert warnings.filters == before


def test_workers_see_the_callers_configuration(monkeypatch):
    monkeypatch.setattr(parallel, "cpu_count", lambda: 2)

    def look(_):
        is_worker = threading.current_thread() is not threading.main_thread()
        return is_worker, sklearn.get_config()["transform_output"], np.geterr()["over"]

    with threads(2) as run, sklearn.config_context(transform_output="pandas"):
        with np.errstate(over="raise"):
            assert run(look, [0, 1]) == [(True, "pandas", "raise")] * 2
        assert run(count_threads, [2, 2]) == [1, 1]


def test_n_jobs_counts_threads_even_in_a_daemon_process(monkeypatch):
    monkeypatch.setattr(multiprocessing, "current_process", lambda: threading.Thread(daemon=True))
    assert count_threads(-1) == cpu_count()
    monkeypatch.setattr(parallel, "cpu_count", lambda: 8)
    assert [count_threads(n) for n in (None, 3, 99, -2, -99)] == [1, 3, 8, 7, 1]
    with parallel_config(n_jobs=4):
        assert [count_threads(n) for n in (None, 2)] == [4, 2]


FRESH_PROCESS = """
import sys
sys.modules["_lzma"] = None  # as in a Python that was built without xz
import multiprocessing, threading, warnings
import pandas, scipy.stats, sklearn.ensemble

before = list(warnings.filters)
import skrel
assert warnings.filters == before
assert not {"matplotlib", "dask"} & sys.modules.keys()

from tests.contract.subjects import SUBJECTS
for subject in SUBJECTS.values():
    subject.new().fit(subject.table(), subject.y())
assert threading.active_count() == 1, threading.enumerate()
multiprocessing.set_start_method("spawn")
"""


def test_a_fresh_process_needs_no_lzma_and_keeps_its_choices(request):
    command = [sys.executable, "-c", FRESH_PROCESS]
    run = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
