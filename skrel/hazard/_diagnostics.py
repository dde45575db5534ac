"""How well a fitted dynamic hazard model explains rows with known outcomes."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import (
    check_integer,
    check_option,
    check_result_size,
    check_sample_weight,
    interval_levels,
    make_rng,
)
from skrel._core.parallel import count_threads
from skrel._core.typing import Floats, Seed, TableLike
from skrel._panel import Panel, make_table
from skrel.hazard import _links
from skrel.hazard._bootstrap import Resampler, refit_all
from skrel.hazard._labels import find_events, read_labels
from skrel.hazard._parameters import check_path_size
from skrel.hazard._path import lowest_correlation_eigenvalue
from skrel.hazard._predictions import BAND_COLUMNS, HazardPredictions
from skrel.hazard._risk_sets import RiskSets, Spells
from skrel.hazard._training import make_filter


class HazardDiagnostics(HazardPredictions):
    """Results "by entry" have one value per row of :func:`skrel.hazard.make_person_period`.

    For person-period rows, that is one per row of ``X``.
    """

    n_periods: int | None
    shuffle: bool
    n_jobs: int | None
    verbose: int
    log_likelihood_: float
    n_parameters_: int
    _total_weight: float

    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-likelihood per row at risk per period, on risk sets built as in ``fit``.

        For the logit and cloglog links it is minus the log-loss. If ``n_periods`` is set,
        start-stop rows count up to the last fitted period only.
        """
        panel, risk = self._entries(X, y)
        risk = _require_entries(risk.weighted(row_weights(sample_weight, panel)))
        eta, _ = self._predictor_at(panel.values, risk.rows, risk.periods, with_variance=False)
        values = _links.log_likelihood(self._settings.link, eta, risk.events, _exposure(risk))
        return float(np.average(values, weights=risk.weights))

    def residuals(self, X: TableLike, y: ArrayLike, *, kind: str = "pearson") -> Floats:
        """Outcome minus mean by entry: ``"raw"``, or ``"pearson"`` in standard deviations."""
        check_option(kind, "kind", ("raw", "pearson"))
        panel, risk = self._entries(X, y)
        eta, _ = self._predictor_at(panel.values, risk.rows, risk.periods, with_variance=False)
        mean, variance, _ = _links.moments(self._settings.link, eta, _exposure(risk))
        residuals = risk.events - mean
        if kind == "pearson":
            residuals /= np.sqrt(np.maximum(variance, np.finfo(np.float64).tiny))
        return residuals[np.argsort(panel.order[risk.rows], kind="stable")]

    def hat_values(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """By entry, how far a training row's linear predictor follows its own outcome."""
        panel, risk = self._entries(X, y)
        weights = row_weights(sample_weight, panel)
        eta, variance = self._predictor_at(
            panel.values, risk.rows, risk.periods, with_variance=True
        )
        values = variance * _links.moments(self._settings.link, eta, _exposure(risk))[2]
        if weights is not None:
            values *= weights[risk.rows]
        return values[np.argsort(panel.order[risk.rows], kind="stable")]

    def state_residuals(self, *, standardize: bool = True) -> TableLike:
        """A DataFrame of the step that each drifting coefficient takes into each period.

        Standardised steps are posterior z-scores, whitened in column order, with the intercept
        taken at the mean features. They are not standard normal under the model: most are
        smaller. Otherwise steps are in the units of the coefficients.
        """
        check_is_fitted(self)
        steps, cov = self._path.steps()
        p = self._layout.n_drifting
        if not standardize:
            steps = steps @ self._layout.to_user()[:p, :p].T
        elif lowest_correlation_eigenvalue(self._path.dynamics.step_cov) < 1e-14:
            raise ValueError(
                "state_cov_ is singular, so steps have no scale. Set standardize=False."
            )
        else:
            steps = np.linalg.solve(np.linalg.cholesky(cov), steps[:, :, None])[:, :, 0]
        names = self._coef_names()
        names = [names[0], *(names[1 + column] for column in self._layout.columns[: p - 1])]
        times = self._timeline.openings(np.arange(len(steps)))
        table = make_table(dict(enumerate([times, *steps.T])), [0])
        return table.rename_axis("time").set_axis(names, axis=1)

    def summary(self, coverage: float = 0.95) -> TableLike:
        """A DataFrame of each coefficient in each period, with its pointwise band.

        The index is ``coefficient`` and ``time``, at which the period opens. The columns are
        ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        check_is_fitted(self)
        outward = self._coef_map()
        mean = self._path.mean[1:] @ outward.T
        variance = ((outward @ self._path.total_cov[1:]) * outward).sum(axis=2)
        std = np.sqrt(np.maximum(variance, 0))
        return self._path_table(
            mean, std, *(mean + z * std for z in ndtri(interval_levels(coverage)))
        )

    def aic(self, X: TableLike = None, y: Any = None) -> float:
        """Akaike's criterion from the marginal likelihood, by default of the training data."""
        log_likelihood, _ = self._marginal(X, y)
        return 2 * self.n_parameters_ - 2 * log_likelihood

    def bic(self, X: TableLike = None, y: Any = None) -> float:
        """The Bayesian criterion from the marginal likelihood, by default of the training data."""
        log_likelihood, n_entries = self._marginal(X, y)
        return float(self.n_parameters_ * np.log(n_entries) - 2 * log_likelihood)

    def bootstrap(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        n_resamples: int = 200,
        coverage: float = 0.95,
        stratify: bool = False,
        scheme: str = "counts",
        random_state: Seed = None,
    ) -> Bunch:
        """Refit on resampled units, to show the sampling noise of the coefficient paths.

        Replicates run through ``joblib.Parallel`` with the model's ``n_jobs``, on whichever
        backend is active.

        Parameters
        ----------
        X, y, sample_weight
            The training data.
        n_resamples : int, default=200
        coverage : float, default=0.95
        stratify : bool, default=False
            Whether units with and without an event are resampled apart.
        scheme : {"counts", "dirichlet"}, default="counts"
            Units are drawn with replacement, or get positive random weights of mean 1.
        random_state : int, RandomState or Generator, default=None
            The model's own by default.

        Returns
        -------
        Bunch
            ``intercept_paths`` (n, T) and ``coef_paths`` (n, T, n_features) of the replicates;
            ``summary``, as :meth:`summary` but with their standard deviation and percentiles;
            and ``n_failed``, the replicates left out for having no event or no finite fit.
        """
        levels = interval_levels(coverage)
        n_resamples = check_integer(n_resamples, "n_resamples", 2)
        check_option(scheme, "scheme", ("counts", "dirichlet"))
        count_threads(self.n_jobs)
        spells = self._spells(X, y)
        check_result_size(self._path.mean.size, n_resamples, "n_resamples")
        rng = make_rng(self.random_state if random_state is None else random_state)
        risk = spells.risk_sets(self._path.n_periods)
        risk = _require_entries(risk.weighted(row_weights(sample_weight, spells.panel)))
        failed = np.logical_or.reduceat(spells.failed, spells.units[:-1]) & bool(stratify)
        strata = [np.flatnonzero(failed == kind) for kind in np.unique(failed)]
        states = refit_all(
            spells.panel.values,
            self._in_filter_order(risk, spells, self._settings.method, rng),
            self._path.dynamics,
            self._settings,
            Resampler(np.diff(spells.units), strata, scheme),
            rng.integers(2**63 - 1, size=n_resamples),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        n_failed = n_resamples - len(states)
        if n_failed:
            message = (
                f"{n_failed} of {n_resamples} replicates had no event or could not be fitted. "
                "With few events, set stratify=True or scheme='dirichlet'."
            )
            if len(states) < 2:
                raise ValueError(message)
            warnings.warn(message, UserWarning, stacklevel=2)
        outward = self._coef_map().T
        paths, mean = np.array(states) @ outward, self._path.mean[1:] @ outward
        table = self._path_table(mean, paths.std(axis=0, ddof=1), *np.quantile(paths, levels, 0))
        return Bunch(
            intercept_paths=paths[:, :, 0],
            coef_paths=paths[:, :, 1:],
            summary=table,
            n_failed=n_failed,
        )

    def _spells(self, X: TableLike, y: ArrayLike) -> Spells:
        panel = self._read(X)
        failed = find_events(read_labels(y, panel), self.classes_, self._event)
        stop_col = self._schema.reserved["stop_col"]
        return Spells(panel, failed, self._timeline, stop_col, self._settings.link)

    def _entries(self, X: TableLike, y: ArrayLike) -> tuple[Panel, RiskSets]:
        spells = self._spells(X, y)
        is_cut = self.n_periods is not None and self._schema.reserved["stop_col"] is not None
        end = self._path.n_periods if is_cut else spells.count_periods()
        return spells.panel, _require_entries(spells.risk_sets(end))

    def _in_filter_order(
        self, risk: RiskSets, spells: Spells, method: str, rng: np.random.Generator | None = None
    ) -> RiskSets:
        if method != "sma":
            return risk
        if self.shuffle:
            return risk.shuffled(rng or make_rng(self.random_state))
        return risk.sorted_by(spells.panel.order[risk.rows], spells.start[risk.rows])

    def _marginal(self, X: TableLike, y: Any) -> tuple[float, float]:
        check_is_fitted(self)
        if X is None and y is None:
            return self.log_likelihood_, self._total_weight
        spells, settings = self._spells(X, y), self._settings
        end = spells.count_periods() if self.n_periods is None else self._path.n_periods
        check_path_size(end, self._layout.n_states)
        risk = _require_entries(spells.risk_sets(end))
        risk = self._in_filter_order(risk, spells, settings.method)
        row_filter = make_filter(spells.panel.values, risk, self._layout.n_states, settings, None)
        return row_filter.run(*self._path.dynamics.matrices())[2], risk.total_weight

    def _coef_map(self) -> Floats:
        """Takes a state to the intercept and coefficients, in the user's units and order."""
        return self._layout.to_user()[self._layout.slots]

    def _coef_names(self) -> list[str]:
        names = self._schema.feature_names
        return ["(intercept)" if "intercept" in names else "intercept", *names]

    def _path_table(self, *cells: Floats) -> TableLike:
        names, times = self._coef_names(), self._timeline.openings(np.arange(len(cells[0])))
        columns = {"coefficient": np.repeat(names, len(times)), "time": np.tile(times, len(names))}
        for name, values in zip(BAND_COLUMNS, cells, strict=True):
            columns[name] = values.T.ravel()
        return make_table(columns, ["coefficient", "time"])


def row_weights(sample_weight: ArrayLike | None, panel: Panel) -> Floats | None:
    weights = check_sample_weight(sample_weight, len(panel.order))
    return None if weights is None else weights[panel.order]


def _exposure(risk: RiskSets) -> float | Floats:
    return 1.0 if risk.exposure is None else risk.exposure


def _require_entries(risk: RiskSets) -> RiskSets:
    if not len(risk.rows):
        raise ValueError(
            "No row of X is at risk for a whole period among those that count. Check the times "
            "against period and n_periods, and the weights."
        )
    return risk
