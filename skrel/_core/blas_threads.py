"""Holds BLAS to one thread, but only where no other part of the program can notice.

skrel's matrices are small, so BLAS's own threads cost more than they save. But OpenBLAS has one
limit for the whole process: threadpoolctl ignores every other thread while one holds it, and two
limits that overlap restore each other's value and leave it at 1.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

#: Held around calls that limit BLAS by themselves, such as KMeans, so that they never overlap.
BLAS_LIMIT_LOCK = threading.RLock()


@contextmanager
def serial_blas(allowed: bool) -> Iterator[None]:
    """If ``allowed``, BLAS runs on one thread inside. Afterwards all is as it was."""
    if not allowed or all(library.num_threads == 1 for library in _blas().lib_controllers):
        yield
        return
    # Only as a context manager does a limit hand control of OpenBLAS back to other threads.
    limit = ExitStack()
    try:
        with BLAS_LIMIT_LOCK:
            limit.enter_context(_blas().limit(limits=1))
        yield
    finally:
        with BLAS_LIMIT_LOCK:
            limit.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
