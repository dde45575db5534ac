"""What the transformers share: reading the table, and putting the ids back."""

from collections.abc import Hashable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core.persistence import Versioned
from skrel._core.typing import Array, ColumnKey, Floats, TableLike
from skrel._panel import LazyTransformMixin, Panel, Schema, StepStream, as_keys


class PanelTransformer(LazyTransformMixin, TransformerMixin, Versioned, BaseEstimator):
    """Replaces the sensors of a table and passes its ids and ``keep_cols`` through."""

    unit_col: ColumnKey
    time_col: ColumnKey
    keep_cols: Sequence[ColumnKey] | None
    _schema: Schema
    _kept: dict[int, ColumnKey]

    def fit(self, X: TableLike, y: Any = None) -> Self:
        """Learn from the histories of a fleet.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time. NaN is a missing reading.
        y : object, default=None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        schema = self._new_schema()
        panel = schema.learn(X)
        keys = [self.unit_col, self.time_col, *as_keys(self.keep_cols)]
        positions = [(panel.table.find(key), key) for key in keys]
        kept = {p: key for p, key in positions if p is not None and p < panel.table.n_columns}
        fitted = copy(self)  # so that an error leaves this one as it was
        fitted._learn(panel, schema.features or [])
        taken = {panel.table.name(position) for position in kept}
        if clashes := taken.intersection(fitted._new_names(schema.feature_names)):
            raise ValueError(
                f"{type(self).__name__} makes a column named {clashes.pop()!r}, which is also the "
                "name of one that it passes through. Rename that one."
            )
        self.__dict__.update(vars(fitted), _kept=kept)
        schema.publish(self)
        return self

    def transform(self, X: TableLike) -> TableLike:
        """Transform each row, using only its unit's rows up to it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            Each unit's whole history so far. A Dask DataFrame gives a lazy result.

        Returns
        -------
        table of shape (n_rows, n_columns_out)
            Of the same kind as ``X``, with its ids, its index and its row order.
        """
        check_is_fitted(self)
        panel = self._schema.read(X)
        memory = np.tile(self._blank_memory(), (len(panel.units), 1))
        if memory.size:
            self._schema.warn_of_cut_histories(panel)
        return self._transform_panel(panel, memory, None)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns of :meth:`transform`.

        Parameters
        ----------
        input_features : array of str of shape (n_columns,), default=None
            Names for the columns of a training table that had none.

        Returns
        -------
        ndarray of shape (n_columns_out,)
            The names. A column that keeps a label that is not text is listed under it.
        """
        check_is_fitted(self)
        names = self._output_names(input_features)
        layout = self._layout(len(names) - len(self._kept))
        return np.fromiter((names[i] for i in layout), object, len(names))

    def __skrel_step__(self) -> StepStream:
        return StepStream(self._blank_memory(), self._transform_panel)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _new_schema(self, **reserved: Any) -> Schema:
        reserved["keep_cols"] = self.keep_cols
        return Schema(type(self).__name__, self.unit_col, self.time_col, reserved)

    def _learn(self, panel: Panel, features: list[int]) -> None:
        """``features`` are the sensors' positions in the table."""
        raise NotImplementedError

    def _apply(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        """New columns for the sorted rows. Units carry on from ``memory``, which is updated."""
        raise NotImplementedError

    def _blank_memory(self) -> Floats:
        """What is remembered of a unit before its first row."""
        return np.empty(0)

    def _new_names(self, sensors: list[str]) -> list[str]:
        return sensors

    def _output_names(self, input_features: ArrayLike | None = None) -> list[Hashable]:
        """Of the kept columns and then the new ones. Labels that are not text stay as they are."""
        schema = self._schema
        names, features = schema.input_names(input_features), schema.features or []
        sensors = [names[i] for i in features]
        new, labels = self._new_names(sensors), schema.labels
        if labels is not None and input_features is None:
            if new == sensors:
                return [labels[i] for i in [*self._kept, *features]]
            # Beside new names, positions would only make a mixture that scikit-learn refuses.
            if labels != list(range(len(labels))):
                return [*(labels[i] for i in self._kept), *new]
        return [*(names[i] for i in self._kept), *new]

    def _layout(self, n_new: int) -> list[int]:
        """New columns take the sensors' places, so that positions such as unit_col=0 still hold."""
        features = self._schema.features or []
        order = np.argsort([*self._kept, *features]).tolist()
        return [*order, *range(len(order), len(self._kept) + n_new)]

    def _transform_panel(self, panel: Panel, memory: Floats, previous: Floats | None) -> TableLike:
        table, values = panel.table, panel.restore(self._apply(panel, memory, previous))
        # A kept column, such as the failure flag, may be absent when predicting.
        positions = map(table.find, self._kept.values())
        kept = [np.full(len(values), np.nan) if at is None else at for at in positions]
        columns = list(zip(self._output_names(), [*kept, *values.T], strict=True))
        return table.with_columns([columns[i] for i in self._layout(values.shape[1])])
