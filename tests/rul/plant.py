"""A small fleet of pumps whose four sensors wear together."""

from functools import cache

import numpy as np
import pandas as pd

from skrel import RULRegressor

IDS = {"unit_col": "pump", "time_col": "day"}
SENSORS = {"heat": (70, 12), "shake": (2, 3), "current": (30, 4), "pressure": (8, -1.5)}
NOISE = 0.08


def pumps(n_units, seed, life=60, gaps=None):
    """The table and its labels. ``gaps(rng, n)`` gives the times between rows."""
    rng, parts = np.random.default_rng(seed), []
    for unit in range(n_units):
        end = int(life * rng.lognormal(0, 0.25))
        day = np.arange(end + 1) if gaps is None else np.append(0, gaps(rng, 4 * end).cumsum())
        day = day[day <= end]
        wear = np.expm1(3 * day / end) / 19
        readings = {
            name: level + gain * (wear + rng.normal(0, 0.1) + rng.normal(0, NOISE, len(day)))
            for name, (level, gain) in SENSORS.items()
        }
        parts.append(pd.DataFrame({"pump": f"P{unit}", "day": day, **readings, "y": end - day}))
    table = pd.concat(parts, ignore_index=True)
    return table.drop(columns="y"), table.y.astype(float)


def regressor(**params):
    return RULRegressor(**{"random_state": 0, "n_copies": 6, **IDS} | params)


@cache
def fitted():
    return regressor().fit(*pumps(30, 0))
