"""Turns private objects, and values that skops cannot store, into tagged plain data and back."""

from collections.abc import Callable
from typing import Any, TypeVar

from skrel._core.plain_values import REBUILDERS, as_plain

Kind = TypeVar("Kind", bound=type)

CLASS_OF_TAG: dict[str, type] = {}
TAG_OF_CLASS: dict[type, str] = {}
_TAG = "__skrel__"


def saved_as(tag: str) -> Callable[[Kind], Kind]:
    """Gives a private class the name by which saved models know it. A tag never changes."""

    def register(kind: Kind) -> Kind:
        if CLASS_OF_TAG.setdefault(tag, kind).__qualname__ != kind.__qualname__:
            raise ValueError(f"The tag {tag!r} already belongs to {CLASS_OF_TAG[tag].__name__}.")
        TAG_OF_CLASS[kind] = tag
        return kind

    return register


def tagged(tag: str, content: Any) -> dict[str, Any]:
    return {_TAG: tag, "content": content}


def pack(value: Any) -> Any:
    kind = type(value)
    if kind in (str, int, float):
        return value
    if kind is list:
        return [pack(item) for item in value]
    if kind is dict:
        # skops writes keys as text, so it would merge 1 and "1".
        if _TAG in value or set(map(type, value)) not in (set(), {str}, {int}):
            return tagged("pairs", [[pack(key), pack(item)] for key, item in value.items()])
        return {key: pack(item) for key, item in value.items()}
    if kind in TAG_OF_CLASS:
        return tagged(TAG_OF_CLASS[kind], pack(dict(vars(value))))
    plain = as_plain(value)
    return value if plain is None else tagged(plain[0], pack(plain[1]))


def unpack(value: Any) -> Any:
    if type(value) is list:
        return [unpack(item) for item in value]
    if type(value) is not dict:
        return value
    if _TAG not in value:
        return {key: unpack(item) for key, item in value.items()}
    tag, content = value[_TAG], unpack(value["content"])
    if tag in REBUILDERS:
        return REBUILDERS[tag](content)
    if tag not in CLASS_OF_TAG:
        raise ValueError(f"This model holds a {tag!r}, which is unknown here. Upgrade skrel.")
    restored: Any = object.__new__(CLASS_OF_TAG[tag])
    vars(restored).update(content)
    return restored
