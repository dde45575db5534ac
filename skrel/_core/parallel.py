"""Splits work into shards of whole units and runs them on threads."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from itertools import pairwise
from numbers import Integral
from typing import Protocol, TypeVar

import numpy as np
from joblib import cpu_count
from joblib.parallel import SequentialBackend, get_active_backend
from sklearn import config_context, get_config

from skrel._core.blas_threads import serial_blas
from skrel._core.typing import Ints
from skrel._core.warning import filters_restored

#: Shards do not depend on n_jobs, so neither does the order in which their sums are added.
ROWS_PER_SHARD = 6000

Item = TypeVar("Item")
Result = TypeVar("Result")

_IN_WORKER = ContextVar("in_worker", default=False)


class Mapper(Protocol):
    def __call__(
        self, work: Callable[[Item], Result], items: Sequence[Item], /
    ) -> list[Result]: ...


def shard_units(offsets: Ints) -> list[slice]:
    """Runs of whole units with about equally many rows."""
    n_shards = -(-int(offsets[-1]) // ROWS_PER_SHARD)
    cuts = np.unique(np.searchsorted(offsets, np.linspace(0, offsets[-1], n_shards + 1)))
    return [slice(first, stop) for first, stop in pairwise(cuts.tolist())]


def count_threads(n_jobs: int | None) -> int:
    """What ``n_jobs`` means for threads, which even a daemon process may start."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    if n_jobs == 1 or _IN_WORKER.get():
        return 1
    backend, configured = get_active_backend()
    asked = int(n_jobs or configured or 1)
    if asked == 1 or isinstance(backend, SequentialBackend):
        return 1
    n_cores = cpu_count()
    wanted = min(asked, n_cores) if asked > 0 else max(n_cores + 1 + asked, 1)
    if not backend.nesting_level:
        return wanted
    # Inside a parallel search: joblib gives each process its share of the cores this way.
    share = os.environ.get("OMP_NUM_THREADS", "1")
    return min(wanted, max(int(share), 1) if share.isdigit() else 1)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[Mapper]:
    """Gives an ordered ``map`` over ``n_jobs`` threads, with BLAS on one thread where it may be.

    The work sees the caller's scikit-learn configuration and context variables, which hold
    ``np.errstate`` and ``silenced``. joblib is not used because it polls for results every 10 ms,
    which is as long as a whole EM iteration.
    """
    n_threads = count_threads(n_jobs)
    pool = ThreadPoolExecutor(n_threads, "skrel") if n_threads > 1 else None
    alone = _is_alone()

    def run(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if pool is None or len(items) < 2:
            return list(map(work, items))
        context, config = copy_context(), get_config()

        def as_the_caller(item: Item) -> Result:
            _IN_WORKER.set(True)
            # MKL and OpenMP keep a limit for each thread.
            with config_context(**config), serial_blas(alone):
                return work(item)

        return list(pool.map(lambda item: context.copy().run(as_the_caller, item), items))

    with serial_blas(alone), filters_restored() if alone and pool else nullcontext():
        try:
            yield run
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)


def serial_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """A mapper that can be pickled, for work that is already on one thread of a cluster."""
    with threads(1) as run:
        return run(work, items)


def _is_alone() -> bool:
    """Whether this is the main thread, alone but for daemons such as a notebook's heartbeat."""
    main = threading.main_thread()
    if threading.current_thread() is not main:
        return False
    return all(thread is main or thread.daemon for thread in threading.enumerate())
