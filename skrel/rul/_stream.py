"""A fitted RULRegressor run over a table, whole or a few rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skrel._core.parallel import ROWS_PER_SHARD, shard_units, threads
from skrel._core.scaling import has_readings, last_marked
from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints
from skrel._panel import Grid, Panel
from skrel.preprocessing import RegimeScaler
from skrel.rul._calibration import Calibration
from skrel.rul._estimate import Describer
from skrel.rul._health import HealthIndices
from skrel.rul._training import Stages


@dataclass
class Assessment:
    """For the panel's sorted rows. The estimate is uncalibrated, and in steps."""

    estimate: Floats
    #: Steps since the row that the estimate was made at, the last whose readings told of wear.
    elapsed: Floats
    midlife: Bools
    health: Floats
    #: Filtered state probabilities, if they were asked for.
    proba: Floats

    def read(self, stages: Stages, ask: Callable[[Calibration, Floats], Floats]) -> Floats:
        """Puts a question to the calibration that each row belongs to."""
        answers = ask(stages.calibrations[0], self.estimate)
        if self.midlife.any():
            answers[self.midlife] = ask(stages.calibrations[1], self.estimate[self.midlife])
        for kind, calibration in enumerate(stages.uncapped):
            stale = np.flatnonzero((self.elapsed > 0) & (self.midlife == kind))
            for first in range(0, len(stale), ROWS_PER_SHARD):
                rows = stale[first : first + ROWS_PER_SHARD]
                left = calibration.after(self.estimate[rows], self.elapsed[rows], stages.cap)
                answers[rows] = ask(left, left.knots[:-1])
        return answers


class LifeStream:
    """A unit's memory is that of the cleaner, of the describer, and of its last estimate."""

    def __init__(
        self,
        scaler: RegimeScaler,
        indices: HealthIndices,
        stages: Stages,
        midlife_col: ColumnKey,
        levels: Floats,
        n_jobs: int | None,
    ) -> None:
        self._scaler, self._indices, self._stages = scaler, indices, stages
        self._midlife_col, self._levels, self._n_jobs = midlife_col, levels, n_jobs
        self._describer = Describer(stages.summaries, stages.hmm)
        blanks = [indices.cleaner.blank, self._describer.blank, np.full(2, np.nan)]
        self.blank, self._cuts = np.concatenate(blanks), np.cumsum([*map(len, blanks[:-1])])

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        def ask(table: Calibration, estimate: Floats) -> Floats:
            return np.column_stack([table.mean(estimate), table.quantiles(estimate, self._levels)])

        return panel.clock.life_per_step * self.assess(panel, memory, previous).read(
            self._stages, ask
        )

    def assess(
        self,
        panel: Panel,
        memory: Floats | None = None,
        previous: Floats | None = None,
        *,
        with_states: bool = False,
    ) -> Assessment:
        grid = scaled_grid(self._scaler, panel, previous)
        midlife = midlife_units(panel, self._midlife_col)
        steps = grid.rows[panel.order]

        def work(span: slice) -> tuple[Array, ...]:
            offsets = grid.offsets[span.start : span.stop + 1]
            rows = steps[panel.offsets[span.start] : panel.offsets[span.stop]] - offsets[0]
            values, offsets = grid.values[offsets[0] : offsets[-1]], offsets - offsets[0]
            own = np.tile(self.blank, (len(offsets) - 1, 1)) if memory is None else memory[span]
            cleaning, describing, latest = np.hsplit(own, self._cuts)
            health = self._indices.advance(values, offsets, midlife[span], cleaning)
            part = Grid(health, offsets, grid.units[span], rows)
            found = self._describer.advance(part, midlife[span], describing)
            refinement = self._stages.refinement
            estimate = (
                found.hidden_life if refinement is None else refinement.predict(found.features)
            )
            return (
                *_last_informed(estimate, part, latest),
                found.midlife,
                health[rows],
                found.proba if with_states else np.empty(0),
            )

        spans = shard_units(grid.offsets)
        with threads(self._n_jobs if len(spans) > 1 else 1) as run:
            return Assessment(*map(np.concatenate, zip(*run(work, spans), strict=True)))


def _last_informed(estimate: Floats, health: Grid, memory: Floats) -> tuple[Floats, Floats]:
    """For each row, the estimate at the last one with readings, and the steps since then.

    The memory holds those two for each unit. Its very first row counts as having readings.
    """
    steps, starts = health.rows, health.offsets[:-1]
    offsets = np.searchsorted(steps, health.offsets)
    unit = np.repeat(np.arange(len(starts)), np.diff(offsets))
    informed = has_readings(health.values[steps])
    informed[offsets[:-1][np.isnan(memory[:, 0])]] = True
    source = last_marked(informed, -1)
    remembered = source < offsets[unit]
    estimate = np.where(remembered, memory[unit, 0], estimate[source])
    elapsed = steps - np.where(remembered, starts[unit] - 1 - memory[unit, 1], steps[source])
    memory[:, 0], memory[:, 1] = estimate[offsets[1:] - 1], elapsed[offsets[1:] - 1]
    return estimate, elapsed.astype(np.float64)


def carried_forward(health: Floats, offsets: Ints) -> Floats:
    """Rows without readings repeat the unit's last with any; before those, they are 0."""
    own = has_readings(health)
    own[offsets[:-1]] = True
    return np.nan_to_num(health[last_marked(own, 0)])


def midlife_units(panel: Panel, midlife_col: ColumnKey) -> Bools:
    if midlife_col is None:
        return np.zeros(len(panel.units), dtype=bool)
    return panel.first_flags(midlife_col, "midlife_col")


def scaled_grid(scaler: RegimeScaler, panel: Panel, previous: Floats | None = None) -> Grid:
    """The standardised sensors, then the settings."""
    settings = scaler._settings(panel)
    values = np.hstack([scaler._scaled(panel, settings), settings])
    return replace(panel, values=values).on_grid(previous)
