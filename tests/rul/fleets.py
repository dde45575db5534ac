from functools import cache

import pytest

from skrel import RULRegressor
from skrel.datasets import make_degradation

ignoring_readings = pytest.mark.filterwarnings("ignore::skrel.ReadingWarning")
IDS = {"unit_col": "unit", "time_col": "cycle"}


@cache
def small_fleet():
    return make_degradation(
        40,
        n_test_units=150,
        mean_life=60,
        n_sensors=6,
        n_regimes=2,
        n_fault_modes=2,
        skip_rate=0.05,
        missing_rate=0.05,
        random_state=0,
    )


def regressor(**params):
    defaults = {"regime_cols": small_fleet().setting_names, "random_state": 0, **IDS}
    return RULRegressor(**defaults | params)


@cache
def fitted(max_rul=None):
    return regressor(max_rul=max_rul).fit(small_fleet().X_train, small_fleet().y_train)
