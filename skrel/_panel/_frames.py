"""Finds the columns of any kind of table, and hands out arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils import column_or_1d

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints, TableLike
from skrel._panel import _advice as advice
from skrel._panel._calendar import DAY
from skrel._panel._clock import Times
from skrel._panel._columns import (
    WIDE_NUMBERS,
    from_narwhals,
    inferred,
    microseconds,
    one_time,
    plain_label,
    to_numbers,
    to_times,
)
from skrel._panel._spelling import warn_of_lookalikes

_REALS = frozenset({float, int, bool})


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
        #: What messages call the table, and what they advise for a column of labels.
        self.title, self.label_roles = title, ""
        #: The time zone whose wall clock zoned times are read by; None for each column's own.
        self.zone: str | None = None
        if allow_empty and isinstance(X, list | tuple) and not X:
            X = np.empty((0, 0))
        data = self._data = _recognise(X)
        self.is_frame = not isinstance(data, np.ndarray)
        self.n_rows, self.n_columns = data.shape
        #: The columns' labels; none for an array.
        self.labels: list[Hashable] = []
        self._levels: list[Hashable] = []
        if isinstance(data, pd.DataFrame):
            self.labels, self._levels = data.columns.tolist(), list(data.index.names)
            if not data.columns.is_unique:
                twice = data.columns[data.columns.duplicated()][0]
                raise ValueError(
                    f"{title} has more than one column named {twice!r}; rename or drop one."
                )
        elif self.is_frame:
            self.labels = list(data.columns)
        self._known = self.labels + self._levels
        if self.n_rows == 0 and not allow_empty:
            raise ValueError(f"{title} is empty: it has 0 sample(s) (shape={data.shape}).")

    @property
    def names(self) -> list[str] | None:
        """The column names, if all are text, which is when scikit-learn tracks them."""
        names = [str(label) for label in self.labels if isinstance(label, str)]
        return names if self.is_frame and len(names) == self.n_columns else None

    def name(self, position: int) -> Hashable:
        return self._known[position] if self.is_frame else position

    def find(self, key: ColumnKey) -> int | None:
        """The position of a column name, an index level or a position; None if there is none."""
        if key is None or key is pd.NA:
            return None
        if key in self._known:
            return self._known.index(key)
        if isinstance(key, Integral) and -self.n_columns <= int(key) < self.n_columns:
            return int(key) % self.n_columns
        return None

    def locate(self, key: ColumnKey, parameter: str) -> int:
        if not isinstance(key, Hashable) or isinstance(key, bool):
            raise ValueError(f"{parameter} must be one column name or position; got {key!r}.")
        position = self.find(key)
        if position is not None:
            return position
        has, remedy = f"is an array of {self.n_columns} columns without names", advice.KEEP_IDS
        if self.is_frame:
            known = [name for name in self._known if name is not None]
            has = f"has {known[:12]}{' and more' if len(known) > 12 else ''}"
            head = Table(self.take(np.arange(min(self.n_rows, advice.HEAD_ROWS))), allow_empty=True)
            rows = zip(*map(head._series, range(len(self._known))), strict=True)
            remedy = advice.for_missing_column(key, known, rows)
        if self.title != "X":  # no Pipeline made it
            remedy = remedy.replace(advice.KEEP_IDS, "Both tables must call it by the same name.")
        raise ValueError(
            f"{parameter}={key!r} is not a column or index level: {self.title} {has}. {remedy}"
        )

    def numbers(self, positions: Sequence[int]) -> Floats:
        """A new C-ordered array of the columns, with NaN for missing cells."""
        if self._only_row:
            cells = [self._only_row[position] for position in positions]
            if _REALS.issuperset(map(type, cells)) and max(map(abs, cells), default=0) < 1e300:
                return np.array([cells], dtype=np.float64)
        block = self._plain_block(positions)
        if block is None:
            block = np.empty((self.n_rows, len(positions)))
            for target, position in enumerate(positions):
                column, name = self._series(position), self.name(position)
                block[:, target] = to_numbers(column, name, self.label_roles)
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
        try:
            values = self.numbers([position])[:, 0]
        except ValueError:
            if not self.holds_text(position):
                raise
            name, words = self.name(position), self.categories(position)[1][:5].tolist()
            raise ValueError(
                f"Column {name!r} must be true or false (1 or 0), but holds text: {words}. Say "
                f"which words mean true, as in {self.title}[{name!r}].isin([...])."
            ) from None
        wrong = np.flatnonzero((values != 0) & (values != 1))
        if wrong.size:
            raise ValueError(
                f"Column {self.name(position)!r} must be true or false (1 or 0) on every row, but "
                f"row {wrong[0]} holds {values[wrong[0]]}. Keep it away from transformers."
            )
        return values == 1

    def categories(self, position: int) -> tuple[Ints, Array]:
        """Codes (-1 where missing) and the labels that they stand for, sorted."""
        if self._only_row and type(label := self._only_row[position]) in (str, int):
            return np.zeros(1, dtype=np.intp), np.array([label], dtype=object)
        try:
            codes, found = self._factorize(position)
        except TypeError as error:
            raise TypeError(
                f"In column {self.name(position)!r}, each argument must be a string, a number or "
                f"another hashable label: {error}."
            ) from None
        labels = found.tolist()
        kinds = set(map(type, labels))
        if kinds not in ({str}, {int}):
            labels = [plain_label(label) for label in labels]
        if any(issubclass(kind, str) for kind in kinds):
            warn_of_lookalikes(labels, self.name(position))
        try:
            order = sorted(range(len(labels)), key=labels.__getitem__)
        except TypeError:
            order = sorted(range(len(labels)), key=lambda i: repr(labels[i]))
        ranks = np.full(len(order) + 1, -1)
        ranks[order] = np.arange(len(order))
        return ranks[codes], np.fromiter(map(labels.__getitem__, order), object, len(order))

    def ids(self, position: int) -> tuple[Ints, Array]:
        codes, labels = self.categories(position)
        if len(labels) == self.n_rows == 1 and not isinstance(labels[0], float):
            return codes, labels
        name = self.name(position)
        if (codes < 0).any():
            row = int(np.argmax(codes < 0))
            after = f", after a row of unit {labels[codes[row - 1]]!r}" if row else ""
            raise ValueError(
                f"Column {name!r} has a missing unit id at row {row}{after}. Fill it in, with "
                "ffill() if a spreadsheet gave it only on each unit's first row, or drop the row "
                "if it is blank, a total or the units."
            )
        if float in set(map(type, labels)):
            fractional = next(label for label in labels if isinstance(label, float))
            raise ValueError(
                f"Column {name!r} holds fractional unit ids such as {fractional!r}, so a scaler "
                f"has probably transformed it. {advice.KEEP_IDS}"
            )
        return codes, labels

    def units(self, unit_col: ColumnKey) -> tuple[Ints, Array]:
        """The ``ids`` of a column, or without one a single unit None."""
        if unit_col is None:
            return np.zeros(self.n_rows, dtype=np.intp), np.array([None])
        return self.ids(self.locate(unit_col, "unit_col"))

    def times(self, position: int) -> Times:
        times = one_time(self._only_row[position], self.zone) if self._only_row else None
        return times or to_times(self._series(position), self.name(position), self.zone)

    def axis(self, position: int) -> Array:
        """A time column as numbers or datetimes, which is what matplotlib draws."""
        column = self._series(position)
        times = to_times(column, self.name(position))
        if times.kind.startswith("period"):
            return pd.PeriodIndex(column).to_timestamp().to_numpy()
        if "datetime" in times.kind:
            return times.stamps[:, 1].astype(np.int64).astype("M8[us]")
        return times.stamps[:, 0] / (DAY if times.kind == "timedelta" else 1)

    def cell(self, row: int, position: int) -> Any:
        return plain_label(self._series(position).iloc[row])

    def with_columns(self, columns: Sequence[tuple[Any, int | Array]]) -> TableLike:
        """A table of this one's kind and index. Each column is new, or a position in this one."""
        data = self._data
        if isinstance(data, np.ndarray):
            return np.column_stack([data[:, c] if isinstance(c, int) else c for _, c in columns])
        if isinstance(data, pd.DataFrame):
            cells = {n: self._series(c).array if isinstance(c, int) else c for n, c in columns}
            return inferred(pd.DataFrame(cells, index=data.index))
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
        if not all(getattr(cells, "dtype", None) == np.float64 for cells in columns.values()):
            # pandas 3 would choose between object and str by what each batch happens to hold.
            texts = {
                name: pd.Index(cells, dtype=object, tupleize_cols=False)
                for name, cells in columns.items()
                if isinstance(cells, np.ndarray) and cells.dtype.kind in "OU"
            }
            return pd.DataFrame({**columns, **texts}, index=index)
        # One block under ready labels takes a fraction of the time of separate columns.
        block, labels = np.array(list(columns.values())).T, _labels_for(tuple(columns)).view()
        return pd.DataFrame(block, index, labels, copy=False)

    def result_column(self, values: Array) -> pd.Series | Array:
        """A result per row, under this table's index if it has one."""
        is_pandas = isinstance(self._data, pd.DataFrame)
        return pd.Series(values, self._data.index) if is_pandas else values

    @property
    def looks_shifted(self) -> bool:
        """Whether ids sit in an unnamed index and the last column is empty."""
        if self._levels != [None] or self.n_rows < 2 or not self.n_columns:
            return False
        first, second = self._data.index[:2]
        is_id = isinstance(first, str) or first == second
        return bool(is_id and self._series(self.n_columns - 1).isna().all())

    def holds_dates(self, position: int) -> bool:
        """Whether the column has the type for dates without a time that pandas lacks."""
        return isinstance(self._data, nw.DataFrame) and self._data[:, position].dtype == nw.Date

    @cached_property
    def _only_row(self) -> list[Any]:
        """The cells of a frame of one row, or none. Taking a column costs as much as all these."""
        data = self._data
        if self.n_rows != 1 or not self.is_frame:
            return []
        if not isinstance(data, pd.DataFrame):
            return list(data.row(0))
        cells, label = data.to_numpy(dtype=object)[0].tolist(), data.index[0]
        levels = label if isinstance(data.index, pd.MultiIndex) else [label]
        return cells + [plain_label(cell) for cell in levels]

    def _factorize(self, position: int) -> tuple[Ints, Any]:
        if isinstance(self._data, nw.DataFrame):
            column = self._data[:, position]
            # NumPy would turn these into floats, which merge long serial numbers.
            if column.dtype in WIDE_NUMBERS or (column.dtype.is_integer() and column.null_count()):
                return pd.factorize(np.array(column.to_list(), dtype=object))
            if column.dtype in (nw.Boolean, nw.Date):
                codes, found = pd.factorize(self._series(position).to_numpy())
                return codes, found.astype(bool if column.dtype == nw.Boolean else "M8[D]")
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
            return from_narwhals(data.get_column(self.labels[position]))
        if position < self.n_columns:
            label = self.labels[position]
            return data[label] if isinstance(label, str) else data.iloc[:, position]
        return pd.Series(data.index.get_level_values(position - self.n_columns))


