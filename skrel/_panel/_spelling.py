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
    old, new = ([x for x in given if isinstance(x, str)] for given in (known, labels))
    texts = old + new
    # Most columns are clean, and one long text is folded far faster than many short ones.
    folded = spelling("\0".join(texts)).split("\0")
    if len(set(map(str.strip, folded))) >= len(texts):
        return
    first = {spelling(label): label for label in old}
    for label in new:
        if first.setdefault(spelling(label), label) != label:
            warn(
                f"Column {name!r} has {label!r} beside {first[spelling(label)]!r}. They differ "
                "only in case, outer spaces or encoding, but count as two. If they are one, use "
                f"X[{name!r}].str.normalize('NFC').str.strip().str.upper()."
            )
            return
