"""A fitted model as other packages meet it: as a stream, at units' latest rows, and held out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_quantiles, interval_levels
from skrel._core.typing import Array, Floats, Ints, TableLike
from skrel._panel import Panel, Schema
from skrel.rul._assessment import Assessment


class RULStream:
    def __init__(self, predictor: Any, levels: Floats, times: Floats, n_jobs: int | None) -> None:
        self._predictor, self._questions, self._n_jobs = predictor, (levels, times), n_jobs
        self.initial_memory = predictor.initial_memory()

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        found = self._predictor.assess(panel, memory, previous, n_jobs=self._n_jobs)
        found.warn(panel)
        return found.read(*self._questions)

    def advance_with_status(
        self, panel: Panel, memory: Floats, previous: Floats | None
    ) -> tuple[Floats, dict[str, Array]]:
        found = self._predictor.assess(panel, memory, previous, n_jobs=self._n_jobs)
        return found.read(*self._questions), found.status()


@dataclass
class LatestRows:
    """Each answer has a row per unit, in ascending order of id."""

    found: Assessment

    def mean(self) -> Floats:
        return self.found.read()[:, 0]

    def quantiles(self, levels: Floats) -> Floats:
        return self.found.read(levels)[:, 1:]

    def survival(self, times: Floats) -> Floats:
        return self.found.read(times=times)[:, 1:]

    def survival_draws(
        self, times: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        return self.found.survival_draws(times, n_draws, rng)

    def status(self) -> dict[str, Array]:
        return self.found.status()


class HeldOutRows:
    """The life methods for the training table, each unit by the estimates that never saw it.

    The weights and the calibration did see all units, but they have few degrees of freedom.
    """

    def __init__(
        self, predictor: Any, schema: Schema, panel: Panel, folds: Ints, n_jobs: int | None
    ) -> None:
        self._schema, self._n_rows, self._parts = schema, len(panel.order), []
        for fold in np.unique(folds):
            rows = panel.order[(folds == fold).repeat(panel.lengths)]
            part = schema.read(panel.table.take(rows))
            found = predictor.without_fold(fold).assess(part, n_jobs=n_jobs)
            self._parts.append((rows[part.order], found))

    def predict(self, X: TableLike) -> Floats:
        return self._read()[:, 0]

    predict_rul = predict

    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        return self._read(quantiles=check_quantiles(quantiles))[:, 1:]

    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        return self.predict_quantiles(X, interval_levels(coverage))

    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats:
        return self._read(times=self._schema.horizons(times))[:, 1:]

    def _read(self, **question: Floats) -> Floats:
        answers = np.empty((self._n_rows, 1 + sum(map(len, question.values()))))
        for rows, found in self._parts:
            answers[rows] = found.read(**question)
        return answers


def fingerprint(panel: Panel) -> list[int]:
    """Tells whether a table is the training one, whatever its row order."""
    parts = panel.values, panel.stamps, panel.offsets.astype(np.int64)
    return [crc32(np.ascontiguousarray(part).tobytes()) for part in parts]
