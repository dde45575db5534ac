"""The renewal equation x = b + q * x, solved after scaling step k by exp(tilt k).

The tilt takes the exponential decay out of a curve. Its far tail then neither underflows nor
drowns in the rounding error of the FFT.
"""

from collections.abc import Callable, Hashable
from functools import cache, cached_property, partial

import numpy as np
from scipy import optimize

from skrel._core.typing import Bools, Floats, Ints
from skrel.durations import calculus
from skrel.markov._chains.chain import MASS, TAIL, Chain
from skrel.markov._chains.graph import reachable
from skrel.markov._curves import series as power_series
from skrel.markov._curves.renewal_kernel import convolve_at, recur
from skrel.markov._records.counts import MAX_TABLE_CELLS, check_table_size

#: Most steps ahead.
MAX_HORIZON = 1_000_000
#: Most multiplications in one recursion.
MAX_WORK = 3e11
#: From the fastest to the surest: FFT, recursion with negligible tails cut, whole recursion.
FFT, CUT, WHOLE = range(3)
#: The smallest share of its peak at which a scaled curve keeps about eight digits.
_FLOORS = {FFT: 1e-6, CUT: 1e-20, WHOLE: 0.0}
_LOG_NEGLIGIBLE = np.log(1e-35)
_SHORT_HORIZON, _SHORT_LAW = 2_048, 256


def _extents(mask: Bools) -> Ints:
    """For each row, how many columns reach to its last true one; at least 1."""
    return np.maximum((mask * np.arange(1, mask.shape[1] + 1)).max(axis=1, initial=0), 1)


