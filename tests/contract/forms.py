"""Ways to write down one table. Each takes a frame with plain columns, and keeps its row order."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


def with_ids(labels, dtype=object):
    """The labels sort as the numbers do, so that random draws fall on the same units."""
    column = pd.Series(labels, dtype=dtype)
    return lambda X: X.assign(unit=column.array.take(X["unit"]))


def with_times(grid):
    return lambda X: X.assign(time=pd.Series(grid).array.take(X["time"]))


def dates(start, freq, tz=None):
    return pd.date_range(start, periods=30, freq=freq, tz=tz)


def with_types(integers, floats, text):
    kinds = {"i": integers, "f": floats, "O": text}
    return lambda X: X.astype({name: kinds[kind.kind] for name, kind in X.dtypes.items()})


def to_polars(X):
    return pl.from_pandas(X)


def read_only(array):
    array.flags.writeable = False
    return array


def to_array(X):
    has_text = any(map(pd.api.types.is_string_dtype, X.dtypes))
    return X.to_numpy(dtype=object if has_text else float, copy=True)


TEXT = [f"pump {letter}" for letter in "abcdefgé"]
ID_FORMS = {
    "text ids": with_ids(TEXT),
    "categorical ids": with_ids(TEXT, pd.CategoricalDtype(["unused", *TEXT[::-1]])),
    "mixed ids": with_ids(["1", "a", "b", (1, "b"), -1, 1, 2.0, datetime.date(2020, 1, 1)]),
    "ids that float64 would merge": with_ids([2**63 + k for k in range(8)], "uint64"),
    "long decimal ids": lambda X: to_polars(X.assign(unit=X["unit"] + 2**60)).cast(
        {"unit": pl.Decimal(30, 0)}
    ),
    "128-bit ids": lambda X: to_polars(X).cast({"unit": pl.Int128, "time": pl.Int128}),
    "ids in the index": lambda X: X.set_index(["unit", "time"]),
    "unit in the index": lambda X: with_ids(TEXT)(X).set_index("unit"),
    "ids in both index and columns": lambda X: X.set_index(["unit", "time"], drop=False),
}

SPRING, AUTUMN = dates("2021-03-27 20:00", "h", "CET"), dates("2021-10-30 20:00", "h", "CET")
DAYS = dates("2021-03-22 06:00", "D", "Europe/Berlin")
#: Each form, and one step of it as ``period`` takes it.
TIME_FORMS = {
    "days": (with_times(dates("2020-02-20", "D")), "D"),
    "date objects": (with_times(dates("2020-02-20", "D").date), "D"),
    "hours as the clocks go forward": (with_times(SPRING), "h"),
    "hours as the clocks go back": (with_times(AUTUMN), "h"),
    "wall-clock days over a clock change": (with_times(DAYS), "D"),
    "24 hours over a clock change": (with_times(dates("2021-10-25", "24h", "CET")), "24h"),
    "several UTC offsets": (
        with_times([datetime.datetime.fromisoformat(time.isoformat()) for time in AUTUMN]),
        "h",
    ),
    "month starts": (with_times(dates("2019-11-01", "MS")), "MS"),
    "month ends": (with_times(dates("2019-11-30", "ME")), "ME"),
    "zoned months": (with_times(dates("2019-11-01", "MS", "America/New_York")), "MS"),
    "monthly periods": (with_times(pd.period_range("2019-11", periods=30, freq="M")), 1),
    "business days": (with_times(dates("2021-03-03", "B")), "B"),
    "timedeltas": (with_times(pd.timedelta_range(0, periods=30, freq="15min")), "15min"),
    "Arrow zoned days": (
        with_times(pd.Series(DAYS).astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin")))),
        "D",
    ),
    "polars zoned days": (lambda X: to_polars(with_times(DAYS)(X)), "D"),
    "polars dates": (
        lambda X: to_polars(with_times(dates("2019-11-01", "MS"))(X)).cast({"time": pl.Date}),
        "MS",
    ),
}

TYPE_FORMS = {
    "nullable": with_types("Int64", "Float64", "string"),
    "Arrow": with_types("int32[pyarrow]", "double[pyarrow]", pd.ArrowDtype(pa.string())),
    "float32": with_types("float32", "float32", object),
    "small integers": with_types("uint8", "float64", "category"),
    "categories": with_types("category", "category", "category"),
    "objects": with_types(object, object, object),
    "repeated index": lambda X: X.set_axis([7] * len(X)),
    "polars": to_polars,
    "polars categories": lambda X: to_polars(X).cast({pl.String: pl.Categorical}),
    "Arrow table": lambda X: pa.Table.from_pandas(X, preserve_index=False),
}

ARRAY_FORMS = {
    "read-only": lambda X: read_only(np.ascontiguousarray(to_array(X))),
    "Fortran order": lambda X: np.asfortranarray(to_array(X)),
    "strided": lambda X: np.repeat(to_array(X), 2, axis=0)[::2],
    "other byte order": lambda X: (array := to_array(X)).astype(array.dtype.newbyteorder()),
    "lists": lambda X: to_array(X).tolist(),
}
