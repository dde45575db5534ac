"""FleetMonitor."""

import threading
from collections.abc import Hashable, Iterable
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import interval_levels
from skrel._core.persistence import Versioned
from skrel._core.routing import unwrap
from skrel._core.typing import Array, Floats, TableLike
from skrel._life_methods import unchecked_status
from skrel._panel import (
    Panel,
    Schema,
    Streamable,
    StreamableStep,
    Table,
    as_keys,
    schema_of,
    spelling,
    warn_of_lookalikes,
)
from skrel.streaming._ledger import Ledger


class FleetMonitor(Versioned):
    """Remaining life for each new row, in constant time and memory however long the history.

    Results equal those of the model on each unit's whole history.

    Parameters
    ----------
    model : fitted estimator
        A skrel estimator of remaining life or a :class:`~skrel.maintenance.ReplacementPolicy`,
        or a Pipeline or search that ends in one. Steps from outside skrel must treat each row on
        its own, as scalers and PCA do. The monitor keeps a copy, so refitting the model does not
        disturb it.
    coverage : float, default=0.9
        Of the central interval.
    status : bool, default=False
        Whether results also say if the readings can be trusted, in the columns of the model's
        ``diagnose`` and in place of its warning. A model that does not check its readings gives
        the status ``"unchecked"``.

    Attributes
    ----------
    units_ : list
        The units being followed.

    See Also
    --------
    RULRegressor : The usual model to monitor.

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

    def __init__(self, model: Any, coverage: float = 0.9, *, status: bool = False) -> None:
        if not isinstance(status, bool | np.bool_):
            raise ValueError(f"status must be True or False; got {status!r}.")
        self.model, self.coverage, self.status = deepcopy(model), coverage, bool(status)
        self._open()
        streams = [stream for _, stream, _ in self._steps if stream is not None]
        self._ledgers = [Ledger(stream.initial_memory) for stream in (*streams, self._stream)]

    @property
    def units_(self) -> list[Hashable]:
        """The units being followed."""
        return list(self._ledgers[-1].rows)

    def update(self, new_rows: TableLike) -> TableLike:
        """Take in rows of any units, in any order, and return their remaining life.

        If any row is refused, the whole call changes nothing.

        Parameters
        ----------
        new_rows : table of shape (n_rows, n_columns)
            Each must come after its unit's rows in earlier calls. There may be none.

        Returns
        -------
        DataFrame
            With the index and row order of ``new_rows``. ``rul`` is the mean life, and ``lower``
            and ``upper`` bound it. A policy adds ``risk`` and ``action``, as in its ``plan``.
            ``status=True`` adds ``status`` and ``sensor``.
        """
        table = Table(new_rows, allow_empty=True)
        if not table.n_rows:
            life = np.empty((0, 3 if self._rule is None else 4))
            return table.result_frame(self._columns(life, None))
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

            for step, stream, schema in self._steps:
                X = step.transform(X) if stream is None else stream.advance(*recall(schema))
            panel, memory, previous = recall(self._schema)
            followed = self._ledgers[-1].rows
            if new_units := [unit for unit in panel.units if unit not in followed]:
                self._warn_of_doubtful_units(new_units, panel)
            if self.status and hasattr(self._stream, "advance_with_status"):
                life, status = self._stream.advance_with_status(panel, memory, previous)
                status = {name: panel.restore(column) for name, column in status.items()}
            else:
                life, status = self._stream.advance(panel, memory, previous), None
            result = table.result_frame(self._columns(panel.restore(life), status))
            for ledger, *entry in pending:
                ledger.store(*entry)
            self._note_spellings(new_units)
        return result

    def reset(self, units: Hashable | Iterable[Hashable] | None = None) -> None:
        """Start some units, or by default all, anew, as after an overhaul.

        Parameters
        ----------
        units : id or list of ids, default=None
            The next row of each is taken for its first.
        """
        with self._lock:
            for unit in self._known(units):
                for ledger in self._ledgers:
                    ledger.reset(unit)

    def drop(self, units: Hashable | Iterable[Hashable]) -> None:
        """Forget some units, so that new ones can use their memory.

        Parameters
        ----------
        units : id or list of ids
            Units that are being followed.
        """
        with self._lock:
            for unit in self._known([None] if units is None else units):
                self._spellings.pop(spelling(unit), None)
                for ledger in self._ledgers:
                    ledger.drop(unit)

    def __repr__(self) -> str:
        name = type(self._estimator).__name__
        return f"FleetMonitor({name}, coverage={self.coverage}, {len(self.units_)} units)"

    def _export_state(self) -> dict[str, Any]:
        with self._lock:
            ledgers = [ledger.export() for ledger in self._ledgers]
        settings = {"model": self.model, "coverage": self.coverage, "status": self.status}
        return settings | {"ledgers": ledgers}

    def _import_state(self, state: dict[str, Any]) -> None:
        self.model, self.coverage, self.status = state["model"], state["coverage"], state["status"]
        self._ledgers = [Ledger.restore(saved) for saved in state["ledgers"]]
        self._open()
        self._note_spellings(self.units_)

    def _open(self) -> None:
        """Looks up, once, all that a call would otherwise spend most of its time on."""
        *transformers, self._estimator = unwrap(self.model)
        if not isinstance(self._estimator, Streamable):
            raise TypeError(
                f"FleetMonitor cannot stream {type(self._estimator).__name__}. The model, or the "
                "last step of its Pipeline, must be a skrel estimator of remaining life."
            )
        check_is_fitted(self._estimator)
        self._steps = [_open_step(step) for step in transformers]
        last = unwrap(self.model, "__skrel_rule__")[-1]
        self._rule = last.__skrel_rule__() if hasattr(last, "__skrel_rule__") else None
        questions = [interval_levels(self.coverage)]
        if self._rule is not None:
            questions.append(np.array([self._rule.horizon]))
        self._stream = self._estimator.__skrel_stream__(*questions)
        self._schema, self._lock = schema_of(self._estimator), threading.Lock()
        self._spellings: dict[str, Hashable] = {}

    def _warn_of_doubtful_units(self, new_units: list[Hashable], panel: Panel) -> None:
        """A unit that is not really new would start its life again, silently."""
        alike = (self._spellings.get(spelling(unit)) for unit in new_units)
        warn_of_lookalikes(new_units, self._schema.unit_col, filter(None, alike))
        checks_itself = hasattr(self._stream, "advance_with_status")
        if len(new_units) == len(panel.units) and not checks_itself:
            self._schema.warn_of_cut_histories(panel)

    def _note_spellings(self, units: list[Hashable]) -> None:
        self._spellings.update((spelling(unit), unit) for unit in units if isinstance(unit, str))

    def _columns(self, life: Floats, status: dict[str, Array] | None) -> dict[str, Array]:
        columns = {"rul": life[:, 0], "lower": life[:, 1], "upper": life[:, 2]}
        if self._rule is not None:
            columns["risk"] = 1 - life[:, 3]
            columns["action"] = self._rule.actions(columns["risk"])
        if self.status:
            columns |= status or unchecked_status(len(life))
        return columns

    def _known(self, units: Any) -> list[Hashable]:
        followed = self._ledgers[-1].rows
        if units is None:
            return list(followed)
        one_tuple = isinstance(units, tuple) and units in followed
        listed = as_keys([units] if one_tuple else units)
        for unit in listed:
            if unit not in followed:
                raise ValueError(f"Unit {unit!r} is not being followed; see units_.")
        return listed


def _open_step(step: Any) -> tuple[Any, Any, Any]:
    """A transformer and, if it reads histories, its stream and its schema."""
    if isinstance(step, StreamableStep):
        return step, step.__skrel_step__(), schema_of(step)
    # One that reads histories where the monitor cannot reach it would restart at each call.
    parts = [step, *step.get_params().values()] if hasattr(step, "get_params") else []
    for part in parts:
        if isinstance(part, StreamableStep | Streamable):
            raise TypeError(
                f"FleetMonitor cannot stream {type(part).__name__} in this place. Make skrel's "
                "transformers steps of the Pipeline itself, and its estimators the last step."
            )
    return step, None, None
