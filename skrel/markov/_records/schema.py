"""Which column of a record holds what, and what a step is."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.checks import check_option
from skrel._core.persistence import saved_as
from skrel._core.typing import Array, ColumnKey, Floats, Ints, TableLike
from skrel._panel import DAY, Clock, Panel, Schema, Table, as_keys, make_table
from skrel.durations import MAX_DURATION
from skrel.markov._records.covariates import Covariates
from skrel.markov._records.time_steps import MAX_STEPS_PER_GAP, step_for_stays, step_for_visits

ROWS = ("auto", "step", "episode", "change", "inspection")


@saved_as("markov.record_schema")
@dataclass
class RecordSchema(Schema):
    """A table of states. Columns without a role are ignored."""

    rows: str = "auto"
    #: Counts the steps in ``duration_col``; None unless rows are episodes.
    duration_clock: Clock | None = None
    #: Whether the model was given by its parameters, so that there is no step to learn.
    given: bool = False
    #: Whether a stay too short to fill a step gets one, or gives way to the step's last state.
    keeps_short_stays: bool = False
    covariates: Covariates | None = None

    @classmethod
    def of(cls, model: Any, *, keeps_short_stays: bool = False) -> "RecordSchema":
        rows = check_option(model.rows, "rows", ROWS)
        if rows == "auto" and model.duration_col is not None:
            rows = "episode"
        if (rows == "episode") != (model.duration_col is not None):
            raise ValueError("duration_col goes with rows='episode', and each needs the other.")
        if model.time_col is None and rows in ("change", "inspection"):
            raise ValueError(f"rows={rows!r} needs time_col, the time of each {rows}.")
        if model.time_col is None and model.time_step is not None and rows != "episode":
            raise ValueError("time_step needs time_col or duration_col; without them, drop it.")
        reserved = {"state_col": model.state_col, "duration_col": model.duration_col}
        if keys := as_keys(getattr(model, "covariate_cols", None)):
            reserved["covariate_cols"] = keys
        return cls(
            type(model).__name__,
            model.unit_col,
            model.time_col,
            reserved,
            model.time_step,
            min_features=0,
            allow_repeats=rows == "change" or (rows == "episode" and keeps_short_stays),
            rows=rows,
            keeps_short_stays=keeps_short_stays or rows == "inspection",
        )

    @classmethod
    def of_known(cls, model: Any, *, keeps_short_stays: bool = False) -> "RecordSchema":
        """For a model that is given by its parameters."""
        schema = replace(cls.of(model, keeps_short_stays=keeps_short_stays), given=True)
        schema.step_clock  # noqa: B018 - checks time_step
        return schema

    @property
    def life_clock(self) -> Clock:
        return self.step_clock

    @property
    def step_clock(self) -> Clock:
        """The clock that counts the model's steps."""
        clock = self.duration_clock if self.rows == "episode" else self.clock
        if clock is not None:
            return clock
        if self.time_step is None:
            return Clock()
        is_number = isinstance(self.time_step, int | float | np.integer | np.floating)
        return Clock.from_step("number" if is_number else "datetime", self.time_step)

    def learn(self, X: TableLike, bind: Any = None) -> Panel:
        table = Table(X)
        if not table.n_columns and not table.is_frame:
            raise ValueError(
                f"X has 0 feature(s) (shape={(table.n_rows, 0)}) while a minimum of 1 is required "
                "to hold the states."
            )
        if self.reserved["state_col"] is None:
            self.reserved = {**self.reserved, "state_col": table.name(self.state_position(table))}
        panel = super().learn(X, bind)
        if self.time_step is None and self.keeps_short_stays:
            self.time_step = self._step_off_the_grid(panel)
            if self.time_step is not None and self.rows != "episode":
                self.clock = panel.clock = Clock.from_step(panel.clock.kind, self.time_step)
        if self.rows == "episode":
            self.duration_clock = self.read_durations(panel.table)[1]
        if "covariate_cols" in self.reserved:
            self.covariates = Covariates.learn(panel.table, self.reserved["covariate_cols"])
        return panel

    def match_features(self, table: Table) -> list[int]:
        by_name = isinstance(self.reserved["state_col"], str)
        return [] if by_name else super().match_features(table)

    def state_position(self, table: Table) -> int:
        if self.reserved["state_col"] is not None:
            return table.locate(self.reserved["state_col"], "state_col")
        roles = self._roles(table, require_reserved=True)
        free = [i for i in range(table.n_columns) if i not in roles]
        if len(free) != 1:
            raise ValueError(
                f"Set state_col: X has {len(free)} columns that could hold the state "
                f"({[table.name(i) for i in free[:12]]})."
            )
        return free[0]

    def read_durations(self, table: Table) -> tuple[Array, Clock]:
        """The durations as they stand in the table, and the clock that counts their steps."""
        position = table.locate(self.reserved["duration_col"], "duration_col")
        times, name = table.times(position), table.name(position)
        kinds = [self.duration_clock.kind] if self.duration_clock else ["number", "timedelta"]
        if times.kind not in kinds:
            raise ValueError(
                f"Column {name!r} holds values of type {times.kind}, but durations must be of "
                f"type {' or '.join(kinds)}. Convert it."
            )
        if self.time_step is not None:
            return times.stamps[:, 0], Clock.from_step(times.kind, self.time_step)
        if times.kind == "timedelta":
            raise ValueError(f"Column {name!r} holds timedeltas: set time_step, such as '1h'.")
        return times.stamps[:, 0], Clock()

    def write_paths(
        self, paths: Ints, states: Array, covariates: Floats | None = None
    ) -> TableLike:
        """Simulated units, a row of ``paths`` each, as a table that ``read`` accepts."""
        if self.unit_col is None and len(paths) > 1:
            raise ValueError("Several units need an id column: set unit_col, or ask for one unit.")
        kept = np.ones(paths.shape, dtype=bool)
        if self.rows in ("episode", "change"):
            kept[:, 1:] = paths[:, 1:] != paths[:, :-1]
            kept[:, -1] |= self.rows == "change"
        units, ticks = np.nonzero(kept)
        cells: dict[ColumnKey, Any] = {self.unit_col: units}
        if self.time_col is not None:
            clock = (self.clock or Clock()) if self.rows == "episode" else self.step_clock
            cells[self.time_col] = clock.times_at(ticks)
        cells.pop(None, None)
        if self.rows == "episode":
            lengths = np.diff(np.flatnonzero(kept), append=paths.size)
            cells[self.reserved["duration_col"]] = lengths * self.step_clock.step
        if self.covariates is not None and covariates is not None:
            cells |= self.covariates.cells(covariates)
        return self._table_of(cells, states[paths[kept]])

    def _table_of(self, cells: dict[ColumnKey, Any], labels: Array) -> TableLike:
        key = self.reserved["state_col"]
        if self.names or any(isinstance(k, str) for k in [key, *cells]):
            cells["state" if key is None else key] = labels
            names: list[Any] = self.names or []
            named = {names[k] if names and isinstance(k, int) else k: v for k, v in cells.items()}
            if not isinstance(key, int):
                names = [name for name in names if name in named]
            return make_table(dict.fromkeys(names, 0) | named, [])
        numbers: list[Any] = [k for k in [key, *cells] if k is not None]
        width = self.n_columns or max(len(cells), *numbers, 0) + 1
        by_position: dict[Hashable, Any] = {k % width: cells.get(k, labels) for k in numbers}
        filler = labels if key is None else 0
        return make_table({i: by_position.get(i, filler) for i in range(width)}, None)

    def _step_off_the_grid(self, panel: Panel) -> Any:
        """A round step for a record that its own grid does not serve, else None."""
        if self.rows == "episode":
            times = panel.table.times(
                panel.table.locate(self.reserved["duration_col"], "duration_col")
            )
            rows = np.flatnonzero(np.isfinite(times.stamps[:, 0]))
            lengths = steps = times.stamps[rows, 0]
            kind, is_plain = times.kind, times.kind == "number"
        elif self.rows in ("change", "inspection"):
            starts = np.delete(np.arange(len(panel.order)), panel.last_rows)
            lengths, steps = np.diff(panel.stamps[:, 0])[starts], panel.gaps()[starts + 1]
            rows, kind, is_plain = panel.order[starts], panel.clock.kind, True
        else:
            return None
        if not len(rows) or kind.startswith("period"):
            return None
        on_grid = is_plain and (steps % 1 == 0).all() and steps.max() <= MAX_DURATION
        if self.rows == "inspection":
            serves = on_grid and np.median(steps) <= MAX_STEPS_PER_GAP
            return None if serves else step_for_visits(lengths, kind != "number")
        if on_grid:
            return None
        states = panel.table.categories(self.state_position(panel.table))[0][rows]
        return step_for_stays(lengths, states, kind != "number")

    def _arrange(self, table: Table, features: list[int]) -> Panel:
        return super()._arrange(table, [])

    def _clock_for(self, panel: Panel, kind: str) -> Clock:
        if self.rows == "episode":  # the time column only orders the rows
            return Schema._clock_for(replace(self, clock=Clock(kind)), panel, kind)
        if self.clock is not None or self.time_step is not None:
            return super()._clock_for(panel, kind)
        if self.given and "time" in kind:
            raise ValueError("To read dated rows, give time_step to from_params.")
        if self.given:
            return Schema._clock_for(replace(self, clock=Clock(kind)), panel, kind)
        elapsed = np.delete(np.diff(panel.stamps[:, 0]), panel.last_rows[:-1])
        if "time" not in kind and (elapsed == 1).all():
            return Clock(kind)
        learned = super()._clock_for(panel, kind)
        if self.rows in ("auto", "step"):
            return learned
        if learned.unit == "business day" and (replace(panel, clock=learned).gaps() % 1).any():
            learned = Clock(kind, "day")  # a stay goes on through the weekend
        # The gaps of a log are stays, so the commonest of them is not the step.
        if learned.unit == "month":
            return replace(learned, size=1.0)
        plain = [Clock(kind)]
        if "time" in kind:
            day = Clock(kind, size=DAY) if kind == "timedelta" else Clock(kind, "day")
            plain = [day, Clock(kind, size=DAY / 24)]
        for clock in plain:
            if (replace(panel, clock=clock).gaps() % 1 == 0).all():
                return clock
        return learned
