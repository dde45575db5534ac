"""RULRegressor."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import (
    check_integer,
    check_option,
    check_quantiles,
    check_result_size,
    check_sample_weight,
    interval_levels,
    make_rng,
)
from skrel._core.nested import NestedDefaultsMixin
from skrel._core.parallel import threads
from skrel._core.persistence import Versioned
from skrel._core.typing import ColumnKey, Floats, Seed, TableLike
from skrel._core.warning import warn
from skrel._panel import Panel, Schema, check_cap, over_partitions, scored_rows
from skrel.emissions import Categorical, Gaussian, Poisson, Product
from skrel.hsmm import HybridSemiMarkovHMM, require_failure_state
from skrel.rul._assessment import NOTHING
from skrel.rul._explanation import describe_states
from skrel.rul._fleet import Options
from skrel.rul._network import AveragedNetwork
from skrel.rul._parts import fit_index_transformers, fit_regime_scaler
from skrel.rul._reader import Reader
from skrel.rul._thresholds import Thresholds
from skrel.rul._training import train
from skrel.rul._training_table import read_training_table
from skrel.rul._views import HeldOutRows, LatestRows, RULStream, fingerprint

#: With fewer failures than this, ``method_`` is "few units".
FEW_FAILURES = 8
#: ``score`` warns when it skips more than this share of the units.
MANY_SKIPPED = 0.2


class RULRegressor(NestedDefaultsMixin, RegressorMixin, Versioned, BaseEstimator):
    """Remaining useful life from sensor histories, with calibrated intervals.

    It tries several estimates of life on units that they have not seen: age alone, trees and a
    Gaussian process on the readings' history, a network on health indices, and the path to a
    threshold. It blends them by their errors, and the blend's own errors give the distribution
    around it. Every prediction uses only the unit's rows so far, and checks its readings first.

    A unit is one life, not one asset. Every column that no parameter names is a sensor.

    Parameters
    ----------
    max_rul : float or Timedelta, default=None
        Caps the labels and every output.
    regime_cols : list of columns, default=None
        The operating settings, as numbers or text. Their effect on the sensors is taken out, and
        they may foretell life.
    static_cols : list of columns, default=None
        Facts that are fixed for a unit, as numbers or text, such as its make, site or size.
    threshold : dict of column to float, default=None
        The level of a sensor at which a unit fails, as in ``{"capacity": 0.88}``. With it, no unit
        need have failed. With several, a unit fails at the first that it reaches.
    hmm : HybridSemiMarkovHMM, default=None
        The hidden model behind :meth:`explain`. If you set it, its own estimate joins the blend.
        By default it has 12 states in each of 6 left-to-right Markov branches (``hmm__sojourn``
        needs ``hmm__semi=True``), or of 12 semi-Markov ones if ``refiner`` is None. There is at
        most one branch for every 5 units. Its column parameters are ignored.
    refiner : "auto", regressor or None, default="auto"
        The regressor on the health indices; ``"auto"`` is :class:`~skrel.rul.AveragedNetwork`.
        One clone is fitted per fold, on standardised features. One that you set always stays in
        the blend. None uses the hidden model alone, with no blend.
    n_copies : int or "auto", default="auto"
        Simulated copies of each training unit, for the refiner. ``"auto"`` makes about 1,200.
    midlife_col : column, default=None
        True for a unit first seen in mid-life. Its age is unknown, and its baseline is the
        fleet's level when new. Training need not have such units, only the column.
    unit_col : column, default=None
        Whose row it is. None means one unit.
    time_col : column, default=None
        When it is, as numbers or dates, however irregular. None means row order.
    time_step : number, Timedelta or frequency, default=None
        For dated rows, the step in which life is counted. It is learned by default.
    n_jobs : int, default=None
        The number of threads. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Governs the folds, the simulated units and every estimate.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    method_ : {"refined", "hidden model", "few units"}
        ``"few units"`` says that fewer than 8 units failed; the method is the same.
    regime_scaler_ : RegimeScaler or None
        Fitted on ``regime_cols``; None without sensors.
    baseline_remover_, history_features_ : transformer or None
        The refiner's baseline and spans, as transformers of the health indices.
    hmm_ : HybridSemiMarkovHMM or None
        Of the health indices, with a step for the usual time between rows. Like those, it needs a
        sensor that varies, and failures to learn from.
    refiners_ : list of regressors
        One for each fold. It is empty where nearly all units survive, unless you set one.
    n_health_indices_ : int
        The number of directions in which the sensors drift with wear.
    max_rul_ : float
        The cap in force: ``max_rul``, the level at which ``y`` was flat, or infinity.
    time_step_ : number, Timedelta or DateOffset
        The step in which dated lives are counted.

    See Also
    --------
    skrel.preprocessing.split_lives : Makes units and labels from readings and work orders.
    skrel.maintenance.ReplacementPolicy : Turns its predictions into decisions.
    skrel.FleetMonitor : Gives the same predictions as rows arrive.

    References
    ----------
    Geurts, P., Ernst, D. and Wehenkel, L. (2006). Extremely randomized trees. Machine Learning
    63(1), 3-42.

    Vovk, V. (2015). Cross-conformal predictors. Annals of Mathematics and Artificial Intelligence
    74, 9-28.

    Examples
    --------
    >>> from skrel import RULRegressor
    >>> from skrel.datasets import make_degradation
    >>> fleet = make_degradation(20, mean_life=50, n_sensors=3, random_state=0)
    >>> model = RULRegressor(unit_col="unit", time_col="cycle", random_state=0)
    >>> model.fit(fleet.X_train, fleet.y_train).predict_interval(fleet.X_test).shape[1]
    2
    >>> float(model.summary().loc["blend", "relative_to_age"]) < 0.8
    True
    """

    def __init__(
        self,
        *,
        max_rul: Any = None,
        regime_cols: Sequence[ColumnKey] | None = None,
        static_cols: Sequence[ColumnKey] | None = None,
        threshold: Mapping[ColumnKey, float] | None = None,
        hmm: HybridSemiMarkovHMM | None = None,
        refiner: Any = "auto",
        n_copies: int | str = "auto",
        midlife_col: ColumnKey = None,
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        time_step: Any = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.max_rul = max_rul
        self.regime_cols = regime_cols
        self.static_cols = static_cols
        self.threshold = threshold
        self.hmm = hmm
        self.refiner = refiner
        self.n_copies = n_copies
        self.midlife_col = midlife_col
        self.unit_col = unit_col
        self.time_col = time_col
        self.time_step = time_step
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: ArrayLike | None = None) -> Self:
        """Learn from the histories of a fleet.

        A fleet of over 400,000 rows, local or in a Dask DataFrame, is learned from a weighted
        sample of whole units that keeps the failures.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time. NaN is a missing reading. The ids alone are enough.
        y : array of shape (n_rows,), default=None
            Remaining life at each row: in the unit of a numeric time, else in steps or as
            Timedeltas. NaN marks a unit that has not failed. None means that every unit failed at
            its last row or, with ``threshold``, that those failed which reached it or all but did.

        Returns
        -------
        self
            The fitted estimator.
        """
        refiner, hmm, n_copies = self._refiner(), self._hidden_model(), self._n_copies()
        rng, schema = make_rng(self.random_state), self._new_schema()
        panel, labels, weights = read_training_table(X, y, schema, rng)
        cap: Any = self.max_rul
        if not isinstance(self.max_rul, Real | None):
            cap = schema.horizons(cap, "max_rul")[0]
        cap = check_cap(cap)
        chosen = {
            "refiner": refiner is not None and not self._is_default("refiner"),
            "hmm": self.hmm is not None,
            "n_copies": n_copies is not None,
        }
        explicit = frozenset(name for name in chosen if chosen[name])
        with threads(self.n_jobs) as run:
            scaler = fit_regime_scaler(panel, schema)
            reader = Reader.of(panel, schema, scaler)
            thresholds = Thresholds.of(self.threshold, panel, reader.sensor_names)
            options = Options(refiner, hmm, n_copies, explicit, thresholds, rng, run)
            trained = train(
                panel, labels, y is not None, weights, reader, cap, options, self.verbose
            )

        schema.publish(self)
        self._predictor: Any = trained.predictor
        self._folds, self._fingerprint = trained.folds, fingerprint(panel)
        self.max_rul_, self.regime_scaler_ = trained.predictor.cap, scaler
        self.method_ = "hidden model" if refiner is None else "refined"
        if trained.n_failures < FEW_FAILURES:
            self.method_ = "few units"
        self.baseline_remover_, self.history_features_ = fit_index_transformers(
            options.indices, trained.predictor.typical_life
        )
        self.hmm_, self.refiners_ = options.hidden and options.hidden.hmm, trained.refiners
        self.n_health_indices_ = options.indices.count if options.indices else 0
        return self

    @over_partitions
    def predict(self, X: TableLike) -> Floats:
        """Predict the mean remaining life at each row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time, else in steps of ``time_step_``.
        """
        return self._answer(self._read(X))[:, 0]

    def predict_rul(self, X: TableLike) -> Floats:
        """Predict the mean remaining life: :meth:`predict`, by the name that all estimators share.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time, else in steps of ``time_step_``.
        """
        return self.predict(X)

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        """Predict quantiles of remaining life. They are whole steps if the training lives were.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.
        quantiles : array of shape (n_quantiles,)
            Levels strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            In the unit of :meth:`predict`.
        """
        levels, panel = check_quantiles(quantiles), self._read(X)
        check_result_size(len(panel.order), len(levels), "quantiles")
        return self._answer(panel, quantiles=levels)[:, 1:]

    @over_partitions
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        """Predict a central interval for remaining life.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.
        coverage : float, default=0.9
            The chance that it holds the true life, on average over units like the training ones.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper bounds, in the unit of :meth:`predict`.
        """
        return self.predict_quantiles(X, interval_levels(coverage))

    @over_partitions
    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats:
        """Predict the chance of lasting more than each of some times.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.
        times : array of shape (n_times,)
            Counted from each row, in the unit of :meth:`predict` or as Timedeltas.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            Like every output it is of the capped life, so it is 0 from ``max_rul`` on.
        """
        panel = self._read(X)
        horizons = self._schema.horizons(times)
        check_result_size(len(panel.order), len(horizons), "times")
        return self._answer(panel, times=horizons)[:, 1:]

    @over_partitions
    def diagnose(self, X: TableLike) -> pd.DataFrame:
        """Say for each row whether its readings can be trusted, from the unit's rows so far.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.

        Returns
        -------
        DataFrame of shape (n_rows, 2)
            With the index and row order of ``X``. ``status`` is "ok", or the row's worst trouble:
            "unseen setting", "sentinel" (a zero or a code such as -999), "frozen", "step", "out of
            range", "not new", "gap" or "missing". ``sensor`` is the column concerned, or None.
        """
        panel = self._read(X)
        return self._frame(panel, self._predictor.assess(panel, n_jobs=self.n_jobs).status())

    def compare_fleet(self, X: TableLike) -> pd.DataFrame:
        """Say whether a fleet still looks like the training one, before any of it fails.

        Units are compared at equal ages, in the first half of a typical life. If a sensor that
        matters has shifted, expect the intervals to cover less than they claim, and refit.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.

        Returns
        -------
        DataFrame of shape (n_sensors, 5)
            By sensor that varied in training, the shifted ones first. ``aspect`` is what differs
            most: the starting level, the drift at one of three ages, or the noise. ``shift`` is
            the change in its median, in the training units' standard deviations. ``p_value`` is of
            a rank test on ``n_units`` units, corrected for the number of tests. ``shifted`` is
            true if that is under 0.01 and the shift is at least 0.5. With under two training
            units, or none here of a comparable age, the numbers are NaN.
        """
        panel = self._read(X)
        return self._predictor.compare(panel)

    @over_partitions
    def explain(self, X: TableLike, by: str = "state") -> pd.DataFrame:
        """Explain each row, from the unit's rows so far.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.
        by : {"state", "sensor"}, default="state"
            The hidden model's view of the row, or each sensor's part in the estimate.

        Returns
        -------
        DataFrame
            With the index and row order of ``X``.

            By sensor, a column for each: how much longer the predicted life would be had that
            sensor stayed at the unit's baseline. The columns need not add up to the whole loss.

            By state: ``state`` is the most probable state of ``hmm_``; ``fault_mode`` and
            ``branch`` are the most probable ones, and ``fault_mode_proba`` says how sure the mode
            is, which is low until wear shows. ``stage`` counts up from 0 toward failure, and
            ``wear`` is its mean on a scale from 0 to 1. ``health_0``, ``health_1``, ... are the
            health indices. On a row without usable readings they stay as they were, or at 0.
        """
        panel = self._read(X)
        if check_option(by, "by", ("state", "sensor")) == "state":
            proba, health = self._predictor.states(panel)
            columns = describe_states(proba, self.hmm_.state_places_, health, panel.offsets)
            return self._frame(panel, columns)
        if not self._schema.features:
            raise ValueError("This model was fitted without sensors; summary() shows what it uses.")
        costs, nothing = self._predictor.drift_costs(panel, self.n_jobs), np.zeros(len(panel.order))
        names = [
            panel.table.name(position) for position in self._schema.match_features(panel.table)
        ]
        return self._frame(
            panel, {name: costs.get(place, nothing) for place, name in enumerate(names)}
        )

    def summary(self) -> pd.DataFrame:
        """List the estimates that were tried, with their weights and errors on held-out units.

        Returns
        -------
        DataFrame of shape (n_estimates + 1, 3)
            A row for each, from "age" on, and last the "blend". ``weight`` is its share in the
            blend. ``rmse`` is in the unit of life, against capped life; a running unit counts
            with the life expected of it, and where nearly all units survive, life is capped at
            the near term. ``relative_to_age`` is that over the error of age alone: near 1, the
            sensors add nothing.
        """
        check_is_fitted(self)
        return self._predictor.report(self._schema.clock.life_per_step)

    def score(
        self, X: TableLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Score :meth:`predict` by R², on the rows whose life is known.

        Skipping running units favours models that underestimate life, so it warns if they are many.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far, with the columns of training.
        y : array of shape (n_rows,), default=None
            Remaining life; None means failure at each unit's last row. NaN is skipped, and the
            model's cap applies.
        sample_weight : array of shape (n_rows,), default=None
            The weight of each row.

        Returns
        -------
        float
            1 is perfect, and 0 is as good as a constant.
        """
        rows, life = scored_rows(self, X, y)
        weights, panel = check_sample_weight(sample_weight, len(rows)), self._schema.read(X)
        skipped = np.add.reduceat(rows[panel.order], panel.offsets[:-1]) == 0
        if skipped.mean() > MANY_SKIPPED:
            warn(
                f"score skips the {skipped.sum()} of {len(skipped)} units that have not failed, so "
                "it favours models that underestimate life. To choose a model, use "
                "skrel.metrics.make_life_scorer('neg_brier_score', horizon=...) or 'concordance'."
            )
        weights = None if weights is None else weights[rows]
        return float(r2_score(life, self._answer(panel)[rows, 0], sample_weight=weights))

    @property
    def time_step_(self) -> Any:
        """The step in which dated lives are counted."""
        return self._schema.step

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = False
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # on independent rows, which are not histories
        return tags

    def __skrel_stream__(self, levels: Floats, times: Floats = NOTHING) -> RULStream:
        return RULStream(self._predictor, levels, times, self.n_jobs)

    def __skrel_latest__(self, X: TableLike) -> LatestRows:
        panel = self._read(X)
        return LatestRows(self._predictor.assess(panel, n_jobs=self.n_jobs, last_only=True))

    def __skrel_survival_draws__(
        self, X: TableLike, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        return self.__skrel_latest__(X).survival_draws(times, n_draws, rng)

    def __skrel_held_out__(self, X: TableLike, y: Any = None) -> HeldOutRows | None:
        panel = self._read(X)
        if self._folds is None or fingerprint(panel) != self._fingerprint:
            return None
        return HeldOutRows(self._predictor, self._schema, panel, self._folds, self.n_jobs)

    def _new_schema(self) -> Schema:
        reserved = {
            name: getattr(self, name) for name in ("regime_cols", "static_cols", "midlife_col")
        }
        return Schema(
            type(self).__name__,
            self.unit_col,
            self.time_col,
            reserved,
            self.time_step,
            min_features=int(self.unit_col is None and self.time_col is None),
        )

    def _default_parts(self) -> dict[str, BaseEstimator]:
        # Markov stages explain as well as semi-Markov ones, and cost far less.
        hmm = HybridSemiMarkovHMM(
            12,
            topology="left_to_right",
            n_branches=12 if self.refiner is None else 6,
            semi=self.refiner is None,
            emission=Gaussian(covariance_type="tied"),
            init="accelerating",
            max_iter=0,
            tempering=0.4,
        )
        return {"hmm": hmm, "refiner": AveragedNetwork()}

    def _is_default(self, name: str) -> bool:
        if name == "refiner":  # None means no refiner
            return isinstance(self.refiner, str) and self.refiner == "auto"
        return super()._is_default(name)

    def _hidden_model(self) -> HybridSemiMarkovHMM:
        if not isinstance(self.hmm, HybridSemiMarkovHMM | None):
            raise ValueError(f"hmm must be a HybridSemiMarkovHMM or None; got {self.hmm!r}.")
        hmm = self._part("hmm").set_params(
            unit_col=0,
            time_col=None,
            time_step=None,
            event_col=None,
            midlife_col=None,
            state_col=None,
            sequence_start="new",
            sequence_end="auto",
            n_jobs=None,
        )
        if isinstance(hmm.topology, str) and hmm.topology == "ergodic":
            hmm.topology = "left_to_right"  # the constructor's default has no failure state
        if isinstance(hmm.emission, Categorical | Poisson | Product):
            raise ValueError(
                "hmm models the health indices, which are continuous and are not columns of X, so "
                f"its emission cannot be {type(hmm.emission).__name__}. Use Gaussian."
            )
        require_failure_state(hmm)
        return hmm

    def _refiner(self) -> Any:
        if isinstance(self.refiner, str):
            check_option(self.refiner, "refiner, unless it is a regressor or None,", ["auto"])
            return AveragedNetwork()
        if self.refiner is not None and not hasattr(self.refiner, "predict"):
            raise ValueError(f"refiner must be a scikit-learn regressor; got {self.refiner!r}.")
        return None if self.refiner is None else clone(self.refiner)

    def _n_copies(self) -> int | None:
        if not isinstance(self.n_copies, str):
            return check_integer(self.n_copies, "n_copies", 0, 1000)
        check_option(self.n_copies, "n_copies, unless it is a number,", ["auto"])
        return None

    def _read(self, X: TableLike) -> Panel:
        check_is_fitted(self)
        return self._schema.read_histories(X)

    def _answer(self, panel: Panel, **question: Floats) -> Floats:
        found = self._predictor.assess(panel, n_jobs=self.n_jobs)
        found.warn(panel)
        return panel.restore(found.read(**question))

    def _frame(self, panel: Panel, columns: dict[Any, Any]) -> pd.DataFrame:
        return panel.table.result_frame({name: panel.restore(c) for name, c in columns.items()})
