"""A simulated plant, in the two tables that a real one keeps."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skrel._core.checks import check_integer, check_number, make_rng
from skrel._core.typing import Seed
from skrel.datasets._degradation import make_degradation

#: The mean and standard deviation of each sensor, as on a pump.
SENSORS = {"temperature": (70, 4), "vibration": (3, 0.4), "pressure": (8, 0.5), "current": (30, 2)}
FIRST_DAY = "2024-01-01"
#: Most rows of readings.
MAX_ROWS = 5_000_000


def make_plant(
    n_pumps: int = 30,
    n_days: int = 730,
    *,
    mean_life: float = 150.0,
    preventive_share: float = 0.2,
    random_state: Seed = None,
) -> Bunch:
    """Simulate the daily readings and the work orders of pumps that are renewed as they wear out.

    Parameters
    ----------
    n_pumps : int, default=30
        The assets. Each is somewhere in its life when the record begins.
    n_days : int, default=730
        The length of the record, from 1 January 2024. It may hold 5,000,000 rows in all.
    mean_life : float, default=150.0
        In days, from 5 to 1,000.
    preventive_share : float, default=0.2
        The share of lives for which a replacement is planned, at a random age of 50% to 100% of
        the mean life. Some of those fail first.
    random_state : int, RandomState or Generator, default=None
        Seeds everything.

    Returns
    -------
    Bunch
        ``readings`` has the columns ``pump``, ``date`` and four sensors. ``events`` has ``pump``,
        ``date`` and ``failed``, which is false for a preventive replacement.

    See Also
    --------
    skrel.preprocessing.split_lives : Turns the two tables into labelled lives.
    make_degradation : Simulates the wear.

    Examples
    --------
    >>> from skrel.datasets import make_plant
    >>> make_plant(3, 100, random_state=0).readings.shape
    (300, 6)
    """
    n_pumps = check_integer(n_pumps, "n_pumps", 1, MAX_ROWS // 1000)
    n_days = check_integer(n_days, "n_days", 1, min(MAX_ROWS // n_pumps, 36_500))
    mean_life = check_number(mean_life, "mean_life", 5, 1000)
    share, rng = check_number(preventive_share, "preventive_share", 0, 1), make_rng(random_state)
    # A pump's record begins up to one mean life into its string of lives. There are enough of
    # those for it to go on even if each is as short as a planned one can be.
    n_each = int(2 * n_days / mean_life) + 6
    fleet = make_degradation(
        n_pumps * n_each,
        n_test_units=0,
        n_sensors=len(SENSORS),
        mean_life=mean_life,
        life_spread=0.3,
        random_state=rng,
    )
    lives = fleet.units_train["life"].to_numpy()
    planned = np.round(mean_life * rng.uniform(0.5, 1, len(lives)))
    served = np.where(rng.random(len(lives)) < share, np.minimum(planned, lives), lives)

    unit, age = (fleet.X_train.index.get_level_values(level).to_numpy() for level in (0, 1))
    unit = unit - 1
    by_pump = served.reshape(n_pumps, n_each)
    starts = by_pump.cumsum(axis=1) - by_pump - rng.integers(int(mean_life), size=(n_pumps, 1))
    day = starts.ravel()[unit] + age - 1
    kept = (age <= served[unit]) & (day >= 0) & (day < n_days)
    unit, age, day = unit[kept], age[kept], day[kept]

    sensors = fleet.X_train[fleet.sensor_names]
    means, deviations = np.transpose(list(SENSORS.values()))
    values = means + deviations * ((sensors - sensors.mean()) / sensors.std()).to_numpy()[kept]
    names = np.array([f"P{number:02}" for number in range(1, n_pumps + 1)])
    dates = pd.Timestamp(FIRST_DAY) + pd.to_timedelta(day, "D")
    ids = pd.DataFrame({"pump": names[unit // n_each], "date": dates})
    return Bunch(
        readings=ids.assign(**dict(zip(SENSORS, values.round(2).T, strict=True))),
        events=ids.assign(failed=age == lives[unit])[age == served[unit]].reset_index(drop=True),
    )
