"""The one module that knows about data frames: it finds columns and hands out arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import timezone, tzinfo
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils import column_or_1d

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints, TableLike
from skrel._panel._clock import DAY, Times

KEEP_IDS = (
    "To keep ids through a Pipeline, put them in the index (X.set_index([...])) and call "
    "pipeline.set_output(transform='pandas'), or pass them through a ColumnTransformer with "
    "verbose_feature_names_out=False."
)
_WIDE_NUMBERS = (nw.Decimal, nw.Int128, nw.UInt128)


def as_keys(keys: Any) -> list[ColumnKey]:
    """A ``*_cols`` parameter as a list."""
    if keys is None:
        return []
    return list(keys) if pd.api.types.is_list_like(keys) else [keys]


class Table:
    """A read-only view of an array, a pandas frame, or any eager frame that narwhals reads.

    Columns are addressed by position. Index levels follow the columns, from ``n_columns`` on.
    """

    def __init__(self, X: TableLike, *, allow_empty: bool = False, title: str = "X") -> None:
        #: What messages call the table.
        self.title = title
        if allow_empty and isinstance(X, list | tuple) and not X:
            X = np.empty((0, 0))
        self._levels: list[Hashable] = []
        self._labels: list[Hashable] = []
        self._data = _recognise(X)
        #: The time zone whose wall clock zoned times are read by; None for each column's own.
        self.zone: str | None = None
        self.is_frame = not isinstance(self._data, np.ndarray)
        self.n_rows, self.n_columns = self._data.shape
        if self.is_frame:
            self._labels = list(self._data.columns)
        if isinstance(self._data, pd.DataFrame):
            self._levels = list(self._data.index.names)
            if not self._data.columns.is_unique:
                twice = self._data.columns[self._data.columns.duplicated()][0]
                raise ValueError(f"X has more than one column named {twice!r}; rename or drop one.")
        if self.n_rows == 0 and not allow_empty:
            raise ValueError(f"{title} is empty: it has 0 sample(s) (shape={self._data.shape}).")

    @property
    def names(self) -> list[str] | None:
        """The column names, if all are text, which is when scikit-learn tracks them."""
        names = [str(label) for label in self._labels if isinstance(label, str)]
        return names if self.is_frame and len(names) == self.n_columns else None

    def name(self, position: int) -> Hashable:
        return [*self._labels, *self._levels][position] if self.is_frame else position

    def find(self, key: ColumnKey) -> int | None:
        """The position of a column name, an index level or a position; None if there is none."""
        known = [*self._labels, *self._levels]
        if key is not None and key in known:
            return known.index(key)
        if isinstance(key, Integral) and -self.n_columns <= int(key) < self.n_columns:
            return int(key) % self.n_columns
        return None

    def locate(self, key: ColumnKey, parameter: str) -> int:
        if not isinstance(key, Hashable) or isinstance(key, bool):
            raise ValueError(f"{parameter} must be one column name or position; got {key!r}.")
        position = self.find(key)
        if position is not None:
            return position
        if self.is_frame:
            known = [name for name in [*self._labels, *self._levels] if name is not None]
            has = f"{self.title} has {known[:12]}{' and more' if len(known) > 12 else ''}"
        else:
            has = f"X is an array of {self.n_columns} columns without names"
        raise ValueError(f"{parameter}={key!r} is not a column or index level: {has}. {KEEP_IDS}")

    def numbers(self, positions: Sequence[int]) -> Floats:
        """A new C-ordered array of the columns, with NaN for missing cells."""
        block = self._plain_block(positions)
        if block is None:
            block = np.empty((self.n_rows, len(positions)))
            for target, position in enumerate(positions):
                block[:, target] = _to_numbers(self._series(position), self.name(position))
        if np.isinf(block).any():
            row, column = np.argwhere(np.isinf(block))[0]
            raise ValueError(
                f"Column {self.name(positions[column])!r} holds infinity at row {row}. "
                "Replace it with a finite number, or with NaN for a missing reading."
            )
        return block

    def holds_flags(self, position: int) -> bool:
        """Whether the column's type is boolean."""
        if isinstance(self._data, nw.DataFrame):
            return bool(self._data[:, position].dtype == nw.Boolean)
        return bool(pd.api.types.infer_dtype(self._series(position)) == "boolean")

    def holds_text(self, position: int) -> bool:
        column = self._series(position)
        if column.dtype.kind in "fiubmM":
            return False
        return bool(pd.api.types.infer_dtype(column.astype(object).dropna()) == "string")

    def flags(self, position: int) -> Bools:
        values = self.numbers([position])[:, 0]
        wrong = np.flatnonzero((values != 0) & (values != 1))
        if wrong.size:
            raise ValueError(
                f"Column {self.name(position)!r} must be true or false (1 or 0) on every row, but "
                f"row {wrong[0]} holds {values[wrong[0]]}. Keep it away from transformers."
            )
        return values == 1

    def categories(self, position: int) -> tuple[Ints, Array]:
        """Codes (-1 where missing) and the labels that they stand for, sorted."""
        try:
            codes, found = self._factorize(position)
        except TypeError as error:
            raise TypeError(
                f"In column {self.name(position)!r}, each argument must be a string, a number or "
                f"another hashable label: {error}."
            ) from None
        labels = [_plain(label) for label in found.tolist()]
        try:
            order = sorted(range(len(labels)), key=labels.__getitem__)
        except TypeError:
            order = sorted(range(len(labels)), key=lambda i: repr(labels[i]))
        ranks = np.append(np.argsort(order), -1).astype(np.intp)
        return ranks[codes], np.fromiter((labels[i] for i in order), object, len(order))

    def ids(self, position: int) -> tuple[Ints, Array]:
        codes, labels = self.categories(position)
        name = self.name(position)
        if (codes < 0).any():
            row = int(np.argmax(codes < 0))
            after = f", after a row of unit {labels[codes[row - 1]]!r}" if row else ""
            raise ValueError(
                f"Column {name!r} has a missing unit id at row {row}{after}. "
                "Fill it in or drop the row."
            )
        fractional = next((label for label in labels if isinstance(label, float)), None)
        if fractional is not None:
            raise ValueError(
                f"Column {name!r} holds fractional unit ids such as {fractional!r}, so a scaler "
                f"has probably transformed it. {KEEP_IDS}"
            )
        return codes, labels

    def units(self, unit_col: ColumnKey) -> tuple[Ints, Array]:
        """The ``ids`` of a column, or without one a single unit None."""
        if unit_col is None:
            return np.zeros(self.n_rows, dtype=np.intp), np.array([None])
        return self.ids(self.locate(unit_col, "unit_col"))

    def times(self, position: int) -> Times:
        return _to_times(self._series(position), self.name(position), self.zone)

    def axis(self, position: int) -> Array:
        """A time column as numbers or datetimes, which is what matplotlib draws."""
        column = self._series(position)
        times = _to_times(column, self.name(position))
        if times.kind.startswith("period"):
            return pd.PeriodIndex(column).to_timestamp().to_numpy()
        if "datetime" in times.kind:
            return times.stamps[:, 1].astype(np.int64).astype("M8[us]")
        return times.stamps[:, 0] / (DAY if times.kind == "timedelta" else 1)

    def cell(self, row: int, position: int) -> Any:
        return _plain(self._series(position).iloc[row])

    def with_columns(self, columns: Sequence[tuple[Any, int | Array]]) -> TableLike:
        """A table of this one's kind and index. Each column is new, or a position in this one."""
        data = self._data
        if isinstance(data, np.ndarray):
            return np.column_stack([data[:, c] if isinstance(c, int) else c for _, c in columns])
        if isinstance(data, pd.DataFrame):
            cells = {n: self._series(c).array if isinstance(c, int) else c for n, c in columns}
            return _inferred(pd.DataFrame(cells, index=data.index))
        backend = nw.get_native_namespace(data)
        cells = {
            n: data[:, c].to_native() if isinstance(c, int) else _listed(c) for n, c in columns
        }
        return nw.from_dict(cells, backend=backend).to_native()

    def cells(self, rows: Ints, position: int) -> Any:
        """Some rows of a column, in its own type, for ``make_table``. Row -1 is a missing cell."""
        return self._series(position).array.take(rows, allow_fill=True)

    def take(self, rows: Ints) -> TableLike:
        """Some of the rows, in the caller's kind of table."""
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[rows]
        return self._data[rows.tolist()].to_native() if self.is_frame else self._data[rows]

    @property
    def index(self) -> pd.Index | None:
        """The row labels, unless they are only the positions."""
        if not isinstance(self._data, pd.DataFrame):
            return None
        return None if self._data.index.equals(pd.RangeIndex(self.n_rows)) else self._data.index

    def index_after(self, earlier: pd.Index | None, n_earlier: int) -> pd.Index | None:
        """The labels of earlier rows and then these, or None if they do not tell the rows apart."""
        if self.index is None:
            return None
        earlier = pd.RangeIndex(n_earlier) if earlier is None else earlier
        joined = earlier.append(self.index)
        return joined if joined.is_unique and earlier.nlevels == self.index.nlevels else None

    def result_frame(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Per-row results under this table's index."""
        index = self._data.index if isinstance(self._data, pd.DataFrame) else None
        return pd.DataFrame(columns, index=index)

    def result_column(self, values: Array) -> pd.Series | Array:
        """A result per row, under this table's index if it has one."""
        is_pandas = isinstance(self._data, pd.DataFrame)
        return pd.Series(values, self._data.index) if is_pandas else values

    def _factorize(self, position: int) -> tuple[Ints, Any]:
        if isinstance(self._data, nw.DataFrame):
            wide = self._data[:, position]
            if wide.dtype in _WIDE_NUMBERS:  # floats would merge long serial numbers
                return pd.factorize(np.array(wide.to_list(), dtype=object))
        column = self._series(position)
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iubO"
        return pd.factorize(column.to_numpy() if is_plain else column)

    def _plain_block(self, positions: Sequence[int]) -> Floats | None:
        """All columns in one conversion, when none needs a closer look."""
        if any(position >= self.n_columns for position in positions):
            return None
        data = self._data
        if isinstance(data, pd.DataFrame):
            if list(positions) != list(range(self.n_columns)):
                data = data.take(list(positions), axis=1)
            if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in data.dtypes):
                return np.array(data.to_numpy(dtype=np.float64), order="C")
        elif isinstance(data, np.ndarray) and data.dtype.kind in "fiub":
            return np.ascontiguousarray(data[:, list(positions)], dtype=np.float64)
        return None

    def _series(self, position: int) -> pd.Series:
        data = self._data
        if isinstance(data, np.ndarray):
            return pd.Series(data[:, position])
        if not isinstance(data, pd.DataFrame):
            return _from_narwhals(data.get_column(self._labels[position]))
        if position < self.n_columns:
            label = self._labels[position]
            return data[label] if isinstance(label, str) else data.iloc[:, position]
        return pd.Series(data.index.get_level_values(position - self.n_columns))


