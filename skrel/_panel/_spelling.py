"""Labels that count as two, but were probably meant as one."""

from collections.abc import Hashable, Iterable
from unicodedata import normalize

from skrel._core.warning import warn


def spelling(label: Hashable) -> str:
    """What is left of a label without its type, case, outer spaces and way of encoding accents."""
    return normalize("NFC", str(label)).strip().casefold()


def warn_of_lookalikes(
    labels: Iterable[Hashable], name: Hashable, known: Iterable[Hashable] = ()
) -> None:
    """Warns if a label of column ``name`` is spelled like another, or like a ``known`` one."""
    first = {spelling(label): label for label in known if isinstance(label, str)}
    for label in labels:
        if isinstance(label, str) and first.setdefault(spelling(label), label) != label:
            warn(
                f"Column {name!r} has {label!r} beside {first[spelling(label)]!r}. They differ "
                "only in case, outer spaces or encoding, but count as two. If they are one, use "
                f"X[{name!r}].str.normalize('NFC').str.strip().str.upper()."
            )
            return
