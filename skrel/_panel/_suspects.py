"""Warnings of input that can be read, but is probably not what its owner meant."""

from collections.abc import Hashable, Iterable

from skrel._core.warning import warn


def spelling(label: Hashable) -> str:
    """What is left of a label without its type, its case and its outer spaces."""
    return str(label).strip().casefold()


def warn_of_lookalikes(
    labels: Iterable[Hashable], name: Hashable, known: Iterable[Hashable] = ()
) -> None:
    """Warns if a label of column ``name`` is spelled like another, or like a ``known`` one."""
    first = {spelling(label): label for label in known}
    for label in labels:
        twin = first.setdefault(spelling(label), label)
        if twin is not label and twin != label:
            warn(
                f"Column {name!r} has {label!r} beside {twin!r}. They differ only in case, outer "
                "spaces or type, but count as two. If they are one, clean the column, as with "
                f"X[{name!r}].astype(str).str.strip().str.upper()."
            )
            return