def make_table(columns: Mapping[Any, Any], index: Sequence[Hashable] | None) -> TableLike:
    """A pandas frame with the ``index`` columns as its index, or an array if ``index`` is None."""
    try:
        frame = inferred(pd.DataFrame(columns))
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
        try:
            array = np.asarray(y)
            y = pd.Series(column_or_1d(array, warn=True) if array.ndim != 1 else array)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"y must hold one real number for each row of X: {error}") from None
    if len(y) != n_rows:
        raise ValueError(f"y has {len(y)} values, but X has {n_rows} rows; give one for each row.")
    if y.dtype == object or isinstance(y.dtype, pd.ArrowDtype):
        present = y.dropna().astype(object)
        if len(present) and pd.api.types.infer_dtype(present) == "timedelta":
            y = pd.to_timedelta(y.astype(object).where(y.notna(), None))
    if y.dtype.kind == "m" and from_microseconds is not None:
        return from_microseconds(microseconds(y))
    if y.dtype.kind == "m":
        raise ValueError(
            "y holds timedeltas, but life is counted in steps of the time column. Divide it by "
            "one step, such as pd.Timedelta(days=1)."
        )
    values = np.array(to_numbers(y, "y"))
    if np.isinf(values).any():
        raise ValueError(
            f"y holds infinity at row {np.isinf(values).argmax()}; use NaN if unknown."
        )
    return values


@lru_cache(maxsize=16)
def _labels_for(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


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
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X must have the same number of cells in every row: {error}") from None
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


def _listed(column: Array) -> Any:
    """Labels as a list, from which a frame infers their type."""
    return column.tolist() if column.dtype == object else column
