"""RULRegressor."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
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
    check_vector,
    interval_levels,
    make_rng,
)
from skrel._core.nested import NestedDefaultsMixin
from skrel._core.parallel import threads
from skrel._core.persistence import Versioned
from skrel._core.scaling import has_readings
from skrel._core.typing import ColumnKey, Floats, Seed, TableLike
from skrel._panel import Panel, Schema, check_cap, over_partitions, scored_rows
from skrel.emissions import Categorical, Gaussian, Poisson, Product
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.preprocessing import RegimeScaler
from skrel.rul._calibration import Calibration
from skrel.rul._health import HealthIndices
from skrel.rul._labels import Lives
from skrel.rul._network import AveragedNetwork
from skrel.rul._stream import LifeStream, carried_forward, midlife_units, scaled_grid
from skrel.rul._training import Trainer

#: With fewer units of known life, none can be spared for calibration.
MIN_UNITS = 8
_NO_LEVELS = np.empty(0)


class RULRegressor(NestedDefaultsMixin, RegressorMixin, Versioned, BaseEstimator):
    """Remaining useful life from sensor histories, with calibrated intervals.

    Sensors are standardised within operating regimes and reduced to a few health indices. A
    hidden model of stages and causal history features describe each row, a regressor trained on
    real and simulated units estimates life from that, and the estimate's errors on held-out
    units give the distribution around it. Every prediction uses only the unit's rows so far.

    Parameters
    ----------
    max_rul : float, default=None
        Caps the labels and every output.
    regime_cols : list of columns, default=None
        The operating settings, as numbers or text. They set the regime, and may foretell life.
    hmm : HybridSemiMarkovHMM, default=None
        The hidden model. By default it has 12 states in each of 6 left-to-right Markov branches
        (``hmm__sojourn`` needs ``hmm__semi=True``), or of 12 semi-Markov ones if ``refiner`` is
        None. There is at most one branch for every 5 units. Its column parameters are ignored.
    refiner : "auto", regressor or None, default="auto"
        ``"auto"`` is :class:`~skrel.rul.AveragedNetwork`. One clone is fitted per fold, on
        standardised features. None uses the hidden model alone.
    n_copies : int or "auto", default="auto"
        Simulated copies of each training unit. ``"auto"`` makes about 1,200 in all.
    midlife_col : column, default=None
        True for a unit first seen in mid-life. Its age is unknown, and its baseline is the
        fleet's level when new. Training need not have such units, only the column.
    unit_col, time_col : column, default=None
        Whose row it is, and when.
    time_step : number, Timedelta or frequency, default=None
        The step of the time grid; learned by default.
    n_jobs : int, default=None
        Threads. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    method_ : {"refined", "hidden model", "few units"}
        With fewer than 8 units of known life the hidden model is used alone, and its intervals
        come from simulation instead of held-out units.
    regime_scaler_ : RegimeScaler
    baseline_remover_, history_features_, hmm_
        The fitted parts. They work on the health indices, in steps.
    refiners_ : list of regressors
    n_health_indices_ : int
    max_rul_ : float
        The cap in force: ``max_rul``, the level at which ``y`` was flat, or infinity.
    time_step_ : number, Timedelta or DateOffset

    Examples
    --------
    >>> from skrel import RULRegressor
    >>> from skrel.datasets import make_degradation
    >>> fleet = make_degradation(20, mean_life=50, random_state=0)
    >>> model = RULRegressor(unit_col="unit", time_col="cycle", random_state=0)
    >>> model.fit(fleet.X_train, fleet.y_train).predict_interval(fleet.X_test).shape[1]
    2
    """

    def __init__(
        self,
        *,
        max_rul: float | None = None,
        regime_cols: Sequence[ColumnKey] | None = None,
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

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time. NaN is a missing reading.
        y : array of shape (n_rows,), default=None
            Remaining life at each row, in the unit of a numeric time, else in steps. NaN marks a
            unit that is still running. None means that every unit failed at its last row.
        """
        cap, refiner, hmm = check_cap(self.max_rul), self._refiner(), self._hidden_model()
        n_copies, rng = self._n_copies(), make_rng(self.random_state)
        ids: dict[str, Any] = {"unit_col": self.unit_col, "time_col": self.time_col}
        reserved = {"regime_cols": self.regime_cols, "midlife_col": self.midlife_col}
        schema = Schema(type(self).__name__, reserved=reserved, time_step=self.time_step, **ids)
        panel = schema.learn(X)
        with threads(self.n_jobs) as run:
            kept = None if self.midlife_col is None else [self.midlife_col]
            scaler = RegimeScaler(self.regime_cols, unseen="missing", keep_cols=kept, **ids).fit(X)
            grid = scaled_grid(scaler, panel)
            lives = Lives.of(panel, grid, y, cap, midlife_units(panel, self.midlife_col))
            n_settings = scaler.centers_.shape[1]
            sensors = grid.values[:, : grid.values.shape[1] - n_settings]
            if not has_readings(sensors)[np.repeat(lives.known, grid.lengths)].any():
                raise ValueError("Every reading of the units with a known life is missing.")
            indices = HealthIndices.of(grid, lives, n_settings)
            memory = np.tile(indices.cleaner.blank, (len(grid.units), 1))
            values = indices.advance(grid.values, grid.offsets, lives.midlife, memory)
            health = replace(grid, values=values)

            few_units = bool(lives.known.sum() < MIN_UNITS)
            if few_units:
                self._warn_of_few_units(int(lives.known.sum()))
            trainer = Trainer(
                health,
                indices.faint,
                lives,
                hmm,
                n_copies,
                few_units=few_units,
                takes_midlife=self.midlife_col is not None,
                rng=rng,
            )
            stages = (
                trainer.fit_without_holding_out()
                if few_units
                else trainer.fit(refiner, run, self.verbose)
            )

        schema.publish(self)
        step = panel.clock.life_per_step
        self.max_rul_ = cap if lives.cap == cap / step else lives.cap * step
        self.regime_scaler_, self._indices, self._stages = scaler, indices, stages
        self.method_ = (
            "few units" if few_units else "hidden model" if refiner is None else "refined"
        )
        self.baseline_remover_ = stages.summaries.remover
        self.history_features_ = stages.summaries.history
        self.hmm_, self.n_health_indices_ = stages.hmm, indices.weights.shape[1]
        self.refiners_ = stages.refinement.regressors if stages.refinement else []
        return self

    @over_partitions
    def predict(self, X: TableLike) -> Floats:
        """Mean remaining life at each row, of shape (n_rows,)."""
        return self._life(self._read(X), Calibration.mean)

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        """Quantiles of remaining life, of shape (n_rows, len(quantiles))."""
        levels, panel = check_quantiles(quantiles), self._read(X)
        check_result_size(len(panel.order), len(levels), "quantiles")
        return self._life(panel, partial(Calibration.quantiles, levels=levels))

    @over_partitions
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        """A central interval for remaining life, of shape (n_rows, 2)."""
        return self.predict_quantiles(X, interval_levels(coverage))

    @over_partitions
    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats:
        """P(remaining life > t) for each of ``times``, of shape (n_rows, len(times)).

        Like every output it is of the capped life, so it is 0 from ``max_rul`` on.
        """
        horizons, panel = check_vector(times, "times"), self._read(X)
        check_result_size(len(panel.order), len(horizons), "times")
        return self._ask(
            panel, partial(Calibration.survival, times=horizons / panel.clock.life_per_step)
        )

    @over_partitions
    def explain(self, X: TableLike) -> TableLike:
        """What the hidden model makes of each row, given the unit's rows so far.

        Returns
        -------
        DataFrame
            With the index and row order of ``X``. ``state`` is the most probable state of
            ``hmm_``; ``fault_mode`` and ``branch`` are the most probable ones, and
            ``fault_mode_proba`` says how sure the mode is, which is low until wear shows.
            ``stage`` counts up from 0 toward failure, and ``wear`` is its mean on a scale from 0
            to 1. ``health_0``, ``health_1``, ... are the health indices. On a row without
            usable readings they stay as they were, or at 0, the level of a new unit.
        """
        panel = self._read(X)
        found = self.__skrel_stream__().assess(panel, with_states=True)
        columns = {"state": found.proba.argmax(axis=1)}
        places = self.hmm_._topology.places()
        for name in ("fault_mode", "branch", "stage"):
            proba = found.proba @ (places[name][:, None] == np.arange(places[name].max() + 1))
            columns[name] = proba.argmax(axis=1)
            if name == "fault_mode":
                columns["fault_mode_proba"] = proba.max(axis=1)
        columns["wear"] = found.proba @ places["stage"] / places["stage"].max()
        health = carried_forward(found.health, panel.offsets)
        columns |= {f"health_{i}": index for i, index in enumerate(health.T)}
        return panel.table.result_frame({name: panel.restore(c) for name, c in columns.items()})

    def score(
        self, X: TableLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """R² of :meth:`predict`, with ``y`` treated as in ``fit``: derived, NaN skipped, capped."""
        rows, life = scored_rows(self, X, y)
        weights = check_sample_weight(sample_weight, len(rows))
        weights = None if weights is None else weights[rows]
        return float(r2_score(life, self.predict(X)[rows], sample_weight=weights))

    @property
    def time_step_(self) -> Any:
        return self._schema.step

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = False
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # on independent rows, which are not histories
        return tags

    def _default_parts(self) -> dict[str, BaseEstimator]:
        # Beside a refiner, Markov stages predict as well, and a monitor's memory is far smaller.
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
        hmm._build_topology().require_failure()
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

    def _warn_of_few_units(self, n_known: int) -> None:
        hint = " If X holds several units, set unit_col." if self.unit_col is None else ""
        warnings.warn(
            f"Only {n_known} unit(s) have a known life and the full method needs {MIN_UNITS}, so "
            "it falls back to the hidden model alone, with intervals from simulation rather than "
            f"from held-out units.{hint}",
            UserWarning,
            stacklevel=3,
        )

    def _read(self, X: TableLike) -> Panel:
        check_is_fitted(self)
        return self._schema.read(X)

    def __skrel_stream__(self, levels: Floats = _NO_LEVELS) -> LifeStream:
        parts = self.regime_scaler_, self._indices, self._stages
        return LifeStream(*parts, self._schema.reserved["midlife_col"], levels, self.n_jobs)

    def _ask(self, panel: Panel, ask: Callable[[Calibration, Floats], Floats]) -> Floats:
        return panel.restore(self.__skrel_stream__().assess(panel).read(self._stages, ask))

    def _life(self, panel: Panel, ask: Callable[[Calibration, Floats], Floats]) -> Floats:
        life = self._ask(panel, ask) * panel.clock.life_per_step
        return np.minimum(life, self.max_rul_)  # exactly, despite rounding
