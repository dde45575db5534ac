"""A fitted RULRegressor run over a table, whole or a few rows at a time."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.parallel import shard_units, threads
from skrel._core.typing import Floats
from skrel._panel import Grid, Panel
from skrel.preprocessing import RegimeScaler
from skrel.rul._estimate import Describer
from skrel.rul._health import HealthIndices
from skrel.rul._training import Stages


@dataclass
class Assessment:
    """For the panel's sorted rows."""

    estimate: Floats
    health: Floats
    #: Filtered state probabilities, if they were asked for.
    proba: Floats


class LifeStream:
    """A unit's memory is that of the cleaning filter, then that of the describer."""

    def __init__(
        self,
        scaler: RegimeScaler,
        indices: HealthIndices,
        stages: Stages,
        levels: Floats,
        n_jobs: int | None,
    ) -> None:
        self._scaler, self._indices, self._stages = scaler, indices, stages
        self._levels, self._n_jobs = levels, n_jobs
        self._describer = Describer(stages.remover, stages.history, stages.hmm, stages.pivot)
        self.blank = np.concatenate([indices.blank, self._describer.blank])

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        estimate, calibration = (
            self.assess(panel, memory, previous).estimate,
            self._stages.calibration,
        )
        life = [calibration.mean(estimate), calibration.quantiles(estimate, self._levels)]
        return panel.clock.life_per_step * np.column_stack(life)

    def assess(
        self,
        panel: Panel,
        memory: Floats | None = None,
        previous: Floats | None = None,
        *,
        with_states: bool = False,
    ) -> Assessment:
        grid = scaled_grid(self._scaler, panel, previous)
        steps, split = grid.rows[panel.order], len(self._indices.blank)

        def work(span: slice) -> tuple[Floats, ...]:
            offsets = grid.offsets[span.start : span.stop + 1]
            rows = steps[panel.offsets[span.start] : panel.offsets[span.stop]] - offsets[0]
            values, offsets = grid.values[offsets[0] : offsets[-1]], offsets - offsets[0]
            own = np.tile(self.blank, (len(offsets) - 1, 1)) if memory is None else memory[span]
            health = self._indices.advance(values, offsets, own[:, :split])
            part = Grid(health, offsets, grid.units[span], rows)
            estimate, features, proba = self._describer.advance(part, own[:, split:])
            if self._stages.refinement is not None:
                estimate = self._stages.refinement.predict(features)
            return estimate, health[rows], proba if with_states else proba[:0].copy()

        spans = shard_units(grid.offsets)
        with threads(self._n_jobs if len(spans) > 1 else 1) as run:
            return Assessment(*map(np.concatenate, zip(*run(work, spans), strict=True)))


def scaled_grid(scaler: RegimeScaler, panel: Panel, previous: Floats | None = None) -> Grid:
    return replace(panel, values=scaler._apply(panel, np.empty(0), None)).on_grid(previous)
