"""forecast_failures."""

from functools import partial, reduce
from inspect import signature
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrel._core.checks import check_number, check_result_size, draw_seed, interval_levels, make_rng
from skrel._core.routing import unwrap
from skrel._core.typing import Floats, Seed, TableLike
from skrel._core.warning import warn
from skrel._life_methods import read_horizons
from skrel._panel import UncertainLifeModel, is_partitioned
from skrel.maintenance._counts import FailureCounts
from skrel.maintenance._fitting import life_estimator
from skrel.maintenance._fleet import Fleet, map_fleet
from skrel.maintenance._renewals import Renewals

#: Plausible models behind an interval. A 90% bound then varies by a twentieth of the width.
MODEL_DRAWS = 200
#: Most horizons in one forecast.
MAX_TIMES = 10_000


def forecast_failures(
    model: Any,
    X: TableLike,
    times: ArrayLike,
    *,
    coverage: float = 0.9,
    renew: bool = False,
    service_level: float | None = None,
    random_state: Seed = None,
    age: ArrayLike | None = None,
) -> pd.DataFrame:
    """Forecast how many of the units in service will fail by each time, if none is replaced first.

    All units share one model's error, so that error does not average out over a large fleet. The
    interval includes it, beside the chance in which units fail.

    Parameters
    ----------
    model : fitted estimator
        A skrel estimator of life, or a Pipeline, search, policy or frozen estimator around one.
    X : table of shape (n_rows, n_columns)
        The whole history of each unit in service, and of no other. A Dask DataFrame must be
        partitioned by unit. For a model without units, each row is one.
    times : array of shape (n_times,)
        Horizons, counted from each unit's latest row, in the unit of life. A dated model also
        takes Timedeltas. They must be shorter than the model's ``max_rul``, if it has one.
    coverage : float, default=0.9
        Of the central interval.
    renew : bool, default=False
        Whether a failed unit is at once replaced by a new one, which can fail too. A new unit is
        taken to be like those of ``X`` at their first rows.
    service_level : float, default=None
        The chance with which the stock of spares should suffice, such as 0.95.
    random_state : int, RandomState or Generator, default=None
        Picks the plausible models.
    age : float or array of shape (n_rows,), default=None
        How long each subject has lasted, for :class:`~skrel.PiecewiseExponentialHazard`.

    Returns
    -------
    DataFrame of shape (n_times, 3 or 4)
        Indexed by ``times``, with the ``expected`` count, its bounds ``lower`` and ``upper``,
        and, given a service level, the number of ``spares`` to hold.

    See Also
    --------
    ReplacementPolicy : Says which units to replace before they fail.
    backtest : Compares past forecasts with what followed.

    References
    ----------
    Tian, Meng, Nordman and Meeker (2022) show that an interval which takes the fitted model for
    exact gets worse as the fleet grows.

    Examples
    --------
    >>> from skrel import HybridSemiMarkovHMM
    >>> from skrel.datasets import make_degradation
    >>> from skrel.maintenance import forecast_failures
    >>> fleet = make_degradation(30, mean_life=50, n_sensors=3, random_state=0)
    >>> ids = {"unit_col": "unit", "time_col": "cycle"}
    >>> model = HybridSemiMarkovHMM(topology="left_to_right", **ids).fit(fleet.X_train)
    >>> list(forecast_failures(model, fleet.X_test, [10, 30], service_level=0.95))
    ['expected', 'lower', 'upper', 'spares']
    """
    levels = interval_levels(coverage)
    if service_level is not None:
        levels = np.append(levels, check_number(service_level, "service_level", 0, 1, strict=True))
    if not isinstance(renew, bool | np.bool_):
        raise ValueError(f"renew must be True or False; got {renew!r}.")
    life_estimator(model)
    estimator, seed = unwrap(model)[-1], draw_seed(make_rng(random_state))
    horizons = read_horizons(estimator, times, "times")
    if len(horizons) > MAX_TIMES:
        raise ValueError(f"times must hold at most {MAX_TIMES:,} horizons; got {len(horizons):,}.")
    params = _age_parameter(estimator, X, age)
    warn_if_taken_as_exact(estimator)
    renewals = None
    if renew and horizons.any():
        renewals = Renewals.of(model, X, horizons, MODEL_DRAWS, seed)
    work = partial(_count, horizons=horizons, renewals=renewals, seed=seed, params=params)
    counts = reduce(add, map_fleet(work, model, X))
    bounds = dict(zip(("lower", "upper", "spares"), counts.quantiles(levels).T, strict=False))
    index = pd.Index(times if np.ndim(times) else [times], name="time")
    return pd.DataFrame({"expected": counts.expected} | bounds, index=index)


def warn_if_taken_as_exact(estimator: Any) -> None:
    if not isinstance(estimator, UncertainLifeModel):
        warn(
            f"{type(estimator).__name__} cannot say how wrong its own fit may be. The interval "
            "for the count leaves that error out, and is too narrow for a large fleet."
        )


def _age_parameter(estimator: Any, X: TableLike, age: ArrayLike | None) -> dict[str, Any]:
    if age is None:
        return {}
    if "age" not in signature(estimator.predict_survival_function).parameters:
        raise ValueError(f"{type(estimator).__name__} takes no age: it reads that from the rows.")
    if is_partitioned(X) and np.ndim(age):
        raise ValueError(
            "With a Dask DataFrame, age must be one number. Compute X to give several."
        )
    return {"age": age}


def _count(
    model: Any,
    X: TableLike,
    horizons: Floats,
    renewals: Renewals | None,
    seed: int,
    params: dict[str, Any],
) -> FailureCounts:
    fleet = Fleet(model, X, **params)
    fleet.warn_of_stale_units(horizons.max())
    fleet.warn_of_bad_readings()
    if renewals is None:
        draws = fleet.survival_draws(horizons, MODEL_DRAWS, seed)
        return FailureCounts.of(
            1 - fleet.survival(horizons)[..., None], (1 - d[..., None] for d in draws)
        )
    check_result_size(len(fleet.rows), renewals.chances[0][0].size, "times, with renew=True,")
    draws = fleet.survival_draws(renewals.times, MODEL_DRAWS, seed)
    return FailureCounts.of(
        renewals.tails(fleet.survival(renewals.times), 0),
        (renewals.tails(draw, index) for index, draw in enumerate(draws, start=1)),
    )
