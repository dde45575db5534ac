"""Dask DataFrames whose partitions hold whole units. Dask is imported only when one turns up."""

import sys
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce, wraps
from operator import add
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from skrel._core.routing import unwrap
from skrel._core.typing import Array, ColumnKey, Ints, TableLike
from skrel._panel._frames import Table

#: What must be learned from rows, such as the time step and EM's start, comes from this many.
SAMPLE_ROWS = 200_000
#: Results are added up on the workers, this many at a time.
FAN_IN = 8

Method = TypeVar("Method", bound=Callable[..., Any])


def is_partitioned(X: TableLike) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(X, module.DataFrame)


class Partitions:
    """The non-empty partitions as lazy tasks. Nothing is scattered from the client, so Dask can
    rebuild whatever a lost worker held."""

    def __init__(self, X: TableLike, unit_col: ColumnKey, *, whole_units: bool = True) -> None:
        import dask

        self._dask, tasks = dask, X.to_delayed()
        surveys = [self.lazy(_survey, task, unit_col) for task in tasks]
        sizes = self.compute(self.lazy(_check_surveys, surveys, whole_units))
        if not sizes.any():
            raise ValueError("X is empty: every partition has 0 rows.")
        self.tasks, self.sizes = [tasks[i] for i in np.flatnonzero(sizes)], sizes[sizes > 0]

    def lazy(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return self._dask.delayed(work)(*arguments)

    def compute(self, task: Any) -> Any:
        return self._dask.compute(task)[0]

    def map(self, work: Callable[[Any], Any], tasks: Sequence[Any] | None = None) -> list[Any]:
        """Lazy results for each partition, or each of ``tasks``. ``work`` travels once."""
        shipped = self._dask.delayed(_Opaque(work), traverse=False)
        return [
            self.lazy(_call, shipped, task) for task in (self.tasks if tasks is None else tasks)
        ]

    def keep(self, tasks: list[Any]) -> list[Any]:
        """Computes the tasks and leaves their results on the workers."""
        return list(self._dask.persist(*tasks))

    def total(self, tasks: list[Any]) -> Any:
        while len(tasks) > 1:
            tasks = [
                self.lazy(reduce, add, tasks[i : i + FAN_IN]) for i in range(0, len(tasks), FAN_IN)
            ]
        return self.compute(tasks[0])

    def on_sample(
        self, work: Callable[[Any], Any], preference: Sequence[float] | None = None
    ) -> Any:
        """``work`` on one worker, on the largest or the preferred partitions joined together."""
        ranked = np.argsort(
            -np.asarray(self.sizes if preference is None else preference), kind="stable"
        )
        chosen = ranked[: np.searchsorted(np.cumsum(self.sizes[ranked]), SAMPLE_ROWS) + 1]
        sample = self.lazy(pd.concat, [self.tasks[i] for i in np.sort(chosen)])
        return self.compute(self.map(lambda rows: _Opaque(work(rows)), [sample])[0]).content

    def labels(self, position: int) -> list[Hashable]:
        """The labels of a column in all partitions, sorted."""
        found = self.compute(self.map(lambda part: Table(part).categories(position)[1]))
        return Table(np.concatenate(found)[:, None]).categories(0)[1].tolist()


def over_partitions(method: Method) -> Method:
    """Makes a method that gives a result per row run lazily over a Dask DataFrame."""

    @wraps(method)
    def dispatch(model: Any, X: TableLike, *args: Any, **kwargs: Any) -> Any:
        if not is_partitioned(X):
            return method(model, X, *args, **kwargs)
        import dask.dataframe

        estimator = unwrap(model)[-1]
        independent = getattr(estimator, "_predicts_row_by_row", False)
        unit_col = None if independent else getattr(estimator, "unit_col", None)
        parts = Partitions(X, unit_col, whole_units=not independent)
        results = parts.map(partial(_predict, dispatch, model, args, kwargs))
        meta = parts.compute(parts.lazy(_no_rows, results[int(parts.sizes.argmin())]))
        return dask.dataframe.from_delayed(results, meta=meta, verify_meta=False)

    return cast(Method, dispatch)


class _Opaque:
    """Travels as one pickle. Dask would send a tuple's items apart, and so unshare their parts."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _call(shipped: _Opaque, argument: Any) -> Any:
    return shipped.content(argument)


def _no_rows(result: Any) -> Any:
    return result.iloc[:0].copy()


def _predict(
    method: Callable[..., Any], model: Any, args: Any, kwargs: Any, part: pd.DataFrame
) -> Any:
    result = method(model, part, *args, **kwargs)
    if isinstance(result, pd.DataFrame):
        return result.set_axis(part.index)
    if result.ndim == 1:
        return pd.Series(result, part.index)
    return pd.DataFrame(result.reshape(len(part), -1), part.index)


def _survey(part: pd.DataFrame, unit_col: ColumnKey) -> tuple[int, Array]:
    if unit_col is None or not len(part):
        return len(part), np.full(min(len(part), 1), None)
    table = Table(part)
    return len(part), table.ids(table.locate(unit_col, "unit_col"))[1]


def _check_surveys(surveys: list[tuple[int, Array]], whole_units: bool) -> Ints:
    home: dict[Hashable, int] = {}
    for index, (_, units) in enumerate(surveys if whole_units else ()):
        for unit in units:
            if home.setdefault(unit, index) != index:
                who = "Without unit_col, X is one unit, which" if unit is None else f"Unit {unit!r}"
                raise ValueError(
                    f"{who} is split across partitions {home[unit]} and {index}. Bring each unit's "
                    "rows together with X.shuffle(on=unit_col), or write the files by unit."
                )
    return np.array([size for size, _ in surveys])
