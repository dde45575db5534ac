"""The rest of each row's present stay, under a table of hazards and that row's ratios."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport expm1

# The chance of still staying at which a stay is no longer followed.
cdef double NEGLIGIBLE = 1e-18


cdef class PresentStays:
    """``weights[row, k]`` is the chance that the row's stay has outlasted ``lasted[row] + k``."""

    cdef const double[:, ::1] rates, ratios, weights
    cdef const Py_ssize_t[::1] starts, first_pairs, states, lasted

    def __init__(self, rates, starts, first_pairs, states, lasted, weights, ratios):
        n, n_pairs = len(states), len(rates)
        if not (
            rates.shape[1] == len(starts) and starts[0] == 0 and max(first_pairs) == n_pairs
            and ratios.shape == (n, n_pairs) and len(lasted) == len(weights) == n
            and lasted.min() >= 0 and 0 <= states.min() and states.max() < len(first_pairs) - 1
        ):
            raise ValueError("The rows and the tables do not fit together.")
        self.rates, self.starts, self.first_pairs = rates, starts, first_pairs
        self.states, self.lasted, self.weights, self.ratios = states, lasted, weights, ratios

    def moments(self):
        """The mean steps until each stay ends (0 if it cannot), and the chance of each way out."""
        results = np.zeros(self.states.shape[0]), np.zeros_like(self.ratios)
        cdef double[::1] waits = results[0]
        cdef double[:, ::1] chances = results[1]
        cdef Py_ssize_t row, p, k, cell, steps, i, n_live, last = self.starts.shape[0] - 1
        cdef double mass, total, ending
        for row in range(self.states.shape[0]):
            with nogil:
                i, n_live, cell = self.states[row], self._n_live(row), self._cell(self.lasted[row])
                mass, k = 0, 0
                while self.first_pairs[i] < self.first_pairs[i + 1]:
                    if k < n_live:
                        mass += self.weights[row, k]
                    total = self._total(row, cell)
                    # A step at a time while ages still join, and then a cell at a time.
                    if k < n_live - 1:
                        steps = 1
                    else:
                        steps = self.starts[cell + 1] - self.lasted[row] - k if cell < last else 0
                    ending = -expm1(-total * steps) if steps else 1
                    waits[row] += mass if steps == 1 else mass * ending / -expm1(-total)
                    for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                        chances[row, p] += (
                            mass * ending * self.rates[p, cell] * self.ratios[row, p] / total
                        )
                    mass, k = mass * (1 - ending), k + steps
                    if steps == 0 or (k >= n_live and not mass >= NEGLIGIBLE):
                        break
                    cell += cell < last and self.starts[cell + 1] <= self.lasted[row] + k
            PyErr_CheckSignals()
        return results

    def curves(self, Py_ssize_t horizon, const Py_ssize_t[::1] slots, Py_ssize_t n_slots):
        """By row and by step from 0 to the horizon: first the chance that the stay goes on, and
        then, in the slot of each transition that has one above 0, the chance that it ends so."""
        if slots.shape[0] != self.rates.shape[0] or np.max(slots, initial=0) >= n_slots:
            raise ValueError("slots must give each transition a place below n_slots.")
        result = np.zeros((self.states.shape[0], n_slots, horizon + 1))
        cdef double[:, :, ::1] out = result
        cdef double[:, ::1] chances = np.zeros((n_slots, self.weights.shape[1] + horizon))
        cdef double[::1] mass = np.empty(self.weights.shape[1])
        cdef Py_ssize_t row, i, k, a, p, n_live
        cdef double total
        for row in range(self.states.shape[0]):
            with nogil:
                i, n_live = self.states[row], self._n_live(row)
                self._tabulate(row, n_live + horizon, slots, chances)
                mass[:] = self.weights[row]
                out[row, 0, 0] = 1
                for k in range(horizon):
                    for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                        if slots[p]:
                            total = 0
                            for a in range(n_live):
                                total += mass[a] * chances[slots[p], a + k]
                            out[row, slots[p], k + 1] = total
                    total = 0
                    for a in range(n_live):
                        mass[a] = mass[a] * chances[0, a + k] if mass[a] > 1e-200 else 0
                        total += mass[a]
                    out[row, 0, k + 1] = total
                    if total < NEGLIGIBLE:
                        break
            PyErr_CheckSignals()
        return result

    cdef void _tabulate(
        self, Py_ssize_t row, Py_ssize_t n, const Py_ssize_t[::1] slots, double[:, ::1] chances
    ) noexcept nogil:
        """The chance of staying, and of each move with a slot, at the next n ages."""
        cdef Py_ssize_t i = self.states[row], cell = self._cell(self.lasted[row]), k = 0, stop, p
        cdef double total, ending
        while k < n:
            stop = n
            if cell + 1 < self.starts.shape[0]:
                stop = min(self.starts[cell + 1] - self.lasted[row], n)
            total = self._total(row, cell)
            ending = -expm1(-total)
            chances[0, k:stop] = 1 - ending
            for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                if slots[p]:
                    chances[slots[p], k:stop] = (
                        ending * self.rates[p, cell] * self.ratios[row, p] / total
                    )
            k, cell = stop, cell + 1

    cdef inline double _total(self, Py_ssize_t row, Py_ssize_t cell) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t p, i = self.states[row]
        for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
            total += self.rates[p, cell] * self.ratios[row, p]
        return total

    cdef Py_ssize_t _n_live(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t n = self.weights.shape[1]
        while n > 1 and self.weights[row, n - 1] == 0:
            n -= 1
        return n

    cdef Py_ssize_t _cell(self, Py_ssize_t lasted) noexcept nogil:
        cdef Py_ssize_t low = 0, high = self.starts.shape[0], middle
        while high - low > 1:
            middle = (low + high) // 2
            if self.starts[middle] <= lasted:
                low = middle
            else:
                high = middle
        return low
