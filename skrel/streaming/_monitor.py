"""FleetMonitor."""

import threading
from collections.abc import Hashable, Iterable
from copy import deepcopy
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import interval_levels
from skrel._core.persistence import Versioned
from skrel._core.routing import unwrap
from skrel._core.typing import Floats, TableLike
from skrel._panel import Panel, Schema, Streamable, StreamableStep, Table, as_keys, schema_of
from skrel.streaming._ledger import Ledger


class FleetMonitor(Versioned):
    """Remaining life for each new row, in constant time and memory however long the history.

    Results equal those of the model on each unit's whole history.

    Parameters
    ----------
    model : fitted estimator
        A skrel estimator of remaining life, or a Pipeline or search that ends in one. Steps from
        outside skrel must treat each row on its own, as scalers and PCA do. The monitor keeps a
        copy, so refitting the model does not disturb it.
    coverage : float, default=0.9
        Of the central interval.

    Attributes
    ----------
    units_ : list
        The units being followed.

    Examples
    --------
    >>> from skrel import FleetMonitor, HybridSemiMarkovHMM
    >>> from skrel.datasets import make_degradation
    >>> fleet = make_degradation(20, random_state=0)
    >>> model = HybridSemiMarkovHMM(topology="left_to_right", unit_col="unit", time_col="cycle")
    >>> monitor = FleetMonitor(model.fit(fleet.X_train))
    >>> list(monitor.update(fleet.X_test.query("cycle == 1")))
    ['rul', 'lower', 'upper']
    """

    def __init__(self, model: Any, coverage: float = 0.9) -> None:
        self.model, self.coverage = deepcopy(model), coverage
        self._open()
        self._ledgers = [
            Ledger(step.__skrel_step__().blank)
            for step in self._transformers
            if isinstance(step, StreamableStep)
        ]
        self._ledgers.append(Ledger(self._stream.blank))

    @property
    def units_(self) -> list[Hashable]:
        return list(self._ledgers[-1].records)

    def update(self, new_rows: TableLike) -> TableLike:
        """Take in rows of any units, in any order, and return their remaining life.

        Each row must come after its unit's rows in earlier calls. If any row is refused, the
        whole call changes nothing.

        Returns
        -------
        DataFrame
            ``rul``, ``lower`` and ``upper``, with the index and row order of ``new_rows``.
        """
        with self._lock:
            X, ledgers, pending = new_rows, iter(self._ledgers), []

            def recall(schema: Schema) -> tuple[Panel, Floats, Floats | None]:
                panel, ledger = schema.read(X), next(ledgers)
                previous, memory = ledger.fetch(panel.units)
                pending.append((ledger, panel.units, panel.stamps[panel.last_rows], memory))
                if panel.time_position is None:
                    return panel, memory, None
                if "time" in panel.clock.kind and schema.clock is None and schema.time_step is None:
                    raise ValueError("To monitor dated rows, give time_step to from_params.")
                panel.require_after(previous)
                return panel, memory, previous

            for step in self._transformers:
                if isinstance(step, StreamableStep):
                    X = step.__skrel_step__().advance(*recall(schema_of(step)))
                else:
                    X = step.transform(X)
            panel, memory, previous = recall(schema_of(self._estimator))
            life = panel.restore(self._stream.advance(panel, memory, previous))
            columns = dict(zip(("rul", "lower", "upper"), life.T, strict=True))
            result = Table(new_rows).result_frame(columns)
            for ledger, *entry in pending:
                ledger.store(*entry)
        return result

    def reset(self, units: Hashable | Iterable[Hashable] | None = None) -> None:
        """Start one unit, a list of units or by default all anew, as after an overhaul."""
        with self._lock:
            for unit in self._known(units):
                for ledger in self._ledgers:
                    ledger.records[unit] = ledger.blank

    def drop(self, units: Hashable | Iterable[Hashable]) -> None:
        """Forget one unit or a list of units, and free their memory."""
        with self._lock:
            for unit in self._known([None] if units is None else units):
                for ledger in self._ledgers:
                    ledger.records.pop(unit, None)

    def __repr__(self) -> str:
        name = type(self._estimator).__name__
        return f"FleetMonitor({name}, coverage={self.coverage}, {len(self.units_)} units)"

    def _export_state(self) -> dict[str, Any]:
        with self._lock:
            ledgers = [ledger.export() for ledger in self._ledgers]
        return {"model": self.model, "coverage": self.coverage, "ledgers": ledgers}

    def _import_state(self, state: dict[str, Any]) -> None:
        self.model, self.coverage = state["model"], state["coverage"]
        self._ledgers = [Ledger.restore(saved) for saved in state["ledgers"]]
        self._open()

    def _open(self) -> None:
        *self._transformers, self._estimator = unwrap(self.model)
        if not isinstance(self._estimator, Streamable):
            raise TypeError(
                f"FleetMonitor cannot stream {type(self._estimator).__name__}. The model, or the "
                "last step of its Pipeline, must be a skrel estimator of remaining life."
            )
        check_is_fitted(self._estimator)
        for step in self._transformers:
            _require_streamable(step)
        self._stream = self._estimator.__skrel_stream__(interval_levels(self.coverage))
        self._lock = threading.Lock()

    def _known(self, units: Any) -> list[Hashable]:
        followed = self._ledgers[-1].records
        if units is None:
            return list(followed)
        one_tuple = isinstance(units, tuple) and units in followed
        listed = as_keys([units] if one_tuple else units)
        for unit in listed:
            if unit not in followed:
                raise ValueError(f"Unit {unit!r} is not being followed; see units_.")
        return listed


def _require_streamable(step: Any) -> None:
    """A step that reads histories where the monitor cannot reach it would restart at each call."""
    if isinstance(step, StreamableStep):
        return
    parts = [step, *step.get_params().values()] if hasattr(step, "get_params") else []
    for part in parts:
        if isinstance(part, StreamableStep | Streamable):
            raise TypeError(
                f"FleetMonitor cannot stream {type(part).__name__} in this place. Make skrel's "
                "transformers steps of the Pipeline itself, and its estimators the last step."
            )
