"""The hidden histories of a simulated fleet, from the first cycle to failure."""

from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Floats, Ints
from skrel.datasets._wear import WearProcess


@dataclass(frozen=True)
class SimulatedWear:
    """What is true of each unit, then of each row. Rows are sorted by unit and cycle."""

    life: Ints
    fault_mode: Ints
    speed: Floats
    initial_wear: Floats
    unit: Ints
    cycle: Ints
    regime: Ints
    wear: Floats


@dataclass(frozen=True)
class Population:
    """The law from which units are drawn."""

    process: type[WearProcess]
    mean_life: float
    life_spread: float
    max_initial_wear: float
    n_fault_modes: int
    n_regimes: int

    def run_to_failure(self, n_units: int, rng: np.random.Generator) -> SimulatedWear:
        fault_mode = rng.permutation(np.arange(n_units) % self.n_fault_modes)
        log_sd = np.sqrt(np.log1p(self.life_spread**2))
        durability = rng.lognormal(-(log_sd**2) / 2, log_sd, n_units)
        speed = 1 / (durability * _factors_around_one(self.n_fault_modes, 0.15)[fault_mode])
        initial_wear = rng.uniform(0, self.max_initial_wear, n_units)
        unit, regime, wear = self._wear_out(initial_wear, speed * self._usage_per_cycle(), rng)
        life = np.bincount(unit, minlength=n_units)
        cycle = np.arange(len(unit)) - (life.cumsum() - life)[unit] + 1
        return SimulatedWear(life, fault_mode, speed, initial_wear, unit, cycle, regime, wear)

    def _usage_per_cycle(self) -> float:
        initial_wear = self.max_initial_wear * (np.arange(100) + 0.5) / 100
        # The first row adds one cycle to a life, and rounding the passage up adds a half.
        mean_cycles = self.mean_life - 1.5
        return float(self.process.mean_usage_to_failure(initial_wear).mean()) / mean_cycles

    def _wear_out(
        self, initial_wear: Floats, usage_per_cycle: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Ints, Floats]:
        """Unit, regime and wear by row. Blocks of cycles keep memory in step with the result."""
        process = self.process(initial_wear, rng)
        load = _factors_around_one(self.n_regimes, 0.3)
        block = max(8, int(self.mean_life / 4))
        running = np.arange(len(initial_wear))
        units, wears = [running], [initial_wear]
        regimes = [rng.integers(self.n_regimes, size=len(running))]
        while running.size:
            regime = rng.integers(self.n_regimes, size=(len(running), block))
            wear = process.advance(running, usage_per_cycle[running, None] * load[regime])
            failed = wear >= 1
            up_to_failure = failed.cumsum(axis=1) <= 1
            units.append(np.repeat(running, up_to_failure.sum(axis=1)))
            regimes.append(regime[up_to_failure])
            wears.append(wear[up_to_failure])
            running = running[~failed[:, -1]]
        unit = np.concatenate(units)
        order = np.argsort(unit, kind="stable")
        return unit[order], np.concatenate(regimes)[order], np.concatenate(wears)[order]


def _factors_around_one(count: int, reach: float) -> Floats:
    return np.linspace(1 - reach, 1 + reach, count) if count > 1 else np.ones(1)
