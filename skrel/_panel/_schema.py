"""What an estimator remembers of its training table, in order to read later tables alike."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from skrel._core.persistence import saved_as
from skrel._core.typing import Array, ColumnKey, Floats, Ints, TableLike
from skrel._core.warning import warn
from skrel._panel import _advice as advice
from skrel._panel._clock import Clock, Times
from skrel._panel._features import Feature, Features
from skrel._panel._frames import Table, as_keys, make_table
from skrel._panel._panel import Panel
from skrel._panel._spans import read_spans
from skrel._panel._step import learn_clock
from skrel._panel._suspects import (
    TrainingEnd,
    warn_of_dates_as_numbers,
    warn_of_row_counters,
    warn_of_weekend_work,
)
from skrel._panel._times import check_finite, check_resolution, refuse_repeats, sorting_order

#: The reserved parameters that take columns of text.
_LABEL_ROLES = {
    "static_cols": "name it in static_cols if it is fixed for a unit, like a make or a site",
    "regime_cols": "name it in regime_cols if it is an operating mode",
    "keep_cols": "name it in keep_cols to pass it through",
}


@saved_as("panel.schema")
@dataclass
class Schema:
    """The roles of a table's columns and its time step. Only ``learn`` changes it.

    ``reserved`` maps parameter names such as "event_col" to columns that are not features. The
    estimator reads those itself, from ``panel.table``, and they may be absent later.
    """

    owner: str
    unit_col: ColumnKey = None
    time_col: ColumnKey = None
    reserved: Mapping[str, Any] = field(default_factory=dict)
    time_step: Any = None
    min_features: int = 1
    #: Whether a unit may have several rows at one time.
    allow_repeats: bool = False
    #: Whether only the ids matter, so that other columns may hold anything.
    ids_only: bool = False

    n_columns: int | None = None
    names: list[str] | None = None
    #: Positions of the features in the training table.
    features: list[int] | None = None
    #: How the features are read, if a part of the estimator has a say in that.
    coding: Features | None = None
    clock: Clock | None = None
    #: The training times' zone. Its wall clock counts the days and months of later tables too.
    zone: str | None = None
    #: A training frame's column labels, if ``names`` is None because some are not text.
    labels: list[Hashable] | None = None
    training_end: TrainingEnd | None = None
    #: Format 1 read a polars column of dates as timestamps, and its monitors know units by those.
    date_ids_as_timestamps: bool = False

    def learn(self, X: TableLike, bind: Callable[[Features], None] | None = None) -> Panel:
        """Reads the training table, after ``bind`` has said which features hold labels."""
        table = Table(X)
        if table.looks_shifted:
            warn(
                "X has an unnamed index and an empty last column. If the file's rows end in a "
                "separator, pandas has put every column under the wrong name: read it with "
                "index_col=False."
            )
        roles = self._roles(table, require_reserved=True)
        features = [i for i in range(table.n_columns) if i not in roles and not self.ids_only]
        if len(features) < self.min_features and not self.ids_only:
            raise ValueError(
                f"X has {len(features)} feature(s) (shape={(table.n_rows, len(features))}) while "
                f"a minimum of {self.min_features} is required. Id and time columns do not count."
            )
        if bind is not None:
            self.coding = Features([Feature(table.name(i), i) for i in features])
            bind(self.coding)
            for feature in self.coding.all:
                feature.learn(table)
        panel = self._arrange(table, features)
        self.n_columns, self.names, self.features = table.n_columns, table.names, features
        self.clock, self.zone = panel.clock, table.zone
        self.labels = table.labels if table.is_frame and self.names is None else None
        has_ids = self.unit_col is not None and self.time_col is not None
        self.training_end = TrainingEnd.of(panel) if has_ids else None
        warn_of_row_counters(panel)
        warn_of_dates_as_numbers(panel)
        return panel

    def read(self, X: TableLike) -> Panel:
        """Reads a later table, whose named columns may come in any order."""
        table = Table(X)
        return self._arrange(table, self.match_features(table))

    def read_histories(self, X: TableLike) -> Panel:
        """``read``, for a method that counts life from each unit's first row."""
        panel = self.read(X)
        self.warn_of_cut_histories(panel)
        warn_of_weekend_work(panel)
        return panel

    def warn_of_cut_histories(self, panel: Panel) -> None:
        """Units that the caller has marked as first seen in mid-life are excused."""
        if self.training_end is not None:
            key, midlife = self.reserved.get("midlife_col"), np.zeros(len(panel.units), dtype=bool)
            if panel.table.find(key) is not None:
                midlife = panel.first_flags(key, "midlife_col")
            self.training_end.warn_of_cut_histories(panel, midlife, self.owner)

    def publish(self, estimator: Any) -> None:
        """Sets the fitted attributes that describe the input."""
        estimator._schema = self
        estimator.n_features_in_ = self.n_columns
        vars(estimator).pop("feature_names_in_", None)
        if self.names is not None:
            estimator.feature_names_in_ = np.array(self.names, dtype=object)

    @property
    def step(self) -> Any:
        return self.clock.step if self.clock else self.time_step or 1

    def horizons(self, times: Any, name: str = "times") -> Floats:
        """One or several horizons or ages as a 1-D array in the unit of life. Signs are unchecked.

        Numbers are in that unit already. A dated model also takes lengths of time.
        """
        return read_spans(times, name, self.life_clock)

    @property
    def life_clock(self) -> Clock:
        """The clock that counts life, also in a model that has seen no table."""
        if self.clock is not None or self.time_step is None:
            return self.clock or Clock()
        is_number = isinstance(self.time_step, int | float | np.floating | np.integer)
        dated = not is_number or isinstance(self.time_step, np.timedelta64)
        return Clock.from_step("datetime" if dated else "number", self.time_step)

    @property
    def feature_names(self) -> list[str]:
        return [self.names[i] if self.names else f"x{i}" for i in self.features or []]

    def input_names(self, input_features: Any = None) -> list[str]:
        """Names for all training columns, checking those given to ``get_feature_names_out``."""
        if input_features is None:
            return self.names or [f"x{i}" for i in range(self.n_columns or 0)]
        given = [str(name) for name in input_features]
        if self.names is not None and given != self.names:
            raise ValueError("input_features is not equal to feature_names_in_")
        if self.n_columns not in (None, len(given)):
            raise ValueError(
                f"input_features should have length equal to number of features "
                f"({self.n_columns}), got {len(given)}"
            )
        return given

    def match_features(self, table: Table) -> list[int]:
        """The positions of the training features in another table."""
        trained: list[Any] | None = self.labels if self.names is None else self.names
        if table.is_frame and trained == table.labels and self.features is not None:
            return self.features
        roles = self._roles(table, require_reserved=False)
        found = [i for i in range(table.n_columns) if i not in roles]
        if trained is not None and table.is_frame:
            position = {table.labels[i]: i for i in found}
            wanted = [trained[i] for i in self.features or []]
            if set(position) == set(wanted):
                return [position[label] for label in wanted]
            # As in scikit-learn, labels without any text among them may be mere positions.
            if all(any(isinstance(k, str) for k in keys) for keys in (trained, table.labels)):
                raise ValueError(_name_mismatch(wanted, list(position)))
        if self.features is not None and len(found) != len(self.features):
            expected = table.n_columns - len(found) + len(self.features)
            raise ValueError(
                f"X has {table.n_columns} features, but {self.owner} is expecting {expected} "
                "features as input."
            )
        if self.names:
            warn(
                f"X does not have valid feature names, but {self.owner} was fitted with feature "
                "names; its columns are taken in the training order."
            )
        return found

    def decode(self, values: Floats) -> list[Array]:
        """The columns of ``values``, with labels in place of their codes."""
        return self.coding.decode(values) if self.coding else list(values.T)

    def rewrite(self, table: Table, values: Floats) -> TableLike:
        """``table`` with ``values``, in its row order, in place of its features."""
        new = dict(zip(self.match_features(table), self.decode(values), strict=True))
        return table.with_columns([(table.name(i), new.get(i, i)) for i in range(table.n_columns)])

    def write(self, values: Floats, offsets: Ints, **reserved: Array) -> TableLike:
        """A table of simulated units, numbered from 0, that ``read`` accepts.

        ``reserved`` gives the cells of reserved columns, by the name of their parameter.
        """
        lengths = np.diff(offsets)
        if self.unit_col is None and len(lengths) > 1:
            raise ValueError("Several units need an id column: set unit_col, or ask for one unit.")
        ticks = np.arange(len(values)) - np.repeat(offsets[:-1], lengths)
        ids: dict[Hashable, Any] = {}
        if self.unit_col is not None:
            ids[self.unit_col] = np.repeat(np.arange(len(lengths)), lengths)
        if self.time_col is not None:
            ids[self.time_col] = (self.clock or Clock()).times_at(ticks)
        ids |= {self.reserved[name]: cells for name, cells in reserved.items()}
        ids.pop(None, None)

        n_columns = self.n_columns or values.shape[1] + len(ids)
        named = self.names is not None or any(isinstance(key, str) for key in ids)
        labels: list[Any] = self.names or [f"x{i}" if named else i for i in range(n_columns)]
        by_label = {labels[k] if isinstance(k, int) else k: cells for k, cells in ids.items()}
        if self.n_columns is None:
            features = [label for label in labels if label not in by_label][: values.shape[1]]
        else:
            features = [labels[i] for i in self.features or []]
        by_label |= dict(zip(features, self.decode(values), strict=True))
        if not named:
            return make_table({i: by_label.get(i, 0.0) for i in labels}, None)
        index = [key for key in by_label if key not in labels]
        return make_table({k: by_label[k] for k in [*index, *labels] if k in by_label}, index)

    def _roles(self, table: Table, *, require_reserved: bool) -> dict[int, str]:
        """The parameter that claims each position."""
        claims = [("unit_col", self.unit_col), ("time_col", self.time_col)]
        for parameter, value in self.reserved.items():
            keys = as_keys(value) if parameter.endswith("_cols") else [value]
            claims += [
                (parameter, k) for k in keys if require_reserved or table.find(k) is not None
            ]
        roles: dict[int, str] = {}
        for parameter, key in claims:
            if key is None:
                continue
            position = table.locate(key, parameter)
            if position in roles:
                raise ValueError(
                    f"{roles[position]} and {parameter} both name column "
                    f"{table.name(position)!r}; each needs a column of its own."
                )
            roles[position] = parameter
        return roles

    def _arrange(self, table: Table, features: list[int]) -> Panel:
        codes, units = table.units(self.unit_col)
        was_timestamp = self.date_ids_as_timestamps and type(units[0]) is date
        if was_timestamp and table.holds_dates(table.locate(self.unit_col, "unit_col")):
            units = np.array([pd.Timestamp(unit) for unit in units])
        offsets = np.zeros(len(units) + 1, dtype=np.intp)
        offsets[1:] = np.bincount(codes).cumsum()
        position = None if self.time_col is None else table.locate(self.time_col, "time_col")
        if position is None:
            order = np.argsort(codes, kind="stable")
            times = Times.of(np.arange(table.n_rows) - offsets[codes[order]], "number")
        else:
            table.zone = self.zone
            times = table.times(position)
            table.zone = times.zone
            check_finite(times, table.name(position), codes, units)
            order = sorting_order(codes, times.stamps[:, 0])
            times.stamps = times.stamps.take(order, axis=0)
        # The times come first: repeated ones can explain why a column holds text.
        panel = Panel(
            table, np.empty(0), offsets, units, order, times.stamps, Clock(), position, features
        )
        if position is not None:
            panel.clock = self._clock_for(panel, times.kind)
        table.label_roles = self._label_roles
        panel.values = self.coding.read(table, features) if self.coding else table.numbers(features)
        if len(order) > 1 and (order[1:] < order[:-1]).any():
            panel.values = panel.values.take(order, axis=0)
        return panel

    @property
    def _label_roles(self) -> str:
        """Where this estimator takes a column of text."""
        uses = [use for parameter, use in _LABEL_ROLES.items() if parameter in self.reserved]
        if self.coding is not None:
            uses.append("give it a Categorical emission if it is a reading")
        return f"To keep it, {', or '.join(uses)}." if uses else ""

    def _clock_for(self, panel: Panel, kind: str) -> Clock:
        if len(panel.order) > len(panel.units):
            if kind == "number":
                check_resolution(panel)
            if not self.allow_repeats:
                refuse_repeats(panel, kind)
        if self.clock is not None:
            if kind != self.clock.kind:
                raise ValueError(
                    f"Time column {self.time_col!r} holds values of type {kind}, but {self.owner} "
                    f"was fitted on type {self.clock.kind}. Convert it to that."
                )
            return self.clock
        if self.time_step is not None:
            return Clock.from_step(kind, self.time_step)
        if self.features is not None and "time" not in kind:
            return Clock(kind)  # a model given by its parameters counts in ones
        later = np.flatnonzero(panel.follows[1:] & (np.diff(panel.stamps[:, 0]) > 0)) + 1
        return learn_clock(kind, *(panel.stamps.take(rows, axis=0) for rows in (later - 1, later)))


def _name_mismatch(wanted: list[Any], found: list[Any]) -> str:
    """In scikit-learn's words, which its users search for."""
    message = "The feature names should match those that were passed during fit.\n"
    unseen, missing = set(found) - set(wanted), set(wanted) - set(found)
    for when, names in (
        ("unseen at fit time", unseen),
        ("seen at fit time, yet now missing", missing),
    ):
        if names:
            listed = "".join(f"- {name}\n" for name in sorted(names, key=str))
            message += f"Feature names {when}:\n{listed}"
    return message + advice.for_renamed_columns(missing, unseen)
