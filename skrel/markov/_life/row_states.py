"""What is known of a unit at each of its rows, and what both ways to its life share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skrel._core.typing import Floats, Ints
from skrel._core.warning import warn

#: A life of more steps than this counts as endless. Floats still tell such steps apart.
MAX_LIFE = 16**12


@dataclass
class RowStates:
    states: Ints
    #: The steps spent in the state, the present one included.
    ages: Ints
    covariates: Floats
    #: After an inspection: the chance of that age and of each greater one.
    age_chances: Floats | None = None

    @property
    def has_known_ages(self) -> bool:
        """Also if the hazards do not depend on age."""
        return self.age_chances is None or self.age_chances.shape[1] == 1

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Any) -> Self:
        chances = None if self.age_chances is None else self.age_chances[rows]
        return type(self)(self.states[rows], self.ages[rows], self.covariates[rows], chances)


def warn_of_great_age(state: Hashable, oldest: int) -> None:
    warn(
        f"Some units have been in state {state!r} for longer than the {oldest} steps that its laws "
        "allow, and are treated as being of that age. Fit on longer records, or with a sojourn "
        "family that has a longer tail."
    )


def first_step_below(survival: Callable[[Ints], Floats], target: float, n: int) -> Floats:
    """For n curves that can be read at any step: where each falls to the target, by bisection."""
    low, high = np.zeros(n, dtype=np.intp), np.ones(n, dtype=np.intp)
    while (above := survival(high) > target).any() and high.max() < MAX_LIFE:
        low, high = np.where(above, high, low), np.where(above, 16 * high, high)
    while (high - low > 1).any():
        middle = (low + high + 1) // 2
        reached = survival(middle) <= target
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(above, np.inf, high)


def quantile_too_far(level: float, limit: int) -> ValueError:
    return ValueError(
        f"The {level:g} quantile of life lies beyond the limit of {limit:,} steps. Ask for a lower "
        "one, or fit with a longer time_step."
    )
