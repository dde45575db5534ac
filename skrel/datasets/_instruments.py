"""The settings and sensors through which a simulated fleet is seen."""

import numpy as np

from skrel._core.typing import Floats
from skrel.datasets._fleet import SimulatedWear
from skrel.datasets._layout import SETTING_NAMES

_SETTING_STEPS = np.array([8.0, 0.15, 10.0])
_SETTING_JITTER = 0.002
#: In units of the wear signal, which the regimes therefore hide until they are removed.
_REGIME_SHIFT = 5.0


class Instruments:
    """One design of machine, shared by its training and test units."""

    def __init__(
        self,
        *,
        n_sensors: int,
        n_useless_sensors: int,
        n_fault_modes: int,
        n_regimes: int,
        unit_offset: float,
        noise: float,
        noise_df: float | None,
        rng: np.random.Generator,
    ) -> None:
        self.unit_offset, self.noise, self.noise_df = unit_offset, noise, noise_df
        self.setting_levels = np.column_stack([rng.permutation(n_regimes) for _ in SETTING_NAMES])
        self.baseline = 10 ** rng.uniform(0, 4, n_sensors)
        self.scale = self.baseline * 10 ** rng.uniform(-2.7, -1.7, n_sensors)
        self.regime_shift = rng.normal(0, _REGIME_SHIFT, (n_regimes, n_sensors))
        self.gain = _draw_gains(n_fault_modes, n_sensors - n_useless_sensors, n_sensors, rng)

    def read(self, fleet: SimulatedWear, rng: np.random.Generator) -> Floats:
        """Settings, then sensors, at every row."""
        levels = self.setting_levels[fleet.regime]
        settings = _SETTING_STEPS * (levels + rng.normal(0, _SETTING_JITTER, levels.shape))
        offsets = rng.normal(0, self.unit_offset, (len(fleet.life), len(self.scale)))
        # Sensors saturate at failure, however far the last increment overshoots.
        sensors = self.gain[fleet.fault_mode[fleet.unit]] * np.minimum(fleet.wear, 1)[:, None]
        sensors += offsets[fleet.unit]
        sensors += self.regime_shift[fleet.regime]
        if self.noise_df is None:
            sensors += self.noise * rng.standard_normal(sensors.shape)
        else:
            sensors += self.noise * rng.standard_t(self.noise_df, sensors.shape)
        sensors *= self.scale
        sensors += self.baseline
        return np.hstack([settings, sensors])


def _draw_gains(n_modes: int, n_useful: int, n_sensors: int, rng: np.random.Generator) -> Floats:
    """How far each sensor moves from new to failed, by fault mode."""
    useful = rng.uniform(0.5, 1.5, (n_modes, n_useful)) * rng.choice([-1, 1], n_useful)
    # Every further mode reverses a third of the sensors, so that modes can be told apart.
    for gains in useful[1:]:
        gains[rng.choice(n_useful, max(1, n_useful // 3), replace=False)] *= -1
    return np.pad(useful, ((0, 0), (0, n_sensors - n_useful)))
