"""The long-run cost of a way of replacing units, from cycles of which some have not ended."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import hyperu

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats

#: Resamples behind an interval.
RESAMPLES = 1000
#: The steepest Weibull tail. At this shape, lives differ by under 3%.
MAX_SHAPE = 50
#: The rows of a comparison.
POLICY, RUN_TO_FAILURE, FIXED_AGE, FORESIGHT = (
    "policy",
    "run to failure",
    "best fixed age",
    "perfect foresight",
)


@saved_as("maintenance.costs")
@dataclass
class Costs:
    failure: float
    replacement: float


@saved_as("maintenance.cycles")
@dataclass
class Cycles:
    """By unit: its time in service, and whether that ended in a failure or a replacement."""

    length: Floats
    failed: Bools
    replaced: Bools

    @property
    def ended(self) -> Bools:
        return self.failed | self.replaced

    def __getitem__(self, units: Any) -> "Cycles":
        return Cycles(self.length[units], self.failed[units], self.replaced[units])


class CostEstimate(NamedTuple):
    rate: float
    #: Of a cycle: its mean length, its chance of ending in failure, and of outlasting all seen.
    length: float
    failed: float
    unfinished: float


class CostRate:
    """The mean cost of a cycle over its mean length, for any weights of the units.

    Both means are product-limit (Aalen-Johansen) estimates. With no unit running, their ratio is
    total cost over total time.
    """

    def __init__(self, cycles: Cycles, costs: Costs) -> None:
        self.cycles, self.costs = cycles, costs
        self.ages, self._place = np.unique(cycles.length, return_inverse=True)

    def curves(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """By each of ``ages``: the share still in service, the share failed, the time served."""
        cycles = self.cycles
        leaving, failing, replaced = (
            np.bincount(self._place, weights * kind) for kind in (1, cycles.failed, cycles.replaced)
        )
        at_risk = np.cumsum(leaving[::-1])[::-1].clip(np.finfo(float).tiny)
        lasting = np.cumprod(1 - (failing + replaced) / at_risk).clip(0)
        before = np.append(1, lasting[:-1])
        served = np.cumsum(before * np.diff(self.ages, prepend=0))
        return lasting, np.cumsum(before * failing / at_risk), served

    def estimate(self, weights: Floats | None = None) -> CostEstimate:
        weights = np.ones(len(self._place)) if weights is None else weights
        lasting, failed, served = (curve[-1] for curve in self.curves(weights))
        if lasting == 1:
            return CostEstimate(np.nan, np.nan, np.nan, 1)
        length = served + (lasting * self._time_left(weights) if lasting > 1e-12 else 0)
        share = min(failed / (1 - lasting), 1)  # the cycles that outlast all end as the others do
        cost = self.costs.replacement + share * (self.costs.failure - self.costs.replacement)
        return CostEstimate(float(cost / length), length, share, lasting)

    def _time_left(self, weights: Floats) -> float:
        """The mean rest of a cycle past the longest seen, under a Weibull law."""
        ended = weights @ self.cycles.ended
        hazard = ended / (weights @ (self.cycles.length / self.ages[-1]) ** self._shape)
        power = 1 - 1 / self._shape
        scale = self.ages[-1] / hazard ** (1 / self._shape)
        return scale / self._shape * hyperu(power, power, hazard)

    @cached_property
    def _shape(self) -> float:
        """At least 1, since a falling hazard would promise endless cycles."""
        lengths = (self.cycles.length / self.ages[-1]).clip(1e-9)
        mean_log = np.log(lengths[self.cycles.ended]).mean()

        def misfit(shape: float) -> float:
            return np.log((lengths**shape).sum() / shape) - shape * mean_log

        return minimize_scalar(misfit, bounds=(1, MAX_SHAPE)).x


def cheapest_age(lives: Cycles, candidates: Floats, costs: Costs) -> float:
    """The age of replacement with the least cost rate; infinite if none beats running on."""
    rate, weights = CostRate(lives, costs), np.ones(len(lives.length))
    candidates = np.unique(candidates[candidates > 0])
    if not candidates.size:
        return np.inf
    _, failed, served = rate.curves(weights)
    failed = np.append(0, failed)[np.searchsorted(rate.ages, candidates, side="right")]
    served = np.interp(candidates, np.append(0, rate.ages), np.append(0, served))
    rates = (costs.replacement + failed * (costs.failure - costs.replacement)) / served
    best = np.argmin(np.append(rate.estimate().rate, rates))
    return float(np.append(np.inf, candidates)[best])


def compare(ways: dict[str, Cycles], costs: Costs, levels: Floats) -> pd.DataFrame:
    """The table of ``ReplacementPolicy.summary``. All ways share each resampling of the units."""
    rates, rng = [CostRate(cycles, costs) for cycles in ways.values()], np.random.default_rng(0)
    n_units = len(rates[0].cycles.length)
    rate, length, failed, unfinished = np.transpose([r.estimate() for r in rates])
    resampled = (rng.exponential(size=n_units) for _ in range(RESAMPLES))
    drawn = np.array([[r.estimate(weights)[:2] for r in rates] for weights in resampled])
    # Resampling cannot show a failure that did not happen. So the pessimistic end allows for
    # half a failure more, as Jeffreys's interval for a proportion does.
    surprise = rng.gamma(0.5, size=(RESAMPLES, 1)) * np.isin(list(ways), [POLICY, FIXED_AGE])
    n_ended = [cycles.ended.sum() for cycles in ways.values()]
    extra = (
        max(costs.failure - costs.replacement, 0) * (1 - failed) * surprise / (n_ended + surprise)
    )
    low, high = drawn[..., 0], drawn[..., 0] + extra / drawn[..., 1]

    def against(name: str) -> tuple[Floats, ...]:
        at = list(ways).index(name)
        lower = np.quantile(low / high[:, [at]], levels[0], axis=0)
        upper = np.quantile(high / low[:, [at]], levels[1], axis=0)
        lower[at] = upper[at] = 1
        return rate / rate[at], lower, upper

    excess, saving = np.array(against(FORESIGHT)) - 1, 1 - np.array(against(FIXED_AGE))
    bounds = np.quantile(low, levels[0], axis=0), np.quantile(high, levels[1], axis=0)
    columns: dict[str, Floats] = {}
    for name, (value, lower, upper) in (
        ("cost_rate", (rate, *bounds)),
        ("excess", excess),
        ("saving", saving[[0, 2, 1]]),
    ):
        columns |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
    columns |= {"failed": failed, "service": length, "unfinished": unfinished}
    return pd.DataFrame(columns, index=list(ways))
