"""The saved format: public classes under their public names, and tags for everything else.

A public class derives from ``Versioned``. A private one that a model holds is marked
``@saved_as("family.thing")`` and is stored as its tag and attributes, so it can move or be
renamed freely. Changing a tag or a saved attribute changes the format: raise FORMAT_VERSION, add
a migration, and add fixtures to tests/saved while keeping the old ones.
"""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import sklearn
from sklearn.base import BaseEstimator
from sklearn.exceptions import InconsistentVersionWarning

from skrel._core.packing import pack, saved_as, unpack
from skrel._core.warning import warn

__all__ = ["FormatStamp", "Versioned", "publish_names", "saved_as", "skops_trusted_types"]

FORMAT_VERSION = 2
#: MIGRATIONS[n] turns the state of any public object from format n into format n + 1, in place.
MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], None]] = {}
#: Every class name that a saved model of any format may hold.
SAVED_NAMES = {"numpy.dtype"}
STAMP_KEY = "_skrel_format"


class FormatStamp:
    """The versions that a model was saved with; you meet it only in lists of trusted types.

    It is saved first, so that it refuses a newer model before any unknown class in it is met.

    Attributes
    ----------
    version : int
        The saved format.
    sklearn_version : str or None
        The release of scikit-learn, which format 1 did not record.
    """

    def __init__(self) -> None:
        self.version = FORMAT_VERSION
        self.sklearn_version: str | None = sklearn.__version__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.version = _readable(state["version"])
        self.sklearn_version = state.get("sklearn_version")


class Versioned:
    """Stamps an object when it is saved, and migrates it when it is loaded."""

    def __getstate__(self) -> dict[str, Any]:
        state = self._export_state()
        # A law or a splitter gets a bare number, so that skops need trust only its own class.
        is_model = any(isinstance(part, BaseEstimator) for part in (self, *state.values()))
        return {STAMP_KEY: FormatStamp() if is_model else FORMAT_VERSION, **pack(state)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stamp = state.get(STAMP_KEY, 1)  # format 1 stamped estimators only
        saved_version = stamp.version if isinstance(stamp, FormatStamp) else _readable(stamp)
        state = unpack(state)
        state.pop(STAMP_KEY, None)
        for version in range(saved_version, FORMAT_VERSION):
            MIGRATIONS[version](type(self), state)
        if isinstance(stamp, FormatStamp) and isinstance(self, BaseEstimator):
            _compare_sklearn_versions(type(self).__name__, stamp.sklearn_version)
        self._import_state(state)

    def _export_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def _import_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def _readable(version: int) -> int:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in skrel's format {version}, but the installed skrel reads "
            f"formats up to {FORMAT_VERSION}. Upgrade skrel to load it."
        )
    return version


def _compare_sklearn_versions(name: str, saved: str | None) -> None:
    """scikit-learn does this for its own estimators only."""
    if saved not in (None, sklearn.__version__):
        warning = InconsistentVersionWarning(
            estimator_name=name,
            current_sklearn_version=sklearn.__version__,
            original_sklearn_version=saved,
        )
        warn(warning)


def publish_names(*modules: ModuleType) -> None:
    """Makes each savable class go by the first of these modules that exports it."""
    for module in modules:
        for name in module.__all__:
            kind = getattr(module, name)
            savable = inspect.isclass(kind) and issubclass(kind, Versioned | FormatStamp)
            if savable and "._" in kind.__module__:
                kind.__module__ = module.__name__
                if not inspect.isabstract(kind):
                    SAVED_NAMES.add(f"{module.__name__}.{name}")


def skops_trusted_types() -> list[str]:
    """List the types that saved skrel models hold, for ``skops.io.load(file, trusted=...)``.

    Types that you brought, such as a refiner or an emission of your own, are not listed.

    Returns
    -------
    list of str
        The public classes that can be saved, and the private names that format 1 used.

    Examples
    --------
    >>> import skrel
    >>> "skrel.RULRegressor" in skrel.skops_trusted_types()
    True
    """
    return sorted(SAVED_NAMES)
