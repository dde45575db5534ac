"""Standardises sensors within their operating regime."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import check_integer, check_option, make_rng
from skrel._core.clustering import cluster
from skrel._core.scaling import ColumnScale
from skrel._core.typing import Bools, ColumnKey, Floats, Ints, Seed, TableLike
from skrel._core.warning import warn
from skrel._panel import Feature, Panel, Schema, as_keys
from skrel.preprocessing._base import PanelTransformer
from skrel.preprocessing._regime_effects import Regime
from skrel.preprocessing._regimes import MAX_REGIMES, find_regimes

MAX_FIT_ROWS = 100_000


class RegimeScaler(PanelTransformer):
    """Standardise each sensor within its operating regime, and drop the settings.

    Regimes are groups of settings separated by gaps that make a difference to the sensors, so
    settings that are only noise give one regime. Where settings vary continuously, their smooth
    effect on each sensor is regressed out. Means and spreads ignore wild spikes.

    Parameters
    ----------
    regime_cols : list of columns, default=None
        The settings, as numbers or text. Without them every row is in one regime.
    n_regimes : int or "auto", default="auto"
        A number asks for that many k-means clusters instead.
    unseen : {"nearest", "missing"}, default="nearest"
        Settings far outside those of training get a warning. The row is then scaled as in the
        nearest regime, or, if there are several regimes, its readings can be made missing. Settings
        between regimes that are levels of one smooth load are interpolated instead.
    unit_col, time_col : column, default=None
        They pass through unchanged.
    keep_cols : list of columns, default=None
        Other columns to pass through.
    random_state : int, RandomState or Generator, default=0
        For k-means.

    Attributes
    ----------
    n_regimes_ : int
        The number of regimes.
    centers_ : ndarray of shape (n_regimes_, n_settings)
        Mean settings, sorted by the first, then the second. A text setting has a column for each
        of its labels, in sorted order.

    See Also
    --------
    skrel.RULRegressor : Applies it by itself, given ``regime_cols``.

    References
    ----------
    Saxena, A., Goebel, K., Simon, D. and Eklund, N. (2008). Damage propagation modeling for
    aircraft engine run-to-failure simulation. International Conference on Prognostics and Health
    Management. It describes operating conditions that mask wear.

    Examples
    --------
    >>> import numpy as np
    >>> from skrel.preprocessing import RegimeScaler
    >>> load = np.tile([1.0, 2.0], 50)
    >>> heat = 100 * load + np.random.default_rng(0).normal(size=100)
    >>> RegimeScaler(regime_cols=[0]).fit(np.column_stack([load, heat])).n_regimes_
    2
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
        """Find the nearest regime of each row.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            With the columns of training.

        Returns
        -------
        ndarray of shape (n_rows,)
            A row of ``centers_``, or -1 where missing settings leave it open.
        """
        check_is_fitted(self)
        panel = self._schema.read(X)
        return panel.restore(self._assign(self._settings(panel)))

    def __skrel_scale__(self, panel: Panel) -> Floats:
        """The scaled sensors of a panel that another estimator has read."""
        scaled, unseen = self._scaled(panel, self._settings(panel))
        self._warn_of_unseen(panel, unseen)
        return scaled

    def _new_schema(self, **reserved: Any) -> Schema:
        return super()._new_schema(regime_cols=self.regime_cols)

    def _positions(self, panel: Panel) -> list[int]:
        return [panel.table.locate(key, "regime_cols") for key in as_keys(self.regime_cols)]

    def _settings(self, panel: Panel) -> Floats:
        """A text setting becomes a column for each label; a new label is -1 in all of them."""
        positions = self._positions(panel)
        if not any(self._labels):
            return panel.table.numbers(positions)[panel.order]
        blocks = []
        for position, labels in zip(positions, self._labels, strict=True):
            if not labels:
                blocks.append(panel.table.numbers([position]))
                continue
            codes = Feature(position, position, labels=labels).encode(panel.table, position)
            patterns = np.vstack(
                [np.eye(len(labels)), np.outer([-1, np.nan], np.ones(len(labels)))]
            )
            blocks.append(patterns[np.nan_to_num(codes, nan=-1).astype(np.intp)])
        return np.hstack(blocks)[panel.order]

    def _learn(self, panel: Panel, features: list[int]) -> None:
        check_option(self.unseen, "unseen", ("nearest", "missing"))
        self._labels = [_text_labels(panel, position) for position in self._positions(panel)]
        rng, settings = make_rng(self.random_state), self._settings(panel)
        rows = np.flatnonzero(~np.isnan(settings).any(axis=1))
        if not rows.size:
            raise ValueError(
                f"No row has all of regime_cols={self.regime_cols!r}; drop empty ones."
            )
        if len(rows) > MAX_FIT_ROWS:
            rows = np.sort(rng.choice(rows, MAX_FIT_ROWS, replace=False))
        known, values = settings[rows], panel.values[rows]
        overall, units = ColumnScale.of(known), np.searchsorted(panel.offsets, rows, side="right")
        if isinstance(self.n_regimes, str):
            check_option(self.n_regimes, "n_regimes, unless it is a number,", ["auto"])
            labels = find_regimes(known, ColumnScale.of(values).standardize(values), units)
        else:
            count = check_integer(self.n_regimes, "n_regimes", 1, 1000)
            labels = cluster(overall.standardize(known), count, rng, n_init=10)

        groups = [labels == label for label in np.unique(labels)]
        regimes = [Regime.of(known[rows], values[rows], units[rows], overall) for rows in groups]
        self._regimes = sorted(regimes, key=lambda regime: regime.settings.centre.tolist())
        self.centers_ = np.array([regime.settings.centre for regime in self._regimes])
        self.n_regimes_ = len(regimes)
        # Distances count in within-regime spreads, so that a noisy setting has little say.
        within = np.mean([r.settings.spread * r.settings.varies for r in regimes], axis=0)
        self._ruler = np.maximum(within, 1e-3 * overall.spread)
        self._between = None
        if self.n_regimes_ > 1 and not any(self._labels):
            self._between = Regime.between(regimes, groups, known, values, overall)

    def _assign(self, settings: Floats) -> Ints:
        if self.n_regimes_ == 1:
            return np.zeros(len(settings), dtype=np.intp)
        offsets = (np.clip((settings - c) / self._ruler, -1e100, 1e100) for c in self.centers_)
        distances = np.array([np.nansum(offset**2, axis=1) for offset in offsets])
        nearest, second = np.partition(distances, 1, axis=0)[:2]
        undecided = np.isnan(settings).any(axis=1) & (second - nearest < 10)
        return np.where(undecided, -1, distances.argmin(axis=0))

    def _apply(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        return self.__skrel_scale__(panel)

    def _scaled(self, panel: Panel, settings: Floats) -> tuple[Floats, Bools]:
        if self.n_regimes_ == 1:
            return self._regimes[0].scale(settings, panel.values), self._regimes[0].excludes(
                settings
            )
        labels = self._assign(settings)
        scaled, unseen = np.full_like(panel.values, np.nan), np.zeros(len(labels), dtype=bool)
        for label in np.unique(labels[labels >= 0]):
            rows, regime = labels == label, self._regimes[label]
            scaled[rows] = regime.scale(settings[rows], panel.values[rows])
            unseen[rows] = regime.excludes(settings[rows])
        if unseen.any() and self._between is not None:
            rows = unseen & ~self._between.excludes(settings)
            scaled[rows], unseen[rows] = (
                self._between.scale(settings[rows], panel.values[rows]),
                False,
            )
        scaled[unseen & (self.unseen == "missing")] = np.nan
        return scaled, unseen

    def _warn_of_unseen(self, panel: Panel, unseen: Bools) -> None:
        if unseen.any():
            lost = self.unseen == "missing" and self.n_regimes_ > 1
            first = int(unseen.argmax())
            cells = [panel.table.cell(int(panel.order[first]), p) for p in self._positions(panel)]
            warn(
                f"{unseen.sum()} row(s) are in an operating regime unseen in training, the first "
                f"being {panel.describe(first)} with settings {cells}. Their "
                f"readings are {'treated as missing' if lost else 'scaled as in the nearest one'}"
                "; refit with data from that regime.",
            )


def _text_labels(panel: Panel, position: int) -> list[Hashable]:
    if not panel.table.holds_text(position):
        return []
    labels = panel.table.categories(position)[1]
    if len(labels) > MAX_REGIMES:
        raise ValueError(
            f"Setting {panel.table.name(position)!r} has {len(labels)} labels, and the limit is "
            f"{MAX_REGIMES}. Group them, or convert the column to numbers."
        )
    return list(labels)
