"""The time series estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from skrel._core.checks import check_floats, check_number, check_option
from skrel._core.typing import ColumnKey, Seed, TableLike
from skrel._panel import Schema
from skrel.ngss._base import Fit, check_discount
from skrel.ngss._families import FAMILIES, Family
from skrel.ngss._history import History
from skrel.ngss._predictions import SeriesPredictions
from skrel.ngss._reading import (
    check_fittable,
    check_location,
    make_layout,
    read_response,
    read_rows,
)
from skrel.ngss._series import SeriesLikelihood


class NGSSRegressor(RegressorMixin, SeriesPredictions):
    """Counts, lifetimes or returns whose hidden level drifts, with an exact likelihood.

    The level has a gamma law and takes the place of an intercept. Each unit has its own level,
    and all units share the parameters.

    Parameters
    ----------
    family : str, default="poisson"
        "poisson" for counts; "gamma", "weibull", "generalized_gamma", "sr_gamma" or "sr_weibull"
        for positive values; "normal", "laplace" or "ged" for a drifting variance.
    discount : float in (0, 1], default=None
        The share of what is known of the level that survives a time step. None estimates it.
    prior_shape : float, default=0.01
    prior_rate : float or "auto", default="auto"
        The gamma prior of each unit's first level. "auto" centres it on the opening rows, so
        that the fit depends on neither the unit of y nor the origin of X.
    location : float or "estimate", default=0.0
        The centre of a symmetric family.
    location_cols : list of columns, default=None
        Columns on which the centre is regressed, with ``location`` as the intercept.
    gap_col : column, default=None
        The time since the row before, in place of the steps of ``time_col``.
    exposure_col : column, default=None
        What multiplies the mean of a count, such as hours in service.
    point : {"auto", "mean", "median"}, default="auto"
        What ``predict`` gives. "auto" is the median for positive families, else the mean.
    inference : {"mle", "quadrature", "mcmc"}, default="mle"
        With the last two, predictions and levels integrate over the posterior.
    priors : dict, default=None
        Beta shapes for "discount"; gamma (shape, rate) for "nu" and "chi"; normal (mean, variance
        or covariance matrix) for "coef" and for "mu" or "location_coef". The defaults are vague.
    n_nodes : int, default=None
        Quadrature nodes for each parameter. None chooses them from the posterior's curvature.
    n_draws : int, default=4000
        Posterior draws to keep; MCMC shares them among four chains.
    unit_col, time_col : column, default=None
        None means one series, and row order.
    time_step : number, Timedelta or frequency, default=None
        None learns it from the times.
    random_state : int, RandomState or Generator, default=None
        Seeds the posterior draws, ``sample`` and the simulated forecasts. With None the forecasts
        still repeat.

    Attributes
    ----------
    discount_ : float
    coef_ : ndarray of shape (n_covariates,)
    family_params_ : dict
        Those of "nu", "chi" and "mu" that are estimated.
    location_coef_ : ndarray of shape (len(location_cols),)
    posterior_ : Posterior or None
        If there is one, the attributes above are its means.
    fitted_values_ : ndarray of shape (n_rows,)
        The one-step prediction of each row seen.
    prior_rate_, log_likelihood_ : float
    n_parameters_, n_iter_ : int
    converged_ : bool
    time_step_ : number or pandas offset

    Examples
    --------
    >>> import numpy as np
    >>> counts = [4, 5, 4, 6, 3, 5, 4, 1, 0, 1, 1, 0, 2, 0, 1, 0]
    >>> model = NGSSRegressor(time_col=0).fit(np.arange(16)[:, None], counts)
    >>> model.predict_interval([[16]], coverage=0.9)
    array([[0., 2.]])
    """

    def __init__(
        self,
        family: str = "poisson",
        *,
        discount: float | None = None,
        prior_shape: float = 0.01,
        prior_rate: float | str = "auto",
        location: float | str = 0.0,
        location_cols: Sequence[ColumnKey] | None = None,
        gap_col: ColumnKey = None,
        exposure_col: ColumnKey = None,
        point: str = "auto",
        inference: str = "mle",
        priors: Mapping[str, Any] | None = None,
        n_nodes: int | None = None,
        n_draws: int = 4000,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        time_step: Any = None,
        random_state: Seed = None,
    ) -> None:
        self.family = family
        self.discount = discount
        self.prior_shape = prior_shape
        self.prior_rate = prior_rate
        self.location = location
        self.location_cols = location_cols
        self.gap_col = gap_col
        self.exposure_col = exposure_col
        self.point = point
        self.inference = inference
        self.priors = priors
        self.n_nodes = n_nodes
        self.n_draws = n_draws
        self.unit_col = unit_col
        self.time_col = time_col
        self.time_step = time_step
        self.random_state = random_state

    # The mixin comes first for its tags, but its score is R squared.
    score = SeriesPredictions.score

    def fit(self, X: TableLike, y: ArrayLike) -> Self:
        """Estimate the parameters. NaN in ``y`` is a missing observation."""
        family, centre, schema = self._configure()
        panel = schema.learn(X)
        rows = read_rows(schema, panel, read_response(y, panel, family), centre)
        check_fittable(rows, family)
        layout = make_layout(family, centre, schema)
        self._estimate(SeriesLikelihood(layout, rows, self._level_prior()))
        schema.publish(self)
        self._history, self._index = History.of(self._fit, panel, rows), panel.table.index
        return self._name_parameters(centre)

    def update(self, X: TableLike, y: ArrayLike) -> Self:
        """Absorb later rows, or new units, into the levels. The parameters stay as they are."""
        fit = self._fitted()
        panel = self._schema.read(X)
        target = read_response(y, panel, fit.layout.family)
        rows = read_rows(self._schema, panel, target, self._centre)
        if self._history is None:
            self._history = History.of(fit, panel, rows, fleet=fit.priors)
            self._schema.clock, self._index = panel.clock, panel.table.index
        else:
            own_gaps = self._schema.reserved["gap_col"] is not None
            index = panel.table.index_after(self._index, len(self._history.stamps))
            self._history = self._history.extended(fit, panel, rows, own_gaps=own_gaps)
            self._index = index
        return self

    @classmethod
    def from_params(
        cls,
        family: str = "poisson",
        *,
        discount: float,
        prior_shape: float,
        prior_rate: float,
        coef: ArrayLike = (),
        family_params: Mapping[str, float] | None = None,
        location_coef: ArrayLike = (),
        **params: Any,
    ) -> Self:
        """A known model that has seen no rows, so that every unit starts from the prior.

        ``coef`` follows the order of the covariates in ``X``; ``params`` go to the constructor.
        """
        given = dict(family_params or {})
        if "mu" in given:
            params["location"] = "estimate"
        prior: dict[str, Any] = {"prior_shape": prior_shape, "prior_rate": prior_rate}
        model = cls(family, discount=discount, **(prior | params))
        chosen, centre, schema = model._configure()
        slopes = check_floats(coef, "coef").ravel()
        schema.features = list(range(len(slopes)))
        layout = make_layout(chosen, centre, schema)
        wanted = [*chosen.shapes, *["mu"] * (centre is None)]
        if set(given) != set(wanted):
            raise ValueError(f"family_params must have the keys {wanted}; got {list(given)}.")
        own = [check_number(given[s], s, *chosen.limits(s)) for s in chosen.shapes]
        own += [check_number(given["mu"], "mu")] if centre is None else []
        regressed = len(layout.location_names) - (centre is None)
        moves = check_floats(location_coef, "location_coef", (regressed,))
        theta = np.r_[check_discount(discount), own, moves, slopes]
        priors = np.log([[check_number(v, name, 0, strict=True) for name, v in prior.items()]])
        model._adopt(Fit(layout, theta, theta[None], priors, np.empty((0, 0))), None)
        model._schema, model.prior_rate_ = schema, prior_rate
        model._history = model._index = None
        return model._name_parameters(centre)

    @property
    def time_step_(self) -> Any:
        return self._schema.step

    def _configure(self) -> tuple[Family, float | None, Schema]:
        family = FAMILIES[check_option(self.family, "family", FAMILIES)]
        check_option(self.point, "point", ("auto", "mean", "median"))
        reserved = {key: getattr(self, key) for key in ("location_cols", "gap_col", "exposure_col")}
        ids = self.unit_col, self.time_col
        schema = Schema(type(self).__name__, *ids, reserved, self.time_step, min_features=0)
        return family, check_location(family, self.location, reserved), schema

    def _name_parameters(self, centre: float | None) -> Self:
        layout, theta = self._fit.layout, self._fit.theta
        stop = layout.shapes.stop + (centre is None)
        self.family_params_ = dict(zip(layout.names[1:stop], theta[1:stop].tolist(), strict=True))
        self.location_coef_, self._centre = theta[stop : layout.location.stop].copy(), centre
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        family = FAMILIES.get(self.family) if isinstance(self.family, str) else None
        tags.target_tags.positive_only = family is None or family.kind != "symmetric"
        tags.regressor_tags.poor_score = True  # the score is a log density
        return tags