def make_table(columns: Mapping[Any, Any], index: Sequence[Hashable] | None) -> TableLike:
    """A pandas frame with the ``index`` columns as its index, or an array if ``index`` is None."""
    try:
        frame = _inferred(pd.DataFrame(columns))
    except OverflowError as error:
        raise ValueError(f"One of {list(columns)} is too large: {error}.") from None
    if index is None:
        return frame.to_numpy()
    return frame.set_index(list(index)) if index else frame


def read_target(
    y: Any, n_rows: int, from_microseconds: Callable[[Floats], Floats] | None = None
) -> Floats:
    """``y`` by position, with NaN where it is missing. Timedeltas need a way to convert them."""
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if not isinstance(y, pd.Series):
        array = np.asarray(y)
        y = pd.Series(column_or_1d(array, warn=True) if array.ndim != 1 else array)
    if len(y) != n_rows:
        raise ValueError(f"y has {len(y)} values, but X has {n_rows} rows; give one for each row.")
    if y.dtype == object or isinstance(y.dtype, pd.ArrowDtype):
        present = y.dropna().astype(object)
        if len(present) and pd.api.types.infer_dtype(present) == "timedelta":
            y = pd.to_timedelta(y.astype(object).where(y.notna(), None))
    if y.dtype.kind == "m" and from_microseconds is not None:
        return from_microseconds(_microseconds(y))
    if y.dtype.kind == "m":
        raise ValueError(
            "y holds timedeltas, but life is counted in steps of the time column. Divide it by "
            "one step, such as pd.Timedelta(days=1)."
        )
    values = np.array(_to_numbers(y, "y"))
    if np.isinf(values).any():
        raise ValueError(
            f"y holds infinity at row {np.isinf(values).argmax()}; use NaN if unknown."
        )
    return values


