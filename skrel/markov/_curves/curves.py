"""Probabilities, rates and means with their standard errors and intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skrel._core.typing import Bools, Floats, Ints
from skrel._core.warning import warn
from skrel.markov._chains.chain import Chain, log_of
from skrel.markov._curves.influence import Curve, LogRatio, MeanExit
from skrel.markov._curves.renewal import FFT, LawTables, Renewal
from skrel.markov._curves.variance import SamplingError

#: A probability this close to 1 is taken from its complement.
_NEARLY_SURE = 1 - 1e-4
_MAX_FFT_ROUNDS = 60


class CurveEstimate(NamedTuple):
    value: Floats
    #: One minus the value, in full relative accuracy. None unless the value is a probability.
    complement: Floats | None
    std_error: Floats

    def flipped(self) -> "CurveEstimate":
        assert self.complement is not None
        return CurveEstimate(self.complement, self.value, self.std_error)

    def interval(self, level: float) -> Floats:
        """Lower and upper bounds: on the logit scale for a probability, else on the log scale."""
        rest = np.ones_like(self.value) if self.complement is None else self.complement
        inside = (self.value > 0) & (rest > 0) & np.isfinite(self.value) & (self.std_error > 0)
        value, rest = self.value[inside], rest[inside]
        bounds = np.array([self.value, self.value])
        with np.errstate(over="ignore"):
            reach = special.ndtri(level) * self.std_error[inside] / value / rest
            logs = np.log(value) - np.log(rest) + np.outer([-1, 1], reach)
            bounds[:, inside] = np.exp(logs if self.complement is None else special.log_expit(logs))
        return np.array([np.minimum(bounds[0], self.value), np.maximum(bounds[1], self.value)])


@dataclass
class Curves:
    """The indicators of a chain from one start law. Without ``error``, standard errors are 0."""

    chain: Chain
    start: Floats
    error: SamplingError | None = None
    #: Whether the start law is the fitted one, whose error counts.
    with_start: bool = False

    def probability(self, moving: Bools, target: Bools, times: Ints) -> CurveEstimate:
        """Of being in ``target``, for the chain that stops as soon as it leaves ``moving``."""
        value, std_error = self.occupancy(moving, target, times)
        complement, sure = 1 - value, value > _NEARLY_SURE
        if sure.any():
            complement[sure], std_error[sure] = self.occupancy(moving, ~target, times[sure])
            value[sure] = 1 - complement[sure]
        return CurveEstimate(value, complement, std_error)

    def occupancy(self, moving: Bools, target: Bools, times: Ints, arrival: bool = False) -> Floats:
        """Values and standard errors, of shape (2, n_times)."""
        decays = arrival or not (target & (~moving | self.chain.absorbing)).any()

        def read(renewal: Renewal, times: Ints) -> tuple[Bools, Floats]:
            curve = Curve(renewal, target, arrival=arrival)
            good = curve.is_accurate(times)
            value = np.minimum(curve.unscaled(times[good]), 1)
            return good, np.array([value, value * self._error([(curve, times[good], 1.0)])])

        return self._in_rounds(moving, target, times, read, 2, tilted=decays)

    def failure_rate(self, up: Bools, times: Ints) -> CurveEstimate:
        """The chance of the first failure at each step, given none before."""

        def read(renewal: Renewal, times: Ints) -> tuple[Bools, Floats]:
            working, failing = Curve(renewal, up), Curve(renewal, ~up, arrival=True)
            good = failing.is_accurate(times) & working.is_accurate(times)
            good &= working.is_accurate(np.maximum(times - 1, 0))
            now, before = times[good], np.maximum(times[good] - 1, 0)
            fails, lasts = failing.values[now], working.values[now]
            exposed = fails + lasts > 1e-290
            self._warn_of_underflow(renewal, now[~exposed])
            total = np.where(exposed, fails + lasts, np.inf)
            rate = fails / total
            relative = self._error([(failing, now, 1.0), (working, before, -1.0 * (now > 0))])
            rest = np.where(exposed, lasts / total, 1.0)
            return good, np.array([rate, rest, rate * relative * (rest > 0)])

        return CurveEstimate(*self._in_rounds(up, np.ones_like(up), times, read, 3))

    def _in_rounds(
        self,
        moving: Bools,
        goal: Bools,
        times: Ints,
        read: Callable[[Renewal, Ints], tuple[Bools, Floats]],
        n_rows: int,
        *,
        tilted: bool = True,
    ) -> Floats:
        """Keeps the accurate values, and solves again up to the last time that has none.

        One tilt cannot level a curve with a heavy tail, but each levels the end of its horizon.
        """
        result, pending = np.zeros((n_rows, len(times))), np.arange(len(times))
        tables, method, rounds = LawTables(self.chain), FFT, 0
        while len(pending):
            horizon = int(times[pending].max())
            renewal = Renewal(tables, self.start, moving, goal, horizon, method, tilted=tilted)
            good, values = read(renewal, times[pending])
            if renewal.floor == 0 and not good.all():
                raise FloatingPointError("The renewal equation overflowed.")
            result[:, pending[good]] = values
            pending, rounds = pending[~good], rounds + 1
            if rounds >= _MAX_FFT_ROUNDS or (times[pending] == horizon).any():
                method = renewal.method + 1
        return result

    def _error(self, terms: list) -> Floats:
        if self.error is None:
            return np.zeros(len(terms[0][1]))
        influence = LogRatio(terms)
        return np.sqrt(self.error.variance(self.chain, influence, with_start=self.with_start))

    def _warn_of_underflow(self, renewal: Renewal, times: Ints) -> None:
        if len(times) and self.chain.longest_stay(renewal.pairs) == np.inf:
            warn(
                f"The reliability is too small for a float from step {times.min():,} on, so the "
                "failure rate there is given as 0. Ask for earlier times."
            )


def cumulative_hazard_step(rate: CurveEstimate) -> CurveEstimate:
    """The RG rate, -log(1 - BMP rate)."""
    rest = rate.flipped().value
    value = np.where(rest > 0.5, -np.log1p(-np.minimum(rate.value, 0.5)), -log_of(rest))
    std_error = np.divide(rate.std_error, rest, out=np.zeros_like(rest), where=rest > 0)
    return CurveEstimate(value, None, std_error)


def mean_exit(
    chain: Chain, side: Bools, starts: Floats, error: SamplingError | None, with_start: bool
) -> CurveEstimate:
    """Mean steps until the first outside ``side``, from each row of ``starts``."""
    times = chain.mean_exit_times(side)
    finite = ~starts[:, np.isinf(times)].any(axis=1)
    value = np.where(finite, starts @ np.where(np.isinf(times), 0.0, times), np.inf)
    std_error = np.zeros(len(starts))
    if error is not None:
        influence = MeanExit(chain, times, starts[finite])
        std_error[finite] = np.sqrt(error.variance(chain, influence, with_start=with_start))
        std_error[~finite] = np.inf if error.sources else 0.0
    return CurveEstimate(value, None, std_error)
