"""Indicators together with their derivatives by the kernel, from which variances follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import signal

from skrel._core.typing import Bools, Floats, Ints
from skrel.durations import calculus
from skrel.markov._chains.chain import MASS, TAIL, Chain
from skrel.markov._curves.renewal import Renewal


class Influence(Protocol):
    """Derivatives of several values, which run along the last axis. ``part`` picks some."""

    @property
    def size(self) -> int: ...

    def of_start(self, part: slice) -> Floats:
        """By the start probability of each state."""

    def of_cells(self, pair: int, durations: Ints, part: slice) -> Floats:
        """By a transition's kernel at each duration, up to a constant for each origin."""

    def of_law(self, pair: int, part: slice) -> Floats:
        """By the log of a transition's chance, and then by each coordinate of its law."""


class Curve:
    """The scaled chance of being in ``target`` at each step, or of arriving there."""

    def __init__(self, renewal: Renewal, target: Bools, *, arrival: bool = False) -> None:
        self.renewal, self._counts_stays = renewal, target & (not arrival)
        resting = self._counts_stays & renewal.relevant & ~renewal.active
        forcing = np.zeros((len(target), renewal.n if resting.any() else renewal.width))
        stays = self._counts_stays[renewal.origin]
        np.add.at(forcing[:, : renewal.width], renewal.origin[stays], renewal.beyond[stays])
        forcing[resting] = 1
        forcing[target & arrival, 0] = 1
        self.by_state = renewal.solve(forcing)
        self.values = renewal.start @ self.by_state
        self._row = {pair: row for row, pair in enumerate(renewal.pairs.tolist())}

    def is_accurate(self, times: Ints) -> Bools:
        return self.values[times] >= self.renewal.floor * self.by_state.max()

    def unscaled(self, times: Ints) -> Floats:
        return np.exp(
            np.log(np.maximum(self.values[times], 1e-320)) - self.renewal.tilt * times
        ) * (self.values[times] > 0)

    @cached_property
    def _through(self) -> Floats:
        return self.renewal.through(self.by_state)

    @cached_property
    def _by_time_left(self) -> Floats:
        """The influence of a jump with m = -1, 0, ... steps left after it."""
        renewal, decay = self.renewal, np.exp(-self.renewal.tilt)
        # Summed from the far end, so that this term decays as fast as the curve does.
        later = signal.lfilter([decay], [1, -decay], renewal.entries[:, ::-1])[:, ::-1]
        table = np.pad(self._through, ((0, 0), (1, 0)))
        table[:, :-1] += (later * self._counts_stays[:, None])[renewal.origin]
        return table

    def of_cells(self, pair: int, durations: Ints, times: Ints) -> Floats:
        if pair not in self._row:
            return np.zeros((len(durations), len(times)))
        left = times + 1 - durations[:, None]
        cells = self._by_time_left[self._row[pair]].take(left, mode="clip")
        if tilt := self.renewal.tilt:
            scales = (np.exp(np.minimum(tilt * steps, 300)) for steps in (durations, times + 1))
            cells *= np.minimum.outer(*scales)
        return cells

    def of_law(self, pair: int, times: Ints) -> Floats:
        renewal, chain = self.renewal, self.renewal.chain
        law = chain.laws[chain.law_of[pair]]
        if pair not in self._row:
            return np.zeros((1 + len(calculus.coordinates(law)), len(times)))
        row, origin = self._row[pair], chain.pairs[pair, 0]
        width = int(renewal.widths[row])
        gradient = renewal.tables.gradient(int(chain.law_of[pair]), width)
        scores = np.concatenate([np.ones((1, *gradient.shape[1:])), gradient])
        kernel = np.zeros((len(scores), width + 1))
        kernel[:, 1:] = scores[:, MASS] * renewal.kernel[row, 1 : width + 1]
        terms = [(kernel, self._through[row])]
        if self._counts_stays[origin]:
            terms.append((scores[:, TAIL] * renewal.beyond[row, :width], renewal.entries[origin]))
        return renewal.convolve(terms, times)


@dataclass
class LogRatio:
    """The influence on the log of a curve, less that on the log of another if there is one."""

    #: Curves, the times at which they are read, and their signs at those times.
    terms: Sequence[tuple[Curve, Ints, Floats | float]]

    def __post_init__(self) -> None:
        self.size = len(self.terms[0][1])
        self._terms = [
            (
                curve,
                times,
                sign / np.where(curve.values[times] > 1e-290, curve.values[times], np.inf),
            )
            for curve, times, sign in self.terms
        ]

    def of_start(self, part: slice) -> Floats:
        return _total([c.by_state[:, t[part]] * w[part] for c, t, w in self._terms])

    def of_cells(self, pair: int, durations: Ints, part: slice) -> Floats:
        return _total([c.of_cells(pair, durations, t[part]) * w[part] for c, t, w in self._terms])

    def of_law(self, pair: int, part: slice) -> Floats:
        return _total([c.of_law(pair, t[part]) * w[part] for c, t, w in self._terms])


def _total(terms: list[Floats]) -> Floats:
    return sum(terms[1:], terms[0])


class MeanExit:
    """Mean times to leave one side, from each row of start weights. All must be finite."""

    def __init__(self, chain: Chain, times: Floats, starts: Floats) -> None:
        inner = (times > 0) & np.isfinite(times)
        self._chain, self._times, self.size = chain, np.where(inner, times, 0.0), len(starts)
        self._visits = np.zeros(starts.shape)
        self._visits[:, inner] = starts[:, inner] @ chain.visits(inner)

    def of_start(self, part: slice) -> Floats:
        return np.tile(self._times[:, None], len(self._visits[part]))

    def of_cells(self, pair: int, durations: Ints, part: slice) -> Floats:
        i, j = self._chain.pairs[pair]
        return np.outer(durations + self._times[j], self._visits[part, i])

    def of_law(self, pair: int, part: slice) -> Floats:
        chain = self._chain
        (i, j), law = chain.pairs[pair], chain.laws[chain.law_of[pair]]
        slopes = np.zeros(1 + len(calculus.coordinates(law)))
        if self._visits[part, i].any():
            slopes = np.append(calculus.mean(law) + self._times[j], calculus.mean_gradient(law))
        return np.outer(chain.chances[pair] * slopes, self._visits[part, i])


class KernelCells:
    """The sum of the kernels of some transitions, at some durations."""

    def __init__(self, chain: Chain, pairs: Ints, durations: Ints) -> None:
        self._chain, self._pairs, self._durations = chain, pairs, durations
        self.size = len(durations)

    def of_start(self, part: slice) -> Floats:
        return np.zeros((self._chain.n_states, len(self._durations[part])))

    def of_cells(self, pair: int, durations: Ints, part: slice) -> Floats:
        return (durations[:, None] == self._durations[part]) * float(pair in self._pairs)

    def of_law(self, pair: int, part: slice) -> Floats:
        law, durations = self._chain.laws[self._chain.law_of[pair]], self._durations[part]
        if pair not in self._pairs:
            return np.zeros((1 + len(calculus.coordinates(law)), len(durations)))
        gradient = calculus.log_gradient(law, max(int(durations.max()), 1))
        scores = np.vstack([np.ones(len(durations)), gradient[:, MASS, durations - 1]])
        return scores * self._chain.chances[pair] * law.pmf(durations)
