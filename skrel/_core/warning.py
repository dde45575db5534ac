"""Raises skrel's warnings, and lets one part of skrel silence another's.

``warnings.catch_warnings`` swaps the whole process's filters, so on two threads it can leave a
warning silenced for good. A context variable belongs to one call, and to the threads it starts.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

#: A warning points at the first caller outside these packages.
LIBRARIES = frozenset({"skrel", "sklearn", "joblib", "contextlib"})

_SILENCED: ContextVar[tuple[tuple[type[Warning], str], ...]] = ContextVar("silenced", default=())


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warns at the user's line of code, unless a caller has ``silenced`` this warning."""
    if isinstance(message, Warning):
        category = type(message)
    for kind, start in _SILENCED.get():
        if issubclass(category, kind) and str(message).startswith(start):
            return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced(category: type[Warning] = Warning, starting_with: str = "") -> Iterator[None]:
    """Inside, ``warn`` drops the warnings of this category whose text starts so."""
    token = _SILENCED.set((*_SILENCED.get(), (category, starting_with)))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def filters_restored() -> AbstractContextManager[None]:
    """Undoes what scikit-learn's and pandas' own ``catch_warnings`` leave when they race.

    This is safe only around threads of skrel's own, in a process that has no others.
    """
    return warnings.catch_warnings()
