"""Brings the state of a format-1 object, and of the private objects in it, up to format 2."""

from collections.abc import Callable
from typing import Any

from skrel._core.packing import TAG_OF_CLASS, saved_as, tagged, unpack
from skrel._core.persistence import STAMP_KEY

State = dict[str, Any]
Upgrade = Callable[[State], None]

_UPGRADES: dict[type, Upgrade] = {}


@saved_as("format1.packed")
class Packed:
    """How format 1 stored the values that are now tagged."""

    kind: str
    content: Any


def upgrades(kind: type) -> Callable[[Upgrade], Upgrade]:
    """Registers a function that edits the attributes of an old ``kind``, or of a subclass.

    Inner objects are upgraded first. One that two models share is visited twice, so the
    function must leave an upgraded state as it is.
    """

    def register(upgrade: Upgrade) -> Upgrade:
        _UPGRADES[kind] = upgrade
        return upgrade

    return register


def rename(state: State, **new_name_by_old: str) -> None:
    for old, new in new_name_by_old.items():
        if old in state:
            state[new] = state.pop(old)


def migrate(kind: type, state: State) -> None:
    state.pop(STAMP_KEY, None)
    state.update({name: _migrated(value) for name, value in state.items()})
    for base in reversed(kind.__mro__):
        if base in _UPGRADES:
            _UPGRADES[base](state)


def _migrated(value: Any) -> Any:
    if isinstance(value, Packed):
        return unpack(tagged(value.kind, _migrated(value.content)))
    if type(value) in (list, tuple):
        return type(value)(map(_migrated, value))
    if type(value) is dict:
        return {key: _migrated(item) for key, item in value.items()}
    if type(value) in TAG_OF_CLASS:
        migrate(type(value), vars(value))
    return value
