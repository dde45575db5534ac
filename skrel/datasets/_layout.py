"""The names and the index that every data set shares."""

import numpy as np
import pandas as pd

from skrel._core.typing import Array

ID_NAMES = ("unit", "cycle")
SETTING_NAMES = ("setting_1", "setting_2", "setting_3")
TARGET_NAME = "rul"


def name_sensors(n_sensors: int) -> list[str]:
    return [f"sensor_{number}" for number in range(1, n_sensors + 1)]


def row_index(units: Array, cycles: Array) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [units.astype(np.int64), cycles.astype(np.int64)], names=ID_NAMES
    )
