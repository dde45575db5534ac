"""How a format-1 RULRegressor predicts: on a grid, by one estimate, with no check of its feeds.

The layout of a unit's memory is that of the monitors saved with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from skrel._core.history import running_total, summarise
from skrel._core.parallel import ROWS_PER_SHARD, shard_units, threads
from skrel._core.persistence import saved_as
from skrel._core.scaling import has_readings, last_marked
from skrel._core.typing import Array, Bools, ColumnKey, Floats
from skrel._core.warning import warn
from skrel._format1.rul.calibration import Calibration
from skrel._panel import Grid, Panel
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.preprocessing import BaselineRemover, HistoryFeatures, RegimeScaler
from skrel.rul._assessment import NOTHING
from skrel.rul._estimates import Refinement
from skrel.rul._estimates._hidden import stream_of
from skrel.rul._indices import HealthIndices

REFIT = "This model was fitted by an earlier release of skrel, which did not learn {}. Refit it."


@saved_as("rul.summaries")
@dataclass
class Summaries:
    remover: BaselineRemover
    history: HistoryFeatures
    baseline_steps: float
    pivot: float


@saved_as("rul.format1.stages")
@dataclass
class Stages:
    summaries: Summaries
    hmm: HybridSemiMarkovHMM
    refinement: Refinement | None
    #: For units seen from new, then for those first seen in mid-life if the model takes any.
    calibrations: list[Calibration]
    #: The same for the life before its cap; none if the labels were no countdown.
    uncapped: list[Calibration]
    cap: float


@dataclass
class OldAssessment:
    #: In steps, and the steps since the row that it was made at.
    estimate: Floats
    elapsed: Floats
    midlife: Bools
    health: Floats
    proba: Floats
    stages: Stages = field(repr=False)
    step: float
    cap: float

    def read(self, quantiles: Floats = NOTHING, times: Floats = NOTHING) -> Floats:
        def ask(table: Calibration, estimate: Floats) -> Floats:
            life = np.column_stack([table.mean(estimate), table.quantiles(estimate, quantiles)])
            life = np.minimum(life * self.step, self.cap)
            return np.hstack([life, table.survival(estimate, times / self.step)])

        answers = ask(self.stages.calibrations[0], self.estimate)
        if self.midlife.any():
            answers[self.midlife] = ask(self.stages.calibrations[1], self.estimate[self.midlife])
        for kind, calibration in enumerate(self.stages.uncapped):
            stale = np.flatnonzero((self.elapsed > 0) & (self.midlife == kind))
            for first in range(0, len(stale), ROWS_PER_SHARD):
                rows = stale[first : first + ROWS_PER_SHARD]
                left = calibration.after(self.estimate[rows], self.elapsed[rows], self.stages.cap)
                answers[rows] = ask(left, left.knots[:-1])
        return answers

    def status(self) -> dict[str, Array]:
        n_rows = len(self.estimate)
        return {"status": np.full(n_rows, "unchecked", object), "sensor": np.full(n_rows, None)}

    def warn(self, panel: Panel) -> None:
        """It has checked nothing."""

    def survival_draws(self, times: Floats, n_draws: int, rng: Any) -> Iterator[Floats]:
        warn(REFIT.format("its own error, so the interval is too narrow"))
        return iter([self.read(times=times)[:, 1:]] * n_draws)


@saved_as("rul.format1.predictor")
@dataclass
class OldPredictor:
    scaler: RegimeScaler
    indices: HealthIndices
    stages: Stages
    midlife_col: ColumnKey
    cap: float

    def initial_memory(self) -> Floats:
        return np.concatenate(self._initial_parts())

    def assess(
        self,
        panel: Panel,
        memory: Floats | None = None,
        previous: Floats | None = None,
        *,
        n_jobs: int | None = None,
        last_only: bool = False,
        with_states: bool = False,
    ) -> OldAssessment:
        values = np.hstack([self.scaler.__skrel_scale__(panel), self.scaler._settings(panel)])
        grid = replace(panel, values=values).on_grid(previous)
        midlife, steps = np.zeros(len(panel.units), dtype=bool), grid.rows[panel.order]
        if self.midlife_col is not None:
            midlife = panel.first_flags(self.midlife_col, "midlife_col")
        parts = self._initial_parts()
        initial, cuts = np.concatenate(parts), np.cumsum([*map(len, parts[:-1])])

        def work(span: slice) -> tuple[Array, ...]:
            offsets = grid.offsets[span.start : span.stop + 1]
            rows = steps[panel.offsets[span.start] : panel.offsets[span.stop]] - offsets[0]
            values, offsets = grid.values[offsets[0] : offsets[-1]], offsets - offsets[0]
            own = np.tile(initial, (len(offsets) - 1, 1)) if memory is None else memory[span]
            cleaning, *describing, latest = np.hsplit(own, cuts)
            cleaned = self.indices.cleaner.advance(values, offsets, midlife[span], cleaning)
            health = Grid(
                (cleaned - self.indices.origin) @ self.indices.weights,
                offsets,
                grid.units[span],
                rows,
            )
            estimate, late, proba = self._estimate(health, midlife[span], *describing)
            kept = proba if with_states else proba[:, :0]
            return *_last_informed(estimate, health, latest), late, health.values[rows], kept

        spans, rows = shard_units(grid.offsets), panel.last_rows if last_only else slice(None)
        with threads(n_jobs if len(spans) > 1 else 1) as run:
            found = [np.concatenate(column)[rows] for column in zip(*run(work, spans), strict=True)]
        return OldAssessment(*found, self.stages, panel.clock.life_per_step, self.cap)  # type: ignore[call-arg, arg-type]

    def states(self, panel: Panel) -> tuple[Floats, Floats]:
        found = self.assess(panel, with_states=True)
        return found.proba, found.health

    def drift_costs(self, panel: Panel, n_jobs: int | None) -> NoReturn:
        raise ValueError(REFIT.format("each sensor's part"))

    def compare(self, panel: Panel) -> NoReturn:
        raise ValueError(REFIT.format("what its fleet was like"))

    def report(self, step: float) -> NoReturn:
        raise ValueError(REFIT.format("a blend"))

    def _initial_parts(self) -> list[Floats]:
        """Of the cleaner, the mid-life flag, the steps watched, the baseline, the age, the history,
        the hidden model, and the last informed estimate."""
        count, n_spans = self.indices.count, len(self.stages.summaries.history.spans_)
        zeros = [np.zeros(size) for size in (1, 2 * count, 1, 2 * count * (1 + n_spans))]
        hidden = stream_of(self.stages.hmm).initial_memory
        return [
            self.indices.initial_memory(),
            np.full(1, np.nan),
            *zeros,
            hidden,
            np.full(2, np.nan),
        ]

    def _estimate(
        self, health: Grid, midlife: Bools, *memory: Floats
    ) -> tuple[Floats, Bools, Floats]:
        flag, watched, baseline, age, history, hidden = memory
        summaries, count, offsets = self.stages.summaries, self.indices.count, health.offsets
        first, ones = np.isnan(flag[:, 0]), np.ones(len(health.values))
        flag[first, 0] = midlife[first]
        n_rows = summaries.remover.n_rows_, summaries.history.baseline_rows_
        baseline[first & midlife, :count], history[first & midlife, :count] = n_rows
        begun = (
            running_total(has_readings(health.values).astype(float), offsets, watched[:, 0].copy())
            > 0
        )
        early = (
            running_total(begun.astype(float), offsets, watched[:, 0]) <= summaries.baseline_steps
        )
        start = summarise(health.values, offsets, ones, NOTHING, n_rows[0], early, baseline)[:, 0]
        drift = replace(health, values=health.values - start)
        life = stream_of(self.stages.hmm).filter(drift, flag[:, 0] == 1, hidden)
        late = np.repeat(flag[:, 0], health.lengths)[health.rows]
        ages = running_total(ones, offsets, age[:, 0])[health.rows] - 1
        views = summarise(
            health.values, offsets, ones, summaries.history.spans_, n_rows[1], early, history
        )[health.rows]
        if self.stages.refinement is None:
            return life.mean, late == 1, life.proba
        parts = views, views[:, 1:] - views[:, :1], views[:, 1:-1] - views[:, 2:]
        logs = np.log(ages + summaries.pivot), np.log(life.mean + summaries.pivot)
        stage = life.proba @ self.stages.hmm.state_places_["stage"].astype(np.float64)
        features = np.column_stack(
            [ages, *(part.reshape(len(ages), -1) for part in parts), late, *logs, stage]
        )
        features[np.isnan(features)] = 0
        return self.stages.refinement.predict(features), late == 1, life.proba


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
