"""Checks of parameters and small arguments. Each returns the value in its canonical type."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from skrel._core.typing import Floats, Seed

#: Most cells in one result (8 GB).
MAX_RESULT_CELLS = 1_000_000_000


def check_integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or value < low or (high is not None and value > high):
        bounds = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be an integer {bounds}; got {value!r}.")
    return int(value)


def check_number(
    value: Any, name: str, low: float = -np.inf, high: float = np.inf, *, strict: bool = False
) -> float:
    """A finite number between the bounds, which ``strict`` excludes."""
    if isinstance(value, Real) and not isinstance(value, bool) and not _overflows(value):
        number = float(value)
        if np.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return number
    words = ("above", "below") if strict else ("of at least", "at most")
    limits = [f" {word} {at:g}" for word, at in zip(words, (low, high), strict=True)]
    stated = " and".join(text for text in limits if "inf" not in text)
    raise ValueError(f"{name} must be a finite number{stated}; got {value!r}.")


def _overflows(value: Real) -> bool:
    return isinstance(value, int) and value.bit_length() > 1023


def check_option(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def check_options(values: Any, name: str, options: Collection[str]) -> frozenset[str]:
    """None, one or several of the options."""
    if values is None:
        return frozenset()
    listed = values if isinstance(values, list | tuple | set | frozenset) else [values]
    return frozenset(check_option(value, f"Each entry of {name}", options) for value in listed)


def check_floats(values: ArrayLike, name: str, shape: tuple[int, ...] | None = None) -> Floats:
    """A new array of finite numbers."""
    try:
        kind = np.asarray(values).dtype.kind
        if kind in "mM":
            raise ValueError("divide timedeltas by one step of time.")
        if kind == "c":
            raise ValueError("complex ones have no meaning here.")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers only; it has NaN or infinity.")
    return array


def check_probabilities(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Floats:
    """Distributions along the last axis, with rounding in their sums removed."""
    array = check_floats(values, name, shape)
    if (array < 0).any():
        raise ValueError(f"{name} must not hold negative probabilities.")
    sums = array.sum(axis=-1, keepdims=True)
    wrong = np.flatnonzero(np.abs(sums - 1) > 1e-6)
    if wrong.size:
        what = name if array.ndim == 1 else f"Row {wrong[0]} of {name}"
        raise ValueError(f"{what} must sum to 1; it sums to {sums.flat[wrong[0]]:.8g}.")
    return array / sums


def check_vector(values: ArrayLike, name: str) -> Floats:
    """A number or a non-empty list of finite numbers, as a 1-D array."""
    if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M"):
        raise ValueError(f"{name} must be numbers, not dates or durations: count time steps.")
    array = np.atleast_1d(check_floats(values, name))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or a non-empty list of numbers.")
    return array


def check_quantiles(quantiles: ArrayLike) -> Floats:
    levels = check_vector(quantiles, "quantiles")
    if ((levels <= 0) | (levels >= 1)).any():
        raise ValueError(f"quantiles must lie strictly between 0 and 1; got {levels.tolist()}.")
    return levels


def interval_levels(coverage: float) -> Floats:
    """The two quantile levels of a central interval."""
    tail = (1 - check_number(coverage, "coverage", 0, 1, strict=True)) / 2
    return np.array([tail, 1 - tail])


def check_result_size(n_rows: int, n_columns: int, name: str) -> None:
    if n_rows * n_columns > MAX_RESULT_CELLS:
        raise ValueError(
            f"{name} asks for {n_columns:,} values at each of {n_rows:,} rows, above the limit of "
            f"{MAX_RESULT_CELLS:,} in all. Ask for fewer, or pass fewer units at a time."
        )


def check_sample_weight(sample_weight: ArrayLike | None, n_rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    weights = check_floats(sample_weight, "sample_weight", (n_rows,))
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be non-negative, with at least one weight above zero.")
    if weights.max() > 1e100:
        raise ValueError("sample_weight must be at most 1e100, or its sums overflow. Rescale it.")
    return weights


def make_rng(random_state: Seed) -> np.random.Generator:
    """A Generator from anything that scikit-learn accepts as ``random_state``, or a Generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        legacy = check_random_state(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1, a RandomState or a "
            f"Generator; got {random_state!r}."
        ) from None
    return np.random.default_rng(legacy.randint(2**31 - 1, size=4))


def draw_seed(rng: np.random.Generator) -> int:
    """A ``random_state`` for a scikit-learn estimator."""
    return int(rng.integers(2**31 - 1))
