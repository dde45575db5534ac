"""Simulated event histories whose hazard has drifting coefficients."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skrel._core.checks import check_floats, check_integer, check_number, check_option, make_rng
from skrel._core.typing import Floats, Seed
from skrel._panel import make_table

#: Most units times periods times columns (0.8 GB).
MAX_CELLS = 100_000_000


def make_drifting_hazard(
    n_units: int = 1000,
    *,
    n_periods: int = 20,
    n_features: int = 3,
    link: str = "logit",
    hazard: float = 0.05,
    effect: float = 0.5,
    drift: float = 0.1,
    order: int = 1,
    path: ArrayLike | None = None,
    change_rate: float = 0.2,
    late_entry: float = 0.3,
    censoring: float = 0.01,
    recurrent: bool = False,
    start_stop: bool = False,
    random_state: Seed = None,
) -> Bunch:
    """Simulate units that fail under a hazard regression with drifting coefficients.

    Periods have length 1 and start at time 0. Units enter, leave and change their standard normal
    features only between periods.

    Parameters
    ----------
    n_units : int, default=1000
        The number of units.
    n_periods : int, default=20
        The number of periods over which they are followed.
    n_features : int, default=3
        The number of features, each with its own drifting coefficient.
    link : {"logit", "cloglog", "exponential"}, default="logit"
        How the linear predictor gives the chance of an event in a period. The last two are the
        same law here.
    hazard : float, default=0.05
        The chance of the event in one period, at the start and with all features at 0.
    effect : float, default=0.5
        The standard deviation of the coefficients at the start.
    drift : float, default=0.1
        The standard deviation of the walk's steps, or for order 2 of the changes in its slope.
    order : {1, 2}, default=1
        Whether the coefficients themselves follow a random walk, or their slopes do.
    path : array of shape (n_periods, 1 + n_features), default=None
        Intercepts and coefficients to use in place of a random walk.
    change_rate : float, default=0.2
        The chance that a unit draws new features before a period.
    late_entry : float, default=0.3
        The share of units that enter at a random period. The first unit enters at time 0.
    censoring : float, default=0.01
        The chance that a unit is withdrawn after a period.
    recurrent : bool, default=False
        Whether a unit returns, from the next period, after an event.
    start_stop : bool, default=False
        Whether periods with the same features merge into rows with a ``stop`` column. A row
        with an event then stops at its exact time.
    random_state : int, RandomState or Generator, default=None
        Makes the data repeatable.

    Returns
    -------
    sklearn.utils.Bunch
        X : pandas.DataFrame
            The columns ``unit``, ``start``, perhaps ``stop``, and ``x0``, ``x1``, ...
        y : ndarray of shape (n_rows,)
            1 where the row ends in the event, else 0.
        intercept_path : ndarray of shape (n_periods,)
            The true intercept in each period.
        coef_path : ndarray of shape (n_periods, n_features)
            The true coefficients in each period.

    See Also
    --------
    skrel.DynamicHazardClassifier : The model that these data follow.

    Examples
    --------
    >>> from skrel.datasets import make_drifting_hazard
    >>> list(make_drifting_hazard(10, n_features=2, start_stop=True).X)
    ['unit', 'start', 'stop', 'x0', 'x1']
    """
    n, n_periods = check_integer(n_units, "n_units", 1), check_integer(n_periods, "n_periods", 1)
    k = check_integer(n_features, "n_features", 0)
    if n * n_periods * (k + 3) > MAX_CELLS:
        raise ValueError(
            f"n_units, n_periods and n_features ask for more than {MAX_CELLS:,} cells. Lower one."
        )
    is_logit = check_option(link, "link", ("logit", "cloglog", "exponential")) == "logit"
    rng = make_rng(random_state)
    if path is None:
        chance = check_number(hazard, "hazard", 0, 1, strict=True)
        level = np.log(chance / (1 - chance) if is_logit else -np.log1p(-chance))
        first = np.r_[level, rng.normal(0, check_number(effect, "effect", 0), k)]
        walk = rng.normal(0, check_number(drift, "drift", 0), (n_periods, k + 1))
        for _ in range(check_integer(order, "order", 1, 2)):
            walk = walk.cumsum(axis=0)
        coefs = first + walk
    else:
        coefs = check_floats(path, "path", (n_periods, k + 1))

    periods = np.arange(n_periods)
    is_late = rng.random(n) < check_number(late_entry, "late_entry", 0, 1)
    entry = np.where(is_late & (np.arange(n) > 0), rng.integers(n_periods, size=n), 0)
    changes = rng.random((n, n_periods)) < check_number(change_rate, "change_rate", 0, 1)
    drawn_at = np.maximum.accumulate(changes * periods, axis=1)
    features = rng.standard_normal((n, n_periods, k))[np.arange(n)[:, None], drawn_at]
    eta = coefs[:, 0] + np.einsum("ntk,tk->nt", features, coefs[:, 1:])
    rates = np.logaddexp(0, eta) if is_logit else np.exp(np.minimum(eta, 300))
    waits: Floats = rng.standard_exponential(eta.shape) / np.maximum(rates, 1e-300)
    entered, events = periods >= entry[:, None], waits < 1
    leaves = rng.random(eta.shape) < check_number(censoring, "censoring", 0, 1)
    leaves = entered & (leaves | (events & (not recurrent)))
    units, starts = np.nonzero(entered & (leaves.cumsum(axis=1) == leaves))

    y = events[units, starts]
    columns = {"unit": units, "start": starts}
    if start_stop:
        opens = np.r_[True, (np.diff(units) > 0) | y[:-1]] | changes[units, starts]
        closes = np.r_[opens[1:], True]
        stops = starts + np.clip(waits[units, starts], 1e-6, 1)
        units, starts, y = units[opens], starts[opens], y[closes]
        columns = {"unit": units, "start": starts, "stop": stops[closes]}
    columns |= {f"x{j}": features[units, starts, j] for j in range(k)}
    return Bunch(
        X=make_table(columns, []),
        y=y.astype(np.intp),
        intercept_path=coefs[:, 0],
        coef_path=coefs[:, 1:],
    )
