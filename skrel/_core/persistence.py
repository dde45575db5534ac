"""The format version of saved models.

A saved model names classes by module, private ones too, and their attributes. Moving or renaming
any of those changes the format: raise FORMAT_VERSION, add a migration, and add fixtures to
tests/saved while keeping the old ones.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 1
#: MIGRATIONS[n] turns the state of any saved object from format n into format n + 1, in place.
MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], None]] = {}

_KEY = "_skrel_format"
_OTHER_TYPES = ("numpy.dtype",)


class FormatStamp:
    """Saved first, so that it refuses a newer model before any unknown class in it is met."""

    def __init__(self) -> None:
        self.version = FORMAT_VERSION

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in skrel's format {state['version']}, but the installed "
                f"skrel reads formats up to {FORMAT_VERSION}. Upgrade skrel to load it."
            )
        self.version = state["version"]


class Versioned:
    """Stamps an object when it is saved, and migrates it when it is loaded."""

    def __getstate__(self) -> dict[str, Any]:
        return {_KEY: FormatStamp(), **self._export_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        for version in range(state.pop(_KEY).version, FORMAT_VERSION):
            MIGRATIONS[version](type(self), state)
        self._import_state(state)

    def _export_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def _import_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def skops_trusted_types() -> list[str]:
    """The types that skrel's models are made of, for ``skops.io.load(file, trusted=...)``.

    Types that you brought, such as a refiner or an emission of your own, are not listed.
    """
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("skrel.")]
    names = {
        f"{value.__module__}.{value.__name__}"
        for module in modules
        for value in vars(module).values()
        if inspect.isclass(value) and value.__module__ == module.__name__
    }
    return sorted({*names, *_OTHER_TYPES})
