"""A simulated fleet, recorded as real ones are: with gaps, and not always to the end."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skrel._core.checks import check_integer, check_number, check_option, draw_seed, make_rng
from skrel._core.typing import Ints, Seed
from skrel.datasets._fleet import Population, SimulatedWear
from skrel.datasets._instruments import Instruments
from skrel.datasets._layout import SETTING_NAMES, TARGET_NAME, name_sensors, row_index
from skrel.datasets._wear import PHYSICS

#: Most cells expected in the complete histories of all units (0.8 GB).
MAX_CELLS = 100_000_000


class _Record(NamedTuple):
    X: pd.DataFrame
    y: pd.Series
    units: pd.DataFrame
    latent: pd.DataFrame


def make_degradation(
    n_units: int = 100,
    *,
    n_test_units: int | None = None,
    n_sensors: int = 12,
    n_useless_sensors: int = 0,
    mean_life: float = 200.0,
    life_spread: float = 0.2,
    initial_wear: float = 0.1,
    physics: str = "exponential",
    n_fault_modes: int = 1,
    n_regimes: int = 1,
    unit_offset: float = 0.15,
    noise: float = 0.15,
    noise_df: float | None = None,
    missing_rate: float = 0.0,
    skip_rate: float = 0.0,
    suspend_at: int | None = None,
    random_state: Seed = None,
) -> Bunch:
    """Simulate a fleet whose units fail when a hidden wear process first reaches 1.

    Parameters
    ----------
    n_units : int, default=100
        Training units, which run to failure unless suspended.
    n_test_units : int, optional
        Test units, each cut at a uniformly random age before failure. By default ``n_units``.
    n_sensors : int, default=12
        Sensors, at most 10,000. Each has its own level and scale.
    n_useless_sensors : int, default=0
        How many of the sensors, the last ones, do not respond to wear. At least one must.
    mean_life : float, default=200.0
        Expected cycles in a life, at least 5.
    life_spread : float, default=0.2
        Coefficient of variation of the units' durability (1 / speed), from 0 to 1. Initial wear,
        fault modes and the wear process itself spread the lives further.
    initial_wear : float, default=0.1
        Wear at the first cycle is uniform between 0 and this, at most 0.9.
    physics : {"exponential", "linear", "shock"}, default="exponential"
        Wear that feeds on itself; a gamma process; or no wear until a fault sets in at a random
        age, followed by random jumps.
    n_fault_modes : int, default=1
        Fault modes, at most 100. Each has its own pattern in the sensors and its own mean life.
    n_regimes : int, default=1
        Operating regimes, at most 100, drawn anew at every cycle. A regime shows in the
        settings, shifts every sensor and sets the load.
    unit_offset : float, default=0.15
        Standard deviation of each unit's fixed sensor offsets. A whole life's wear moves a
        sensor by about 1 on this scale.
    noise : float, default=0.15
        Scale of the measurement noise, on the same scale.
    noise_df : float, optional
        Makes the noise heavy-tailed: Student's t with these degrees of freedom, at least 1.
    missing_rate : float, default=0.0
        Chance that a sensor cell is NaN.
    skip_rate : float, default=0.0
        Chance that a row is left out. A unit's first and last rows are always kept.
    suspend_at : int, optional
        Training units still running after this cycle stop there, with NaN in all their targets.
    random_state : int, RandomState or Generator, optional
        Seeds everything. With the same seed, ``n_test_units``, ``missing_rate``, ``skip_rate``
        and ``suspend_at`` change only what is recorded of the same training fleet.

    Returns
    -------
    sklearn.utils.Bunch
        X_train, X_test : pandas.DataFrame
            Settings and sensors, indexed by ``(unit, cycle)``. Units count from 1 in both.
        y_train, y_test : pandas.Series
            The remaining life in cycles at every row; 0 at a failure.
        units_train, units_test : pandas.DataFrame
            The truth by unit: ``life`` (the cycle of failure, seen or not), ``fault_mode``,
            ``speed``, ``initial_wear`` and ``suspended`` (stopped by ``suspend_at``).
        latent_train, latent_test : pandas.DataFrame
            The truth by row: ``wear`` and ``regime``.
        setting_names, sensor_names : list of str
            The columns of each kind.
        DESCR : str
            A description.

    See Also
    --------
    fetch_cmapss : NASA's turbofan data, in the same shape.

    Notes
    -----
    ``(n_units + n_test_units) * mean_life * (n_sensors + 3)`` may be at most 100,000,000.

    Examples
    --------
    >>> from skrel.datasets import make_degradation
    >>> fleet = make_degradation(20, n_sensors=3, mean_life=50, random_state=0)
    >>> fleet.sensor_names
    ['sensor_1', 'sensor_2', 'sensor_3']
    """
    n_units = check_integer(n_units, "n_units", 1, MAX_CELLS)
    if n_test_units is None:
        n_test_units = n_units
    n_test_units = check_integer(n_test_units, "n_test_units", 0, MAX_CELLS)
    n_sensors = check_integer(n_sensors, "n_sensors", 1, 10_000)
    missing_rate = check_number(missing_rate, "missing_rate", 0, 1)
    skip_rate = check_number(skip_rate, "skip_rate", 0, 1)
    if suspend_at is not None:
        suspend_at = check_integer(suspend_at, "suspend_at", 1, 2**31 - 1)
    population = Population(
        process=PHYSICS[check_option(physics, "physics", PHYSICS)],
        mean_life=check_number(mean_life, "mean_life", 5),
        life_spread=check_number(life_spread, "life_spread", 0, 1),
        max_initial_wear=check_number(initial_wear, "initial_wear", 0, 0.9),
        n_fault_modes=check_integer(n_fault_modes, "n_fault_modes", 1, 100),
        n_regimes=check_integer(n_regimes, "n_regimes", 1, 100),
    )
    _check_size(n_units + n_test_units, population.mean_life, n_sensors)

    # Separate streams keep the training fleet the same whatever is asked of the test fleet.
    rng = make_rng(random_state)
    design_rng, train_rng, test_rng = (np.random.default_rng(draw_seed(rng)) for _ in range(3))
    instruments = Instruments(
        n_sensors=n_sensors,
        n_useless_sensors=check_integer(n_useless_sensors, "n_useless_sensors", 0, n_sensors - 1),
        n_fault_modes=population.n_fault_modes,
        n_regimes=population.n_regimes,
        unit_offset=check_number(unit_offset, "unit_offset", 0, 1e6),
        noise=check_number(noise, "noise", 0, 1e6),
        noise_df=None if noise_df is None else check_number(noise_df, "noise_df", 1),
        rng=design_rng,
    )

    fleet = population.run_to_failure(n_units, train_rng)
    last_seen = fleet.life if suspend_at is None else np.minimum(fleet.life, suspend_at)
    train = _record(fleet, last_seen, instruments, missing_rate, skip_rate, train_rng)
    suspended = last_seen < fleet.life
    is_unlabelled = suspended[train.y.index.get_level_values("unit") - 1]

    fleet = population.run_to_failure(n_test_units, test_rng)
    last_seen = test_rng.integers(1, fleet.life)
    test = _record(fleet, last_seen, instruments, missing_rate, skip_rate, test_rng)

    return Bunch(
        X_train=train.X,
        y_train=train.y.mask(is_unlabelled),
        X_test=test.X,
        y_test=test.y,
        units_train=train.units.assign(suspended=suspended),
        units_test=test.units.assign(suspended=False),
        latent_train=train.latent,
        latent_test=test.latent,
        setting_names=list(SETTING_NAMES),
        sensor_names=name_sensors(n_sensors),
        DESCR=(
            f"A simulated fleet with {physics} wear and a mean life of {population.mean_life:g} "
            f"cycles. Training units: {n_units}; test units: {n_test_units}; sensors: {n_sensors}; "
            f"fault modes: {n_fault_modes}; operating regimes: {n_regimes}."
        ),
    )


def _check_size(n_units: int, mean_life: float, n_sensors: int) -> None:
    n_cells = n_units * mean_life * (n_sensors + len(SETTING_NAMES))
    if n_cells > MAX_CELLS:
        raise ValueError(
            f"The fleet would have about {n_cells:.3g} cells, above the limit of {MAX_CELLS:,}. "
            "Lower n_units, n_test_units, mean_life or n_sensors."
        )


def _record(
    fleet: SimulatedWear,
    last_seen: Ints,
    instruments: Instruments,
    missing_rate: float,
    skip_rate: float,
    rng: np.random.Generator,
) -> _Record:
    """What is written down of each unit up to its last seen cycle."""
    values = instruments.read(fleet, rng)
    end = last_seen[fleet.unit]
    is_logged = (rng.random(len(end)) >= skip_rate) | (fleet.cycle == 1) | (fleet.cycle == end)
    rows = np.flatnonzero(is_logged & (fleet.cycle <= end))
    sensors = values[:, len(SETTING_NAMES) :]
    if missing_rate:
        sensors[rng.random(sensors.shape) < missing_rate] = np.nan

    unit, cycle = fleet.unit[rows], fleet.cycle[rows]
    index = row_index(unit + 1, cycle)
    columns = [*SETTING_NAMES, *name_sensors(sensors.shape[1])]
    by_unit = ("life", "fault_mode", "speed", "initial_wear")
    return _Record(
        X=pd.DataFrame(values[rows], index=index, columns=columns),
        y=pd.Series(fleet.life[unit] - cycle, index=index, dtype=np.float64, name=TARGET_NAME),
        units=pd.DataFrame(
            {name: getattr(fleet, name) for name in by_unit},
            index=pd.RangeIndex(1, len(fleet.life) + 1, name="unit"),
        ),
        latent=pd.DataFrame({"wear": fleet.wear[rows], "regime": fleet.regime[rows]}, index=index),
    )
