"""The likelihood fit shared by the laws with a few real parameters."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from skrel._core.checks import check_number
from skrel._core.newton import is_gain, maximize_by_differences
from skrel._core.typing import Floats
from skrel.durations._base import DurationLaw
from skrel.durations._counts import Counts, check_limit
from skrel.durations._logs import normalised_tables


def check_positive(value: Any, name: str, high: float = 1e12) -> float:
    return check_number(value, name, 1 / high, high)


class ParametricLaw(DurationLaw):
    """A law fitted by Newton's method on unconstrained coordinates.

    A family's formulas take its real parameters as arrays that broadcast against the
    durations, so one call evaluates a whole difference stencil.
    """

    #: The names of the real parameters, in the order in which the formulas take them.
    _fitted: ClassVar[tuple[str, ...]]
    #: The lower and upper corner of the box that a fit searches, in coordinates.
    _box: ClassVar[Floats]

    @property
    def params(self) -> dict[str, Any]:
        """The arguments of the constructor, by name, in a new dict."""
        return {name: getattr(self, name) for name in self._fitted}

    def n_parameters(self, max_duration: int | None = None) -> int:
        check_limit(max_duration)
        return len(self._fitted)

    @abstractmethod
    def _log_cells(self, n: int, max_duration: int | None, *values: Floats) -> Floats:
        """Log weights of 1..n and, if any are allowed, of all longer durations as one cell."""

    def _coordinates(self) -> Floats:
        return np.log(self._values()).ravel()

    @staticmethod
    def _values_at(coordinates: Floats) -> tuple[Floats, ...]:
        """The inverse of ``_coordinates``, along the first axis."""
        return tuple(np.exp(coordinates))

    def _values(self) -> tuple[Floats, ...]:
        return tuple(np.array([getattr(self, name)]) for name in self._fitted)

    def _moved_to(self, coordinates: Floats) -> Self:
        values = map(float, self._values_at(coordinates))
        return type(self)(**self.params | dict(zip(self._fitted, values, strict=True)))

    def _log_weights(self, max_duration: int) -> Floats:
        return self._log_cells(max_duration, max_duration, *self._values())

    def _guess(self, counts: Counts) -> Self:
        """A moment estimate that keeps whatever a fit holds fixed."""
        return self._start(counts)

    def _objective(self, counts: Counts, points: Floats) -> Floats:
        values = self._values_at(points.T[..., None])
        cells = self._log_cells(counts.longest, counts.max_duration, *values)
        return counts.mean_log_likelihood(*normalised_tables(cells))

    def _fit(self, counts: Counts, max_iter: int) -> Self:
        objective = partial(self._objective, counts)
        lower, upper = self._box
        here = self._coordinates()
        start = np.clip(here, lower, upper)
        best = maximize_by_differences(objective, start, lower, upper, max_iter)
        current = best.start_value if (start == here).all() else self._mean_log_likelihood(counts)
        if not best.is_peak:
            # A start far from the data can sit on a plateau or a cliff that Newton cannot leave.
            guess = np.clip(self._guess(counts)._coordinates(), lower, upper)
            came_far = np.abs(best.point - start).max() > 1 and (guess != start).any()
            if came_far or objective(guess[None])[0] > best.value:
                rival = maximize_by_differences(objective, guess, lower, upper, max_iter)
                best = rival if is_gain(rival.value, best.value) else best
        return self._moved_to(best.point) if is_gain(best.value, current) else self
