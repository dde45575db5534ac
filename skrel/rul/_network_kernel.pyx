"""Adam for a perceptron with ReLU layers and squared loss, in single precision.

The parameters are one vector: for each layer its weights, a row per input, and then its biases.
"""

import numpy as np

cimport cython
from libc.math cimport fabsf, pow, sqrt, sqrtf
from libc.string cimport memcpy

from skrel._core.blas cimport product

cdef float MEAN_DECAY = 0.9, SQUARE_DECAY = 0.999, EPSILON = 1e-8
# The weights of dead neurons decay toward subnormal numbers, which are many times slower.
cdef float NEGLIGIBLE = 1e-15


cdef inline float flushed(float value) noexcept nogil:
    return 0 if fabsf(value) < NEGLIGIBLE else value


@cython.final
cdef class Learner:
    """Trains ``params`` in place. ``sizes`` runs from the number of features to 1."""

    cdef const Py_ssize_t[::1] sizes, starts
    cdef float[::1] params, slopes, means, squares
    # A row for each layer, holding a batch of its outputs or of the loss's slopes in them.
    cdef float[:, ::1] outputs, errors
    cdef Py_ssize_t batch_size, n_steps
    cdef float alpha, rate

    def __init__(self, sizes, float[::1] params, Py_ssize_t batch_size, float alpha, float rate):
        sizes = np.array(sizes, dtype=np.intp)
        self.sizes = sizes
        self.starts = np.cumsum([0] + [(m + 1) * n for m, n in zip(sizes, sizes[1:])])
        self.params, self.batch_size, self.alpha, self.rate = params, batch_size, alpha, rate
        self.slopes, self.means, self.squares = np.zeros((3, len(params)), np.float32)
        self.outputs, self.errors = np.zeros((2, len(sizes), batch_size * sizes.max()), np.float32)

    @property
    def gradient(self):
        """Of the last batch's (squared error + alpha * squared weights) / (2 * rows)."""
        return np.array(self.slopes)

    def train(self, const float[:, ::1] X, const float[::1] y, const Py_ssize_t[::1] rows):
        """One step for each batch of ``rows``, in their order."""
        cdef Py_ssize_t first = 0, n, i, p = X.shape[1], last = self.sizes.shape[0] - 1
        with nogil:
            while first < rows.shape[0]:
                n = min(self.batch_size, rows.shape[0] - first)
                for i in range(n):
                    memcpy(&self.outputs[0, i * p], &X[rows[first + i], 0], p * sizeof(float))
                self.forward(n)
                for i in range(n):
                    self.errors[last, i] = (self.outputs[last, i] - y[rows[first + i]]) / n
                self.backward(n)
                self.step()
                first += n

    cdef void forward(self, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t layer, i, n_in, n_out, n_layers = self.sizes.shape[0] - 1
        cdef float* weights
        cdef float* out
        for layer in range(n_layers):
            n_in, n_out = self.sizes[layer], self.sizes[layer + 1]
            weights, out = &self.params[self.starts[layer]], &self.outputs[layer + 1, 0]
            for i in range(n):
                memcpy(out + i * n_out, weights + n_in * n_out, n_out * sizeof(float))
            product(b"N", b"N", n, n_out, n_in, &self.outputs[layer, 0], weights, 1, out)
            for i in range(n * n_out if layer < n_layers - 1 else 0):
                out[i] = 0 if out[i] < 0 else out[i]

    cdef void backward(self, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t layer, i, j, n_in, n_out
        cdef float value
        cdef float* weights
        cdef float* slopes
        cdef float* inputs
        cdef float* errors
        for layer in range(self.sizes.shape[0] - 2, -1, -1):
            n_in, n_out = self.sizes[layer], self.sizes[layer + 1]
            weights, slopes = &self.params[self.starts[layer]], &self.slopes[self.starts[layer]]
            inputs, errors = &self.outputs[layer, 0], &self.errors[layer + 1, 0]
            memcpy(slopes, weights, n_in * n_out * sizeof(float))
            product(b"T", b"N", n_in, n_out, n, inputs, errors, self.alpha / n, slopes)
            slopes += n_in * n_out
            memcpy(slopes, errors, n_out * sizeof(float))
            for i in range(1, n):
                for j in range(n_out):
                    slopes[j] += errors[i * n_out + j]
            if layer:
                product(b"N", b"T", n, n_in, n_out, errors, weights, 0, &self.errors[layer, 0])
                errors = &self.errors[layer, 0]
                for i in range(n * n_in):
                    value = errors[i]
                    errors[i] = value if inputs[i] > 0 else 0

    cdef void step(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef float slope, mean, square, rate
        self.n_steps += 1
        rate = (self.rate * sqrt(1 - pow(SQUARE_DECAY, self.n_steps))
                / (1 - pow(MEAN_DECAY, self.n_steps)))
        for i in range(self.params.shape[0]):
            slope = flushed(self.slopes[i])
            mean = flushed(slope + MEAN_DECAY * (self.means[i] - slope))
            square = slope * slope + SQUARE_DECAY * (self.squares[i] - slope * slope)
            self.means[i], self.squares[i] = mean, square
            self.params[i] = flushed(self.params[i] - rate * mean / (sqrtf(square) + EPSILON))
