"""Latent wear processes. A unit fails when its wear first reaches 1.

They run on usage: time multiplied by a unit's speed and load, in which a new unit lasts about 1.
"""

from abc import ABC, abstractmethod

import numpy as np

from skrel._core.typing import Floats, Ints


class WearProcess(ABC):
    """The wear of each unit in a fleet, advanced by blocks of cycles."""

    def __init__(self, initial_wear: Floats, rng: np.random.Generator) -> None:
        self.wear = initial_wear.copy()
        self.rng = rng

    def advance(self, units: Ints, usage: Floats) -> Floats:
        """The wear after each cycle, given the usage in each: (units, cycles) arrays."""
        path = self._continue_path(units, usage)
        self.wear[units] = path[:, -1]
        return path

    @abstractmethod
    def _continue_path(self, units: Ints, usage: Floats) -> Floats: ...

    @classmethod
    @abstractmethod
    def mean_usage_to_failure(cls, wear: Floats) -> Floats: ...


class ExponentialWear(WearProcess):
    """Damage that feeds on itself, like a crack: slow for long, then ever faster."""

    GROWTH = 3.0
    SHAPE = 400.0
    SEED_DAMAGE = 1 / float(np.expm1(GROWTH))

    def _continue_path(self, units: Ints, usage: Floats) -> Floats:
        stress = self.rng.gamma(self.SHAPE * usage, 1 / self.SHAPE).cumsum(axis=1)
        # The cap lies far beyond failure; it keeps the fastest units from overflowing.
        growth = np.exp(self.GROWTH * np.minimum(stress, 2.0))
        return (self.wear[units, None] + self.SEED_DAMAGE) * growth - self.SEED_DAMAGE

    @classmethod
    def mean_usage_to_failure(cls, wear: Floats) -> Floats:
        return np.log((1 + cls.SEED_DAMAGE) / (wear + cls.SEED_DAMAGE)) / cls.GROWTH


class LinearWear(WearProcess):
    """A gamma process, like abrasion: independent increments at a steady mean rate."""

    SHAPE = 50.0

    def _continue_path(self, units: Ints, usage: Floats) -> Floats:
        increments = self.rng.gamma(self.SHAPE * usage, 1 / self.SHAPE)
        return self.wear[units, None] + increments.cumsum(axis=1)

    @classmethod
    def mean_usage_to_failure(cls, wear: Floats) -> Floats:
        # The last increment overshoots the threshold by half the scale on average.
        return 1 - wear + 0.5 / cls.SHAPE


class ShockWear(WearProcess):
    """No wear until a fault sets in unannounced, then jumps at random times, like spalling."""

    MEAN_ONSET = 0.6
    ONSET_SHAPE = 8.0
    MEAN_JUMP = 0.05
    JUMP_RATE = 50.0

    def __init__(self, initial_wear: Floats, rng: np.random.Generator) -> None:
        super().__init__(initial_wear, rng)
        scale = self.MEAN_ONSET / self.ONSET_SHAPE
        self.usage_to_onset = rng.gamma(self.ONSET_SHAPE, scale, len(initial_wear))

    def _continue_path(self, units: Ints, usage: Floats) -> Floats:
        since_onset = usage.cumsum(axis=1) - self.usage_to_onset[units, None]
        self.usage_to_onset[units] = -since_onset[:, -1]
        n_jumps = self.rng.poisson(self.JUMP_RATE * np.clip(since_onset, 0, usage))
        return self.wear[units, None] + self.rng.gamma(n_jumps, self.MEAN_JUMP).cumsum(axis=1)

    @classmethod
    def mean_usage_to_failure(cls, wear: Floats) -> Floats:
        return cls.MEAN_ONSET + (1 + (1 - wear) / cls.MEAN_JUMP) / cls.JUMP_RATE


PHYSICS: dict[str, type[WearProcess]] = {
    "exponential": ExponentialWear,
    "linear": LinearWear,
    "shock": ShockWear,
}
