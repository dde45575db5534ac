"""Dask DataFrames whose partitions hold whole units. Dask is imported only when one turns up."""

import sys
from collections.abc import Callable, Hashable, Sequence
from copy import deepcopy
from functools import partial, reduce, wraps
from operator import add
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn import config_context, get_config

from skrel._core.routing import unwrap
from skrel._core.typing import Array, ColumnKey, Ints, TableLike
from skrel._panel._frames import Table

#: What must be learned from rows, such as the time step and EM's start, comes from this many.
SAMPLE_ROWS = 200_000
#: Results are added up on the workers, this many at a time.
FAN_IN = 8
#: The column in which y travels with its rows.
_LABELS = "__skrel_y__"

Method = TypeVar("Method", bound=Callable[..., Any])


def is_partitioned(X: TableLike) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(X, module.DataFrame)


class Partitions:
    """The non-empty partitions as lazy tasks. Nothing is scattered from the client, so Dask can
    rebuild whatever a lost worker held."""

    def __init__(
        self, X: TableLike, unit_col: ColumnKey, *, whole_units: bool = True, y: Any = None
    ) -> None:
        import dask

        self._dask, tasks = dask, (X if y is None else _with_labels(X, y)).to_delayed()
        pairs = [self.lazy(_split_off_labels, task, y is not None) for task in tasks]
        if y is not None:
            tasks = [pair[0] for pair in pairs]
        surveys = [self.lazy(_survey, task, unit_col) for task in tasks]
        sizes = self.compute(self.lazy(_check_surveys, surveys, whole_units))
        if not sizes.any():
            raise ValueError("X is empty: every partition has 0 rows.")
        self.tasks, self.sizes = [tasks[i] for i in np.flatnonzero(sizes)], sizes[sizes > 0]
        #: For each of ``tasks``, the pair of its rows and their ``y``, or None without one.
        self.labelled_tasks = [pairs[i] for i in np.flatnonzero(sizes)]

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

    def gather(self, work: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        """The frames that ``work`` makes of each partition, joined here.

        It is for results with a row per unit. ``total`` adds up results that need not be kept.
        """
        return pd.concat(self.compute(self.map(work)))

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
    """Makes a method that gives a result per row run lazily over a Dask DataFrame.

    A model that reads no histories says so with ``__skrel_row_by_row__ = True``, and its units
    may then be split across partitions.
    """

    @wraps(method)
    def dispatch(model: Any, X: TableLike, *args: Any, **kwargs: Any) -> Any:
        if not is_partitioned(X):
            return method(model, X, *args, **kwargs)
        import dask.dataframe

        estimator = unwrap(model)[-1]
        independent = getattr(estimator, "__skrel_row_by_row__", False)
        unit_col = None if independent else getattr(estimator, "unit_col", None)
        parts = Partitions(X, unit_col, whole_units=not independent)
        # The tasks run later, perhaps after the caller has refitted the model or reused a list.
        call = deepcopy((model, args, kwargs))
        results = parts.map(partial(_predict, dispatch, get_config(), *call))
        meta = parts.compute(parts.lazy(_no_rows, results[int(parts.sizes.argmin())]))
        return dask.dataframe.from_delayed(results, meta=meta, verify_meta=False)

    return cast(Method, dispatch)


class LazyTransformMixin:
    """Makes ``transform`` lazy over a Dask DataFrame. List it before ``TransformerMixin``.

    ``over_partitions`` would not do: scikit-learn wraps the method to serve ``set_output``, and
    its wrapper would collect the result. Here that wrapper runs on each partition instead.
    """

    fit: Any
    transform: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "transform" in vars(cls):
            cls.transform = over_partitions(cls.transform)

    def fit_transform(self, X: TableLike, y: Any = None, **fit_params: Any) -> Any:
        """Fit to ``X``, and then transform it.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            One row per unit per time.
        y : array of shape (n_rows,), default=None
            Ignored.
        **fit_params : dict
            Passed to ``fit``.

        Returns
        -------
        table of shape (n_rows, n_columns_out)
            As from ``transform``.
        """
        return self.fit(X, y, **fit_params).transform(X)


class _Opaque:
    """Travels as one pickle. Dask would send a tuple's items apart, and so unshare their parts."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _call(shipped: _Opaque, argument: Any) -> Any:
    return shipped.content(argument)


def _no_rows(result: Any) -> Any:
    return result.iloc[:0].copy()


def _predict(
    method: Callable[..., Any], config: Any, model: Any, args: Any, kwargs: Any, part: pd.DataFrame
) -> Any:
    with config_context(**config):
        result = method(model, part, *args, **kwargs)
    if hasattr(result, "to_pandas"):  # set_output asked for polars, which Dask cannot hold
        result = result.to_pandas()
    if isinstance(result, pd.DataFrame):
        return result.set_axis(part.index)
    if result.ndim == 1:
        return pd.Series(result, part.index)
    return pd.DataFrame(result.reshape(len(part), -1), part.index)


def _with_labels(X: TableLike, y: Any) -> TableLike:
    """One frame, because Dask merges the partitions of each as it sees fit when they are apart."""
    import dask.dataframe

    if not isinstance(y, dask.dataframe.Series) or y.npartitions != X.npartitions:
        raise ValueError(
            "With a Dask DataFrame, y must be a Dask Series with the same partitions. Keep it as "
            "a column of the frame, and pass frame.drop(columns='y') and frame['y']."
        )
    meta = _join(*map(dask.dataframe.utils.make_meta, (X, y)))
    return X.map_partitions(_join, y, meta=meta, align_dataframes=False, enforce_metadata=False)


def _join(rows: pd.DataFrame, y: pd.Series) -> pd.DataFrame:
    if not rows.index.equals(y.index):
        raise ValueError(
            f"A partition of y ({len(y):,} rows) has another index than that of X ({len(rows):,} "
            "rows). Take both from one frame, after any filter or shuffle."
        )
    return rows.assign(**{_LABELS: y.array})


def _split_off_labels(part: pd.DataFrame, labelled: bool) -> tuple[pd.DataFrame, Any]:
    return (part.drop(columns=_LABELS), part[_LABELS].rename("y")) if labelled else (part, None)


def _survey(part: pd.DataFrame, unit_col: ColumnKey) -> tuple[int, Array]:
    return len(part), Table(part).units(unit_col)[1] if len(part) else np.empty(0)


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
