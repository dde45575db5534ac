"""State labels: checking lists of them, and turning them into numbers."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from skrel._core.typing import Array, Bools, Ints
from skrel._panel import as_keys

MAX_STATES = 1_000


def check_labels(labels: Any, name: str) -> list[Hashable]:
    """One label or a list of distinct labels, as a list."""
    listed = [x.item() if isinstance(x, np.number | np.str_) else x for x in as_keys(labels)]
    if not all(isinstance(x, Hashable) for x in listed) or len(set(listed)) < len(listed):
        raise ValueError(f"{name} must list distinct state labels; got {labels!r}.")
    if len(listed) > MAX_STATES:
        raise ValueError(f"{name} lists {len(listed):,} states; the limit is {MAX_STATES:,}.")
    return listed


def choose_states(declared: Any, seen: Iterable[Hashable]) -> list[Hashable]:
    """The declared states, which must include those seen, or else those seen, sorted."""
    found = list(seen)
    if declared is not None:
        states = check_labels(declared, "states")
        positions(found, states, "The data")
        return states
    try:
        return sorted(found)  # type: ignore[type-var]
    except TypeError:
        return sorted(found, key=repr)


def name_states(declared: Any, n: int) -> list[Hashable]:
    """The labels of a model given by its parameters."""
    states = check_labels(range(n) if declared is None else declared, "states")
    if len(states) != n:
        raise ValueError(f"states lists {len(states)} labels, but transmat has {n} states.")
    return states


def positions(labels: Iterable[Hashable], states: Sequence[Hashable], name: str) -> Ints:
    index = {state: i for i, state in enumerate(states)}
    try:
        return np.array([index[label] for label in labels], dtype=np.intp)
    except KeyError as error:
        raise ValueError(
            f"{name} names the unknown state {error.args[0]!r}; {describe(states)}"
        ) from None


def describe(states: Sequence[Hashable]) -> str:
    more = " and more" if len(states) > 12 else ""
    return f"the states are {list(states[:12])}{more}. Correct it, or list it in states= and fit."


def mask_of(labels: Any, states: Sequence[Hashable], name: str) -> Bools:
    mask = np.zeros(len(states), dtype=bool)
    mask[positions(check_labels(labels, name), states, name)] = True
    return mask


def as_array(states: Sequence[Hashable]) -> Array:
    """Integers if all labels are, else objects."""
    if all(type(state) is int and abs(state) < 2**63 for state in states):
        return np.array(states, dtype=np.int64)
    return np.fromiter(states, object, len(states))
