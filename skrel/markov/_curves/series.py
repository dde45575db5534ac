"""Products and the inverse of power series, by the FFT. Their error is absolute."""

import numpy as np
from scipy import fft, signal

from skrel._core.typing import Floats, Ints


def convolve_at(terms: list[tuple[Floats, Floats]], times: Ints) -> Floats:
    """At these times, the sum over the terms of each row of filters convolved with a series."""
    first, end = int(times.min()), int(times.max()) + 1
    width = min(max(filters.shape[-1] for filters, _ in terms), end)
    if 8 * width < end:  # in blocks, which stay in the cache
        parts = [signal.oaconvolve(f, series[None, :end], axes=-1)[:, times] for f, series in terms]
        return sum(parts[1:], parts[0])
    # The product may wrap round onto the steps before the first that is wanted.
    size = fft.next_fast_len(max(end + width - first, end), real=True)
    parts = [fft.rfft(f[:, :end], size) * fft.rfft(series[:end], size) for f, series in terms]
    return fft.irfft(sum(parts[1:], parts[0]), size)[:, times]


def convolve_pairs(first: Floats, second: Floats, rows: Ints, other_rows: Ints) -> Floats:
    """The convolutions of these rows of two tables of one length, cut to that length."""
    n = first.shape[-1]
    size = fft.next_fast_len(2 * n, real=True)
    left, right, result = fft.rfft(first, size), fft.rfft(second, size), np.empty((len(rows), n))
    for out, row, other in zip(result, rows, other_rows, strict=True):
        out[:] = fft.irfft(left[row] * right[other], size)[:n]
    return result


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """The convolution of a series of matrices with a series of vectors, as long as the former."""
    n = matrices.shape[-1]
    size = fft.next_fast_len(n + vectors.shape[-1], real=True)
    total = np.zeros((len(matrices), size // 2 + 1), dtype=complex)
    for column in np.flatnonzero(vectors.any(axis=1)):
        total += fft.rfft(matrices[:, column], size) * fft.rfft(vectors[column], size)
    return fft.irfft(total, size)[:, :n]


def renewal_matrix(kernel: Floats, n: int) -> Floats:
    """The first n terms of the inverse of I - kernel, by Newton's doubling."""
    if n == 1:
        return np.eye(len(kernel))[..., None]
    half = (n + 1) // 2
    known, size = renewal_matrix(kernel, half), fft.next_fast_len(n, real=True)
    spectrum = fft.rfft(known, size)
    # The product wraps round, but only onto its first half, which is not needed.
    spill = fft.irfft(np.einsum("ijf,jkf->ikf", fft.rfft(kernel[..., :n], size), spectrum), size)
    rest = np.einsum("ijf,jkf->ikf", spectrum, fft.rfft(spill[..., half:n], size))
    return np.concatenate([known, fft.irfft(rest, size)[..., : n - half]], axis=-1)
