"""Splits work into shards of whole units and runs them on threads."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from numbers import Integral
from typing import Any, Protocol, TypeVar

import numpy as np
from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from skrel._core.typing import Ints

#: Shards do not depend on n_jobs, so neither does the order in which their sums are added.
ROWS_PER_SHARD = 6000

Item = TypeVar("Item")
Result = TypeVar("Result")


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
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    wanted = min(int(effective_n_jobs(n_jobs)), cpu_count())
    if not getattr(get_active_backend()[0], "nesting_level", 0):
        return wanted
    # Inside a parallel search: joblib gives each process its share of the cores this way.
    share = os.environ.get("OMP_NUM_THREADS", "1")
    return min(wanted, max(int(share), 1) if share.isdigit() else 1)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[Mapper]:
    """Gives an ordered ``map`` over ``n_jobs`` threads, with BLAS held to one thread each.

    joblib polls for results every 10 ms, which is as long as a whole EM iteration.
    """
    n_threads = count_threads(n_jobs)
    pool = ThreadPoolExecutor(n_threads) if n_threads > 1 else None

    def run(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return list(pool.map(work, items) if pool and len(items) > 1 else map(work, items))

    with _SERIAL_BLAS:
        try:
            yield run
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)


def serial_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """A mapper that can be pickled, for work that is already on one thread of a cluster."""
    with _SERIAL_BLAS:
        return list(map(work, items))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """The BLAS limit is process-wide, so the last user to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()
