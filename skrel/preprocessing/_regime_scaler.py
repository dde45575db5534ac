"""Standardises sensors within their operating regime."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import check_integer, check_option, make_rng
from skrel._core.clustering import cluster
from skrel._core.scaling import ColumnScale
from skrel._core.typing import Bools, ColumnKey, Floats, Ints, Seed, TableLike
from skrel._panel import Panel, Schema, as_keys
from skrel.preprocessing._base import PanelTransformer
from skrel.preprocessing._regimes import find_regimes

#: Within a regime, settings must explain this share of a sensor's variance to be regressed out.
MIN_EXPLAINED = 0.03
MAX_FIT_ROWS = 100_000


class RegimeScaler(PanelTransformer):
    """Standardise each sensor within its operating regime, and drop the settings.

    Regimes are groups of settings separated by gaps that make a difference to the sensors, so
    settings that are only noise give one regime. Where settings vary continuously, their smooth
    effect on each sensor is regressed out. Means and spreads ignore wild spikes.

    Parameters
    ----------
    regime_cols : list of columns, default=None
        The numeric settings. Without them every row is in one regime.
    n_regimes : int or "auto", default="auto"
        A number asks for that many k-means clusters instead.
    unseen : {"nearest", "missing"}, default="nearest"
        Settings far outside those of training get a warning. The row is then scaled as in the
        nearest regime, or, if there are several regimes, its readings can be made missing.
    unit_col, time_col : column, default=None
        They pass through unchanged.
    keep_cols : list of columns, default=None
        Other columns to pass through.
    random_state : int, RandomState or Generator, default=0
        For k-means.

    Attributes
    ----------
    n_regimes_ : int
    centers_ : ndarray of shape (n_regimes_, n_settings)
        Mean settings, sorted by the first, then the second.
    """

    def __init__(
        self,
        regime_cols: Sequence[ColumnKey] | None = None,
        *,
        n_regimes: int | str = "auto",
        unseen: str = "nearest",
        unit_col: ColumnKey = None,
        time_col: ColumnKey = None,
        keep_cols: Sequence[ColumnKey] | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.regime_cols = regime_cols
        self.n_regimes = n_regimes
        self.unseen = unseen
        self.unit_col = unit_col
        self.time_col = time_col
        self.keep_cols = keep_cols
        self.random_state = random_state

    def predict_regime(self, X: TableLike) -> Ints:
        """The nearest regime of each row, or -1 where missing settings leave it open."""
        check_is_fitted(self)
        panel = self._schema.read(X)
        return panel.restore(self._assign(self._settings(panel)))

    def _new_schema(self, **reserved: Any) -> Schema:
        return super()._new_schema(regime_cols=self.regime_cols)

    def _settings(self, panel: Panel) -> Floats:
        positions = [panel.table.locate(key, "regime_cols") for key in as_keys(self.regime_cols)]
        return panel.table.numbers(positions)[panel.order]

    def _learn(self, panel: Panel) -> None:
        check_option(self.unseen, "unseen", ("nearest", "missing"))
        rng, settings = make_rng(self.random_state), self._settings(panel)
        rows = np.flatnonzero(~np.isnan(settings).any(axis=1))
        if not rows.size:
            raise ValueError(
                f"No row has all of regime_cols={self.regime_cols!r}; drop empty ones."
            )
        if len(rows) > MAX_FIT_ROWS:
            rows = np.sort(rng.choice(rows, MAX_FIT_ROWS, replace=False))
        known, values = settings[rows], panel.values[rows]
        overall = ColumnScale.of(known)
        if isinstance(self.n_regimes, str):
            check_option(self.n_regimes, "n_regimes, unless it is a number,", ["auto"])
            labels = find_regimes(known, ColumnScale.of(values).standardize(values))
        else:
            count = check_integer(self.n_regimes, "n_regimes", 1, 1000)
            labels = cluster(overall.standardize(known), count, rng, n_init=10)

        groups = [labels == label for label in np.unique(labels)]
        regimes = [_Regime.of(known[group], values[group], overall) for group in groups]
        self._regimes = sorted(regimes, key=lambda regime: regime.settings.centre.tolist())
        self.centers_ = np.array([regime.settings.centre for regime in self._regimes])
        self.n_regimes_ = len(regimes)
        # Distances count in within-regime spreads, so that a noisy setting has little say.
        within = np.mean([r.settings.spread * r.settings.varies for r in regimes], axis=0)
        self._ruler = np.maximum(within, 1e-3 * overall.spread)

    def _assign(self, settings: Floats) -> Ints:
        if self.n_regimes_ == 1:
            return np.zeros(len(settings), dtype=np.intp)
        offsets = (np.clip((settings - c) / self._ruler, -1e100, 1e100) for c in self.centers_)
        distances = np.array([np.nansum(offset**2, axis=1) for offset in offsets])
        nearest, second = np.partition(distances, 1, axis=0)[:2]
        undecided = np.isnan(settings).any(axis=1) & (second - nearest < 10)
        return np.where(undecided, -1, distances.argmin(axis=0))

    def _apply(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        settings = self._settings(panel)
        labels = self._assign(settings)
        scaled, unseen = np.full_like(panel.values, np.nan), np.zeros(len(labels), dtype=bool)
        for label in np.unique(labels[labels >= 0]):
            rows, regime = labels == label, self._regimes[label]
            scaled[rows] = regime.scale(settings[rows], panel.values[rows])
            unseen[rows] = regime.excludes(settings[rows])
        if unseen.any():
            blank = self.unseen == "missing" and self.n_regimes_ > 1
            first = int(unseen.argmax())
            warnings.warn(
                f"{unseen.sum()} row(s) are in an operating regime unseen in training, the first "
                f"being {panel.describe(first)} with settings {settings[first].tolist()}. Their "
                f"readings are {'treated as missing' if blank else 'scaled as in the nearest one'}"
                "; refit with data from that regime.",
                UserWarning,
                stacklevel=2,
            )
            scaled[unseen & blank] = np.nan
        return scaled


@dataclass
class _Regime:
    settings: ColumnScale
    #: The settings that count as seen.
    low: Floats
    high: Floats
    #: Polynomial coefficients by sensor, or None if the settings explain nothing more.
    effects: Floats | None
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, settings: Floats, values: Floats, overall: ColumnScale) -> "_Regime":
        own, sensors = ColumnScale.of(settings), ColumnScale.of(values)
        margin = np.ptp(settings, axis=0) / 2 + 0.02 * overall.spread
        effects = _regress(_polynomial(own, settings), sensors.clip(values) - sensors.centre)
        if effects is not None:
            sensors = ColumnScale.of(values - _polynomial(own, settings) @ effects)
        low, high = settings.min(axis=0) - margin, settings.max(axis=0) + margin
        return cls(own, low, high, effects, sensors.centre, sensors.spread)

    def scale(self, settings: Floats, values: Floats) -> Floats:
        if self.effects is not None:
            values = values - _polynomial(self.settings, settings) @ self.effects
            values[np.ix_(np.isnan(settings).any(axis=1), self.effects.any(axis=0))] = np.nan
        with np.errstate(over="ignore"):
            return np.clip((values - self.centre) / self.spread, -1e300, 1e300)

    def excludes(self, settings: Floats) -> Bools:
        return ((settings < self.low) | (settings > self.high)).any(axis=1)


def _polynomial(scale: ColumnScale, settings: Floats) -> Floats:
    scores = scale.standardize(settings)[:, scale.varies]
    n = scores.shape[1]
    mixed = 3 if n <= 4 else 2 if n <= 10 else 1
    terms = [t for d in range(mixed + 1) for t in combinations_with_replacement(range(n), d)]
    terms += [(setting,) * power for setting in range(n) for power in range(mixed + 1, 6)]
    return np.column_stack([scores[:, list(term)].prod(axis=1) for term in terms])


def _regress(design: Floats, values: Floats) -> Floats | None:
    """Least squares by sensor, kept where it explains more than chance would."""
    n_terms, gram = design.shape[1], design.T @ design
    effects = np.zeros((n_terms, values.shape[1]))
    for sensor, column in enumerate(values.T):
        missing = np.isnan(column)
        n_seen, column = len(column) - missing.sum(), np.where(missing, 0, column)
        if n_terms == 1 or n_seen < 5 * n_terms or not column.any():
            continue
        moments, own_gram = column @ design, gram - design[missing].T @ design[missing]
        fitted = np.linalg.lstsq(own_gram, moments, rcond=1e-11)[0]
        if fitted @ moments / (column @ column) > MIN_EXPLAINED + 3 * n_terms / n_seen:
            effects[:, sensor] = fitted
    return effects if effects.any() else None