class LawTables:
    """The tables of a chain's laws, kept so that a shorter horizon evaluates no law again."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self._kept: dict[Hashable, Floats] = {}

    def logs(self, pairs: Ints, n: int) -> Floats:
        """As :meth:`Chain.log_tables`."""
        return self._first(n, pairs.tobytes(), partial(self.chain.log_tables, pairs))

    def gradient(self, law: int, n: int) -> Floats:
        """As :func:`calculus.log_gradient`, for the law with this number."""
        return self._first(n, law, partial(calculus.log_gradient, self.chain.laws[law]))

    def _first(self, n: int, key: Hashable, make: Callable[[int], Floats]) -> Floats:
        if key not in self._kept or self._kept[key].shape[-1] < n:
            self._kept[key] = make(n)
        return self._kept[key][..., :n]


class Renewal:
    """The chain from ``start``, stopped outside ``moving``, as far as it bears on ``goal``.

    ``method`` is the fastest allowed; a surer one is used where that costs no more.
    """

    def __init__(
        self,
        tables: LawTables,
        start: Floats,
        moving: Bools,
        goal: Bools,
        horizon: int,
        method: int,
        *,
        tilted: bool = True,
    ) -> None:
        self.chain = chain = tables.chain
        self.tables, self.start, self.n = tables, start, horizon + 1
        edges = (chain.transmat > 0) & moving[:, None]
        self.relevant = reachable(edges, start > 0) & reachable(edges.T, goal)
        self.active = self.relevant & edges.any(axis=1)
        #: The chain's transitions out of active states. Tables have a row for each.
        self.pairs = np.flatnonzero(self.active[chain.pairs[:, 0]])
        self.origin, self.destination = chain.pairs[self.pairs].T
        n_tables = max(len(self.pairs), chain.n_states)
        check_table_size(n_tables, self.n, "This horizon", "Ask for earlier times.")
        longest = chain.longest_stay(self.pairs)
        logs = tables.logs(self.pairs, int(min(self.n, longest)))
        self._scale(logs, self._find_tilt(logs) if tilted else 0.0, method)
        with np.errstate(over="ignore", invalid="ignore"):
            overflows = self.tilt > 0 and not self.entries.max() < 1e100
        if overflows:  # many states in series, each scaled up
            self._scale(logs, 0.0, method)

    @property
    def floor(self) -> float:
        return _FLOORS[self.method]

    def solve(self, forcing: Floats) -> Floats:
        """x by state and step. The forcing may stop early."""
        forcing = forcing * self.relevant[:, None]
        if self.method == FFT:
            return self._unpacked(power_series.apply(self._psi, forcing[self.relevant]))
        return self._recur(np.column_stack([self.origin, self.destination]), forcing)

    @cached_property
    def entries(self) -> Floats:
        """The chance that a stay in each state begins at each step."""
        if self.method == FFT:
            return self._unpacked(np.tensordot(self.start[self.relevant], self._psi, 1))
        return self._forward(np.ones(1))

    def through(self, x: Floats) -> Floats:
        """For each transition (i, j), the entries into i convolved with x_j."""
        if self.method == FFT:
            return power_series.convolve_pairs(self.entries, x, self.origin, self.destination)
        result = np.zeros((len(self.pairs), self.n))
        for j in np.intersect1d(self.destination, np.flatnonzero(x.any(axis=1))):
            result[self.destination == j] = self._forward(x[j])[self.origin[self.destination == j]]
        return result

    def convolve(self, terms: list[tuple[Floats, Floats]], times: Ints) -> Floats:
        """At these times, the sum over the terms of each row of filters convolved with a series."""
        if self.method == FFT and len(times) > 200:
            return power_series.convolve_at(terms, times)
        parts = [convolve_at(rows, np.ascontiguousarray(series), times) for rows, series in terms]
        return sum(parts[1:], parts[0])

    def _find_tilt(self, logs: Floats) -> float:
        """Brings the kernel's spectral radius to 1, unless a law would blow up before that."""
        inner = self.active[self.destination]
        matrix = np.zeros((self.chain.n_states,) * 2)

        def excess(weights: Floats) -> float:
            matrix[self.origin[inner], self.destination[inner]] = weights
            return np.abs(np.linalg.eigvals(matrix)).max() - 1

        if not len(self.pairs) or excess(self.chain.chances[self.pairs[inner]]) > -1e-12:
            return 0.0
        durations, masses = np.arange(1, logs.shape[-1] + 1), logs[inner, MASS]
        highest = float(((12 - logs[:, TAIL].max(axis=0)) / durations).min())

        @cache  # the root search asks again for the upper end
        def tilted_excess(tilt: float) -> float:
            return excess(np.exp(np.maximum(masses + tilt * durations, -700)).sum(axis=1))

        if tilted_excess(highest) <= 0:
            return highest
        return optimize.brentq(tilted_excess, 0, highest, xtol=1e-3 / self.n)

    def _scale(self, logs: Floats, tilt: float, method: int) -> None:
        logs = logs + tilt * np.arange(1, logs.shape[-1] + 1)
        whole, cut = (_extents(logs[:, TAIL] > level) for level in (-700, _LOG_NEGLIGIBLE))
        #: The durations that count, by transition and in all.
        self.widths = whole if method == WHOLE else cut
        self.width = int(self.widths.max(initial=1))
        fits = self.relevant.sum() ** 2 * self.n <= MAX_TABLE_CELLS
        if method != FFT or self.n <= _SHORT_HORIZON or self.width <= _SHORT_LAW or not fits:
            method = WHOLE if (self.widths == whole).all() else CUT
        logs = logs[..., : self.width]
        kept = (logs > -700) & (np.arange(self.width) < self.widths[:, None, None])
        tables = np.exp(logs, where=kept, out=np.zeros_like(logs))
        #: By transition: the kernel at d = 0, 1, ..., and the mass beyond k = 0, 1, ...
        self.kernel = np.pad(tables[:, MASS], ((0, 0), (1, 0)))
        self.beyond = tables[:, TAIL] * np.exp(-tilt)
        self.tilt, self.method = tilt, method
        for cached in ("entries", "_psi"):
            vars(self).pop(cached, None)

    @cached_property
    def _psi(self) -> Floats:
        place, inner = np.cumsum(self.relevant) - 1, self.relevant[self.destination]
        kernel = np.zeros((place[-1] + 1, place[-1] + 1, self.width + 1))
        kernel[place[self.origin[inner]], place[self.destination[inner]]] = self.kernel[inner]
        return power_series.renewal_matrix(kernel, self.n)

    def _unpacked(self, rows: Floats) -> Floats:
        full = np.zeros((self.chain.n_states, self.n))
        full[self.relevant] = np.maximum(rows, 0)
        return full

    def _forward(self, series: Floats) -> Floats:
        forcing = np.outer(self.start * self.relevant, series)
        return self._recur(np.column_stack([self.destination, self.origin]), forcing)

    def _recur(self, pairs: Ints, forcing: Floats) -> Floats:
        inner = self.relevant[self.destination]
        widths = self.widths[inner]
        if widths @ (self.n - widths / 2) > MAX_WORK:
            raise ValueError(
                f"A horizon of {self.n - 1:,} steps is too large for laws that last "
                f"{self.width:,} steps. Ask for earlier times, or use a longer time_step."
            )
        padded = np.zeros((len(forcing), self.n))
        padded[:, : forcing.shape[1]] = forcing
        return recur(np.ascontiguousarray(pairs[inner]), self.kernel[inner], padded)
