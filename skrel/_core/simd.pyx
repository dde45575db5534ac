"""Chooses the vector instructions at run time. SKREL_SIMD=portable forces plain C."""

import os

import numpy as np


cdef extern from "simd_dispatch.h":
    const Ops* portable_ops()
    const Ops* avx2_ops()


cdef const Ops* _current = portable_ops()


cdef const Ops* current_ops() noexcept nogil:
    return _current


def available():
    """The paths that this processor can run, fastest first."""
    return ("portable",) if avx2_ops() == NULL else ("avx2", "portable")


def current():
    return "portable" if _current == portable_ops() else "avx2"


def use(name):
    global _current
    if name not in available():
        raise ValueError(f"SKREL_SIMD must be one of {available()} here; got {name!r}.")
    _current = avx2_ops() if name == "avx2" else portable_ops()


def exp_and_log(x, Py_ssize_t repeats=1):
    """exp(x) and log(abs(x)) as the kernels compute them, to check their accuracy and speed."""
    cdef Py_ssize_t n = len(x)
    work = np.ones((4, padded(n + 1)))
    work[:2, :n] = x, np.abs(x)
    cdef double[:, ::1] view = work
    for _ in range(repeats):
        _current.exp(&view[2, 0], &view[0, 0], n)
        _current.log(&view[3, 0], &view[1, 0], n)
    return work[2:, :n]


use(os.environ.get("SKREL_SIMD") or available()[0])
