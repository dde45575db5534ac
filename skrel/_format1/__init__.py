"""All that loading format 1 needs. Nothing else in skrel imports from here.

Format 1 named private classes by their modules. ``names`` lists them, ``install`` makes those
names importable whatever has become of the modules, and each other module here brings one
package's old objects up to date through ``upgrades``.
"""

import sys
from importlib import import_module
from types import ModuleType

from skrel._core.packing import CLASS_OF_TAG
from skrel._core.persistence import MIGRATIONS, SAVED_NAMES
from skrel._format1 import hazard, hsmm, markov, ngss, panel, rul, streaming  # noqa: F401
from skrel._format1.migration import migrate
from skrel._format1.names import PRIVATE_CLASSES, PUBLIC_CLASSES


def install() -> None:
    MIGRATIONS[1] = migrate
    classes = {path: CLASS_OF_TAG[tag] for path, tag in PRIVATE_CLASSES.items()}
    for path, home in PUBLIC_CLASSES.items():
        classes[path] = getattr(sys.modules[home], path.rpartition(".")[2])
    for path, kind in classes.items():
        module, _, name = path.rpartition(".")
        if vars(_module(module)).setdefault(name, kind) is not kind:
            raise ImportError(f"Saved models need the name {path}; call the new class otherwise.")
    SAVED_NAMES.update(classes)


def _module(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name, "Holds names for format 1 only."))