def _recognise(X: TableLike) -> Any:
    if isinstance(X, pd.DataFrame):
        return X
    if issparse(X):
        raise TypeError("X is sparse, but dense data is required. Use X.toarray().")
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    if not isinstance(X, np.ndarray | list | tuple):
        frame = nw.from_native(X, pass_through=True)
        if isinstance(frame, nw.DataFrame):
            return frame
        if isinstance(frame, nw.LazyFrame):
            raise TypeError(
                "X is a lazy frame, which this method does not take. Collect or compute it first."
            )
    array = np.asarray(X)
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.asarray(X, dtype=object)  # text ids beside numbers
    if array.dtype.names or isinstance(X, Mapping):
        raise TypeError("X is a mapping or an array of records. Pass pd.DataFrame(X) instead.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.ndim != 2:
        raise ValueError(
            f"Expected a 2D array or a data frame for X, got {array.ndim}D input instead. Reshape "
            "your data to one row per unit per time, with X.reshape(-1, 1) for a single sensor."
        )
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    return array


def _from_narwhals(column: Any) -> pd.Series:
    if column.dtype.is_float() or column.dtype in (*_WIDE_NUMBERS, nw.Boolean):
        return pd.Series(column.cast(nw.Float64).to_numpy())
    if column.dtype == nw.Datetime and column.dtype.time_zone:
        universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(universal).dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def _inferred(data: Any) -> Any:
    """Objects in their natural type, unless an integer is too large for any."""
    try:
        return data.infer_objects()
    except OverflowError:
        return data


def _listed(column: Array) -> Any:
    """Labels as a list, from which a frame infers their type."""
    return column.tolist() if column.dtype == object else column


def _plain(label: Any) -> Any:
    """The Python value of a label, so that 3, 3.0 and np.int64(3) are one unit."""
    if type(label) in (str, int):
        return label
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _to_numbers(column: pd.Series, name: Hashable) -> Floats:
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    remedy = "Convert it to numbers, drop it, or name it as unit_col or time_col if it is one."
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(f"Column {name!r} has type {column.dtype}, not real numbers. {remedy}")
    cells = np.where(column.isna(), np.nan, column.to_numpy(dtype=object))
    text = next((row for row, cell in enumerate(cells) if isinstance(cell, str | bytes)), None)
    if text is not None:
        raise ValueError(f"Column {name!r} holds text ({cells[text]!r} at row {text}). {remedy}")
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Column {name!r} is not numeric: {error}. {remedy}") from None


def _to_times(column: pd.Series, name: Hashable, zone: str | None = None) -> Times:
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype | pd.StringDtype):
        column = column.astype(object)
    if column.dtype == object:
        content = pd.api.types.infer_dtype(column)
        if content == "string":
            raise ValueError(
                f"Time column {name!r} holds text. Convert it with pd.to_datetime or pd.to_numeric."
            )
        column = _inferred(column)
        if column.dtype == object and content in ("date", "datetime"):
            # Several UTC offsets in one column leave it as objects.
            aware = getattr(column.dropna().iloc[0], "tzinfo", None) is not None
            column = pd.to_datetime(column, utc=aware)

    if isinstance(column.dtype, pd.PeriodDtype):
        ordinals = np.where(column.isna(), np.nan, column.array.asi8)
        return Times.of(ordinals, f"period[{column.array.freqstr}]")
    if column.dtype.kind == "m":
        return Times.of(_microseconds(column), "timedelta")
    if column.dtype.kind != "M":
        return Times.of(_to_numbers(column, name), "number")
    if column.dt.tz is None:
        return Times.of(_microseconds(column), "datetime")
    local = column if zone is None else column.dt.tz_convert(zone)
    instants, wall = column.dt.tz_convert(None), local.dt.tz_localize(None)
    times = Times.of(_microseconds(instants), "zoned datetime", _microseconds(wall))
    times.zone = zone or _zone_name(column.dt.tz)
    return times


def _zone_name(zone: tzinfo) -> str | None:
    """A name that pandas takes back, since a saved model holds plain objects only."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return str(timezone(offset))
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _microseconds(column: pd.Series) -> Floats:
    values = column.to_numpy().astype(f"{column.dtype.kind}8[us]")
    return np.where(np.isnat(values), np.nan, values.view(np.int64))
