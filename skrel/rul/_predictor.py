"""A fitted model run over a table, whole or a few rows at a time: batch and stream are one code."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skrel._core.parallel import ROWS_PER_SHARD, shard_units, threads
from skrel._core.persistence import saved_as
from skrel._core.typing import Floats
from skrel._panel import Panel
from skrel.rul._assessment import Assessment
from skrel.rul._estimates import HiddenLife
from skrel.rul._feeds import Findings, FleetProfile, Status
from skrel.rul._histories import Histories
from skrel.rul._reader import Readings
from skrel.rul._tracking import FittedParts, Tracker, have_started


@saved_as("rul.predictor")
@dataclass
class Predictor(FittedParts):
    hidden: HiddenLife | None
    profile: FleetProfile
    #: In the unit of life.
    cap: float
    #: Whether lives are whole steps.
    whole: bool

    def without_fold(self, fold: int) -> "Predictor":
        new, late = (blend.without_fold(fold) for blend in self.blends)
        return replace(self, blends=(new, late))

    def assess(
        self,
        panel: Panel,
        memory: Floats | None = None,
        previous: Floats | None = None,
        *,
        n_jobs: int | None = None,
        last_only: bool = False,
        without_drift: int | None = None,
    ) -> Assessment:
        """``without_drift`` is a sensor to hold at its baseline."""
        readings = self.reader.read(panel, previous, memory is not None and have_started(memory))

        def work(span: slice) -> tuple[Floats, Findings]:
            tracker = self._track(panel, readings, span, memory)
            if without_drift is not None:
                tracker.hold_at_baseline(without_drift)
            return tracker.assess(last_only)

        if len(panel.order) == 1:  # no pool, and BLAS would not start threads for one row
            rows, findings = work(slice(0, 1))
        else:
            with threads(n_jobs if len(panel.order) > ROWS_PER_SHARD else 1) as run:
                parts, found = zip(*run(work, shard_units(panel.offsets)), strict=True)
            rows, findings = np.vstack(parts), Findings.join(list(found))
        names = [*self.reader.sensor_names, *(fact.name for fact in self.reader.facts)]
        laws, step = (self.blends[0].law, self.blends[1].law), panel.clock.life_per_step
        return Assessment(rows, findings, laws, names, self.reader.tick, step, self.cap, self.whole)

    def states(self, panel: Panel) -> tuple[Floats, Floats]:
        """The hidden model's state probabilities and the health indices, for the sorted rows."""
        if self.hidden is None:
            raise ValueError(
                "There is no hidden model to explain rows by, as training had no sensor, or too "
                "few failures. Use explain(X, by='sensor')."
            )
        n_units = len(panel.units)
        histories = self._track(panel, self.reader.read(panel), slice(0, n_units), None).histories
        memory = np.tile(self.hidden.initial_memory(), (n_units, 1))
        found, health = self.hidden.filter(histories, memory)
        return found.proba, health

    def drift_costs(self, panel: Panel, n_jobs: int | None) -> dict[int, Floats]:
        """By the place of each sensor that varied in training, the life its drift takes off."""
        life = self.assess(panel, n_jobs=n_jobs).read()[:, 0]
        return {
            place: self.assess(panel, n_jobs=n_jobs, without_drift=sensor).read()[:, 0] - life
            for sensor, place in enumerate(self.reader.sensors.tolist())
        }

    def compare(self, panel: Panel) -> pd.DataFrame:
        """On the readings as they are: a whole batch out of range is what this must show."""
        readings, n_units = self.reader.read(panel), len(panel.units)
        lost = self._track(panel, readings, slice(0, n_units), None).checked.status >= Status.FROZEN
        values, gaps = np.where(lost, np.nan, readings.scaled), readings.gaps
        histories = Histories(values, values[:, :0], gaps, gaps, panel.offsets, readings.midlife)
        return self.profile.compare(histories.aged(np.zeros(n_units)), self.reader.sensor_names)

    def report(self, step: float) -> pd.DataFrame:
        frame = pd.DataFrame.from_dict(self.blends[0].report, "index", columns=["weight", "rmse"])
        frame["rmse"] *= self.reader.tick * step
        frame["relative_to_age"] = frame.rmse / (frame.rmse.iloc[0] or np.nan)
        return frame.rename_axis("estimate")

    def _track(
        self, panel: Panel, readings: Readings, span: slice, memory: Floats | None
    ) -> Tracker:
        offsets = panel.offsets[span.start : span.stop + 1]
        first_times, rows = panel.stamps[offsets[:-1], 0], slice(offsets[0], offsets[-1])
        own = (
            np.tile(self.initial_memory(), (len(first_times), 1))
            if memory is None
            else memory[span]
        )
        return Tracker(self, readings.take(rows, span), offsets - offsets[0], first_times, own)
