"""The forward and backward recursions between inspections, on the state and the age of its stay.

Age a has index a - 1, and the last index pools all greater ages.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, expm1, log

# Masses below this become zero, because subnormal numbers are slow.
cdef double TINY = 1e-170
# As in _records/histories.py.
cdef Py_ssize_t NO_STATE = -1
# Visits between two looks at Ctrl-C.
cdef Py_ssize_t BURST = 256


cdef inline double _dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double first = 0, second = 0, third = 0, fourth = 0
    cdef Py_ssize_t i, whole = n - n % 4
    for i in range(0, whole, 4):
        first += a[i] * b[i]
        second += a[i + 1] * b[i + 1]
        third += a[i + 2] * b[i + 2]
        fourth += a[i + 3] * b[i + 3]
    for i in range(whole, n):
        first += a[i] * b[i]
    return first + second + third + fourth


cdef class VisitFilter:
    """The visits of whole units. ``forward`` fills ``ages``; ``backward`` then gives a gradient.

    ``rates`` is by transition and age, and ``ratios`` by visit and transition. A visit whose
    ``before`` is below -1 keeps the ages that it was given. ``timed`` marks the states whose
    entry is always recorded when it happens.
    """

    cdef const double[:, ::1] rates, ratios
    cdef const Py_ssize_t[::1] first_pairs, destinations, states, before, gaps
    cdef const unsigned char[::1] timed
    cdef bint steady_start
    cdef double[:, ::1] ages
    # How many ages can have mass at each visit, and how many each state tells apart.
    cdef Py_ssize_t[::1] n_live, n_ages
    # For the ratios of visit `tabulated`, up to `n_tabulated` ages: the chances of staying and of
    # each move, and the derivative of the log of the latter by the total rate.
    cdef double[:, ::1] stay, leave, slope
    cdef Py_ssize_t tabulated, n_tabulated, n_states, width
    # By step, state and age; `backward` needs every step of a gap, `forward` only two.
    cdef double[:, :, ::1] mass, future
    cdef double[:, ::1] stays, moves

    def __init__(
        self, rates, first_pairs, destinations, timed, steady_start, states, before, gaps, ratios,
        ages,
    ):
        self.n_states, self.width = len(timed), rates.shape[1]
        n, n_pairs = len(states), len(rates)
        follows = np.flatnonzero(before >= 0)
        if not (
            ages.shape == (n, self.width) and ratios.shape == (n, n_pairs) and self.width > 0
            and len(before) == len(gaps) == n and before[0] < 0 and gaps.min() >= 0
            and len(first_pairs) == self.n_states + 1 and first_pairs[self.n_states] == n_pairs
            and len(destinations) == n_pairs and (before[follows] == states[follows - 1]).all()
            and 0 <= states.min() and max(states.max(), destinations.max(initial=0)) < len(timed)
        ):
            raise ValueError("The visits and the tables do not fit together.")
        self.rates, self.ratios, self.ages = rates, ratios, ages
        self.first_pairs, self.destinations = first_pairs, destinations
        self.states, self.before, self.gaps = states, before, gaps
        self.timed, self.steady_start = timed.view(np.uint8), steady_start
        self.n_live = np.ones(n, dtype=np.intp)
        self.n_ages = np.where(np.diff(first_pairs) > 0, self.width, 1).astype(np.intp)
        self.stay, self.slope = np.ones((2, self.n_states, self.width))
        self.leave = np.zeros((n_pairs, self.width))
        self.tabulated, self.n_tabulated = 0, 0

    def forward(self):
        """The log chance of each visit's state, given the earlier visits of its unit."""
        cdef Py_ssize_t n = self.states.shape[0], first, row
        result = np.zeros(n)
        cdef double[::1] logs = result
        self.mass = np.empty((2, self.n_states, self.width))
        for first in range(0, n, BURST):
            with nogil:
                for row in range(first, min(first + BURST, n)):
                    if self.before[row] >= 0:
                        logs[row] = self._observe(row)
                    else:
                        self._begin(row)
            PyErr_CheckSignals()
        return result

    def backward(self):
        """The gradient of the sum of those by the log rates, and by the log ratios."""
        cdef Py_ssize_t n = self.states.shape[0], row
        by_rate, by_ratio = np.zeros_like(self.rates), np.zeros_like(self.ratios)
        cdef double[:, ::1] rate_out = by_rate, ratio_out = by_ratio
        cdef double[::1] later = np.ones(self.width)
        self.mass = np.empty((np.max(self.gaps) + 1, self.n_states, self.width))
        self.future = np.empty((2, self.n_states, self.width))
        self.stays, self.moves = np.zeros_like(self.stay), np.zeros_like(self.leave)
        with nogil:
            for row in range(n - 1, -1, -1):
                if self.before[row] >= 0:
                    self._count_gap(row, &later[0])
                    self._differentiate(row - 1, self._reach(row), rate_out, ratio_out)
                    continue
                if self.steady_start:
                    self._count_start(row, &later[0])
                    self._differentiate(row, self.width, rate_out, ratio_out)
                later[:] = 1
        return by_rate, by_ratio

    cdef inline Py_ssize_t _reach(self, Py_ssize_t row) noexcept nogil:
        return min(self.n_live[row - 1] + self.gaps[row], self.width)

    cdef inline Py_ssize_t _live(self, Py_ssize_t row, Py_ssize_t i, Py_ssize_t t) noexcept nogil:
        """The ages that state i can have, t steps into the gap before a visit."""
        return min(t + (self.n_live[row - 1] if i == self.before[row] else 0), self.n_ages[i])

    cdef inline bint _may_enter(self, Py_ssize_t row, Py_ssize_t j, Py_ssize_t t) noexcept nogil:
        return not self.timed[j] or (t == self.gaps[row] - 1 and j != self.before[row])

    cdef void _tabulate(self, Py_ssize_t row, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t i, a, p
        cdef double total, ending
        for p in range(self.rates.shape[0]):
            if self.ratios[row, p] != self.ratios[self.tabulated, p]:
                self.n_tabulated = 0
        for i in range(self.n_states):
            for a in range(self.n_tabulated, min(n, self.n_ages[i])):
                total = 0
                for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                    total += self.rates[p, a] * self.ratios[row, p]
                if total == 0:
                    continue
                ending = -expm1(-total)
                self.stay[i, a] = 1 - ending if total < 1 else exp(-total)
                self.slope[i, a] = self.stay[i, a] / ending - 1 / total if total > 1e-6 else -0.5
                for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                    self.leave[p, a] = self.rates[p, a] * self.ratios[row, p] / total * ending
        self.tabulated, self.n_tabulated = row, max(n, self.n_tabulated)

    cdef double _pooled_ending(self, Py_ssize_t i) noexcept nogil:
        cdef double ending = TINY
        cdef Py_ssize_t p
        for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
            ending += self.leave[p, self.n_ages[i] - 1]
        return ending

    cdef void _begin(self, Py_ssize_t row) noexcept nogil:
        """A unit starts at age 1 or, if first seen part-way, at each age as often as stays are."""
        cdef Py_ssize_t i = self.states[row], n = self.n_ages[i], a
        cdef double* ages = &self.ages[row, 0]
        cdef double total = 0
        if self.before[row] != NO_STATE:
            while n > 1 and ages[n - 1] == 0:
                n -= 1
            self.n_live[row] = n
            return
        ages[0] = 1
        if self.steady_start:
            self._tabulate(row, n)
            for a in range(1, n):
                ages[a] = ages[a - 1] * self.stay[i, a - 1] if ages[a - 1] > TINY else 0
            ages[n - 1] /= self._pooled_ending(i)
            for a in range(n):
                total += ages[a]
            for a in range(n):
                ages[a] /= total
            self.n_live[row] = n

    cdef double _cross_gap(self, Py_ssize_t row) noexcept nogil:
        """Carries the mass from the visit before to this one; returns that in the state seen."""
        cdef Py_ssize_t kept = self.mass.shape[0], t, i, a, p, n, now = 0, then
        cdef double* old
        cdef double* new
        cdef const double* stay
        cdef double total = 0, staying
        self._tabulate(row - 1, self._reach(row))
        for a in range(self.n_live[row - 1]):
            self.mass[0, self.before[row], a] = self.ages[row - 1, a]
        for t in range(self.gaps[row]):
            then, now = now, now + 1 if now + 1 < kept else 0
            for i in range(self.n_states):
                old, new, stay = &self.mass[then, i, 0], &self.mass[now, i, 0], &self.stay[i, 0]
                n = self._live(row, i, t)
                new[0] = 0
                for a in range(min(n, self.n_ages[i] - 1)):
                    staying = old[a] * stay[a]
                    new[a + 1] = staying if staying > TINY else 0
                if n == self.n_ages[i] and old[n - 1] > TINY:
                    new[n - 1] += old[n - 1] * stay[n - 1]
            for i in range(self.n_states):
                for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                    if self._may_enter(row, self.destinations[p], t):
                        self.mass[now, self.destinations[p], 0] += _dot(
                            &self.mass[then, i, 0], &self.leave[p, 0], self._live(row, i, t)
                        )
        for a in range(self._live(row, self.states[row], self.gaps[row])):
            total += self.mass[now, self.states[row], a]
        return total

    cdef double _observe(self, Py_ssize_t row) noexcept nogil:
        cdef double total = self._cross_gap(row)
        cdef Py_ssize_t i = self.states[row], n = self._live(row, i, self.gaps[row]), a
        if total <= TINY:  # impossible under the model, so the stay is taken to begin here
            self.ages[row, 0] = 1
            return -INFINITY
        for a in range(n):
            self.ages[row, a] = self.mass[self.gaps[row] % 2, i, a] / total
        while n > 1 and self.ages[row, n - 1] == 0:
            n -= 1
        self.n_live[row] = n
        return log(total)

    cdef void _count_gap(self, Py_ssize_t row, double* later) noexcept nogil:
        """Adds the expected stays and moves, and takes the chance of later visits back a gap."""
        cdef double total = self._cross_gap(row), value
        cdef bint seen
        cdef Py_ssize_t gap = self.gaps[row], t, i, a, p, n, top
        cdef const double* mass
        cdef const double* chance
        cdef const double* ahead
        cdef double* here
        cdef double* counts
        if total <= TINY:
            for a in range(self.width):
                later[a] = 1
            return
        for i in range(self.n_states):
            for a in range(self._live(row, i, gap)):
                seen = i == self.states[row] and a < self.n_live[row]
                self.future[gap % 2, i, a] = later[a] / total if seen else 0
        for t in range(gap - 1, -1, -1):
            for i in range(self.n_states):
                n, top = self._live(row, i, t), self.n_ages[i] - 1
                mass, chance, counts = &self.mass[t, i, 0], &self.stay[i, 0], &self.stays[i, 0]
                here, ahead = &self.future[t % 2, i, 0], &self.future[1 - t % 2, i, 0]
                for a in range(min(n, top)):
                    here[a] = chance[a] * ahead[a + 1]
                if n > top:
                    here[top] = chance[top] * ahead[top]
                for a in range(n):
                    counts[a] += mass[a] * here[a]
                for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                    value = self.future[1 - t % 2, self.destinations[p], 0]
                    if value > 0 and self._may_enter(row, self.destinations[p], t):
                        chance, counts = &self.leave[p, 0], &self.moves[p, 0]
                        for a in range(n):
                            here[a] += chance[a] * value
                            counts[a] += mass[a] * chance[a] * value
        for a in range(self.n_live[row - 1]):
            later[a] = self.future[0, self.before[row], a]

    cdef void _count_start(self, Py_ssize_t row, const double* later) noexcept nogil:
        """The steps outlasted before a first visit, less those expected without the later ones."""
        cdef Py_ssize_t i = self.states[row], top = self.n_ages[i] - 1, a
        cdef double older = self.ages[row, top] * (later[top] - 1)
        self._tabulate(row, self.width)
        self.stays[i, top] = older * self.stay[i, top] / self._pooled_ending(i)
        for a in range(top - 1, -1, -1):
            self.stays[i, a] = older
            older += self.ages[row, a] * (later[a] - 1)

    cdef void _differentiate(
        self, Py_ssize_t row, Py_ssize_t n, double[:, ::1] by_rate, double[:, ::1] by_ratio
    ) noexcept nogil:
        """Turns the counts under this visit's ratios into a gradient, and clears them."""
        cdef Py_ssize_t i, a, p
        cdef double by_total, change
        for i in range(self.n_states):
            for a in range(min(n, self.n_ages[i])):
                by_total = -self.stays[i, a]
                for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                    by_total += self.moves[p, a] * self.slope[i, a]
                for p in range(self.first_pairs[i], self.first_pairs[i + 1]):
                    change = self.moves[p, a] + by_total * self.rates[p, a] * self.ratios[row, p]
                    by_rate[p, a] += change
                    by_ratio[row, p] += change
                    self.moves[p, a] = 0
                self.stays[i, a] = 0
