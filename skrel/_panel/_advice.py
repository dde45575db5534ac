"""Guesses why a table cannot be read, and words a remedy. Only errors come here."""

import re
from collections.abc import Hashable, Iterable, Sequence
from difflib import get_close_matches
from typing import Any

import pandas as pd

KEEP_IDS = (
    "To keep ids through a Pipeline, put them in the index (X.set_index([...])) and call "
    "pipeline.set_output(transform='pandas'), or pass them through a ColumnTransformer with "
    "verbose_feature_names_out=False."
)
#: A header is looked for in this many rows.
HEAD_ROWS = 20

_SEPARATORS = (";", "\t", "|", ",", " ")
_MINUS, _GROUP_MARKS = "\u2212", " '\u00a0\u202f\u2019"
#: Ways to write a number that pandas leaves as text: a pattern, and what to do about it.
_NOTATIONS = {
    r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?": (
        "If its commas are decimal marks, read the file with decimal=',' (polars: decimal_comma)."
    ),
    r"[-+]?\d{1,3}(?:,\d{3})+(?:\.\d+)?": (
        "If its commas group thousands, read the file with thousands=','."
    ),
    r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?": (
        "If its points group thousands, read the file with decimal=',', thousands='.'."
    ),
    rf"[-+]?\d{{1,3}}(?:[{_GROUP_MARKS}]\d{{3}})+(?:[.,]\d+)?": (
        "Its digits are grouped: give the mark between the groups as thousands= to read the file."
    ),
    rf"{_MINUS}\d[\d.,]*|\d[\d.,]*-|\(\d[\d.,]*\)": (
        "Its negative numbers need a plain minus sign in front. Use "
        rf"pd.to_numeric(column.str.replace(r'^[{_MINUS}(](.*?)\)?$|^(.*)-$', r'-\1\2', "
        "regex=True))."
    ),
}
_DATE = r"\d{1,4}([-./])\d{1,2}\1\d{1,4}"


def for_missing_column(key: Hashable, names: Sequence[Hashable], head: Iterable[Any]) -> str:
    """``head`` holds the first rows of the table."""
    wanted = _bare(key)
    for name in names:
        if str(name) == f"ï»¿{key}":
            return "The file opens with a byte-order mark: read it with encoding='utf-8-sig'."
        if _bare(name) == wanted:
            return f"Column {name!r} differs only in case, spaces or type: use that name."
    if separator := _separator(wanted, names):
        return _for_separator(separator)
    for number, row in enumerate(head):
        separator = _separator(wanted, row)
        if separator or wanted in map(_bare, row):
            return (
                f"The name stands in row {number}, so the file has a title above its header. Read "
                f"it with header={number + 1}{f', sep={separator!r}' if separator else ''} "
                "(polars: skip_rows)."
            )
    texts = [name for name in names if isinstance(name, str)]
    if 2 * sum(name.lstrip("-")[:1].isdigit() for name in texts) > len(names):
        return "The names look like data. If the file has no header, read it with names=[...]."
    close = get_close_matches(str(key), texts, n=1)
    return f"Is it {close[0]!r}? {KEEP_IDS}" if close else KEEP_IDS


def for_renamed_columns(missing: Iterable[Hashable], unseen: Iterable[Hashable]) -> str:
    spellings = {_bare(name): name for name in missing}
    twin = next((name for name in unseen if _bare(name) in spellings), None)
    return "" if twin is None else f"Rename {twin!r} to {spellings[_bare(twin)]!r}.\n"


def for_text(name: Hashable, column: pd.Series, label_roles: str) -> str:
    """The whole message for text where numbers belong. ``label_roles`` says where text may go."""
    column = column.astype(object).reset_index(drop=True).dropna()
    cells = column.map(str).str.strip()
    plain = pd.to_numeric(cells, errors="coerce").notna()
    written = {remedy: cells.str.fullmatch(form) for form, remedy in _NOTATIONS.items()}
    words = cells[~(plain | pd.DataFrame(written).any(axis=1))]
    is_text = column.map(lambda cell: isinstance(cell, str | bytes))
    row = next(iter([*words.index[:1], *cells.index[~plain][:1], is_text.idxmax()]))
    opening = f"Column {name!r} holds text ({column[row]!r} at row {row})."

    if len(words) == len(cells):
        return f"{opening} {_for_words(name, words, label_roles)}"
    remedies = []
    if (words == str(name).strip()).any():
        remedies.append("The header is repeated, as when files are joined: drop those rows.")
    elif list(words.index) == [0]:
        remedies.append("If that row holds the units, read the file with skiprows=[1].")
    if len(words) and not (words == str(name).strip()).all():
        remedies.append(
            "If such text marks a missing reading, read the file with na_values="
            f"{column[words.index].unique()[:5].tolist()} (polars: null_values)."
        )
    # Even a number that can be read may be misread, as 1.486 for 1486 is.
    numbers = ~cells.index.isin(words.index)
    odd = numbers & ~plain if (numbers & ~plain).any() else numbers & cells.str.contains("[.]")
    fitting = [remedy for remedy, fits in written.items() if odd.any() and fits[odd].all()]
    remedies += fitting or [remedy for remedy, fits in written.items() if (fits & ~plain).any()]
    if plain.all():
        remedies.append("If these are plain numbers stored as text, use pd.to_numeric.")
    return " ".join([opening, *remedies])


def for_text_times(name: Hashable, column: pd.Series) -> str:
    """The whole message. A format is always spelled out, as pandas may swap day and month."""
    cells = column.astype(object).dropna().map(str).str.strip()
    opening = f"Time column {name!r} holds text such as {cells.iloc[0]!r}."
    dated = cells[cells.str.match(_DATE)]
    if dated.empty and cells.str.fullmatch(r"[-+]?[\d.,\s]+").mean() > 0.5:
        return for_text(name, column, "")
    readable = {
        form: pd.to_datetime(cells, format=form, errors="coerce", utc=True).notna()
        for form in ([] if dated.empty else _date_formats(dated.iloc[0]))
    }
    most = max((good.sum() for good in readable.values()), default=0)
    if not most:
        return f"{opening} Convert it with pd.to_datetime, giving its format=, or pd.to_numeric."
    best = [form for form, good in readable.items() if good.sum() == most]
    zoned = ", utc=True" * bool(dated.str.contains(r":\d\d.*(?:Z|[-+]\d\d:?\d\d)$").any())
    padded = ".str.strip()" * bool((cells != column.astype(object).dropna().map(str)).any())
    remedy = f"Convert it with pd.to_datetime(X[{name!r}]{padded}, format={best[0]!r}{zoned})"
    if len(best) > 1:
        remedy += f" if the day comes first, or with format={best[1]!r} if the month does"
    odd = cells[~readable[best[0]]]
    first = f", after correcting {len(odd):,} cell(s) such as {odd.iloc[0]!r}" if len(odd) else ""
    return f"{opening} {remedy}{first}."


def _date_formats(example: str) -> list[str]:
    """Those that the example may follow, day first."""
    day, _, time = example.replace("T", " ").partition(" ")
    mark = re.sub(r"\d", "", day)[0]
    parts = day.split(mark)
    if len(parts[0]) == 4:
        return ["ISO8601"]
    hour, half = ("%I", " %p") if time.upper().endswith("M") else ("%H", "")
    clock = f" {hour}:%M{':%S' * (time.count(':') > 1)}{'.%f' * ('.' in time)}{half}" * bool(time)
    year = "%Y" if len(parts[-1]) == 4 else "%y"
    return [mark.join([*order, year]) + clock for order in (("%d", "%m"), ("%m", "%d"))]


def _for_words(name: Hashable, words: pd.Series, label_roles: str) -> str:
    for separator in _SEPARATORS[:3]:
        if separator in str(name) and words.str.contains(separator, regex=False).all():
            return _for_separator(separator)
    if words.str.match(_DATE).all():
        return "These are dates: drop the column, or convert it and name it as time_col."
    suffixes = words.str.extract(r"^[-+]?\d[\d.,]*(\s*[^\d\s.,].*)$")[0]
    if suffixes.notna().all() and suffixes.nunique() == 1:
        return (
            f"If these are numbers with a unit, use pd.to_numeric(X[{name!r}].str.removesuffix("
            f"{suffixes.iloc[0]!r}))."
        )
    return (
        f"{label_roles or 'If it matters, encode it as numbers, as pd.get_dummies does.'} "
        "Otherwise drop it, or name it as unit_col if it is the id."
    )


def _for_separator(separator: str) -> str:
    option = r"r'\s+'" if separator == " " else repr(separator)
    return (
        f"The file was read with the wrong separator: read it with sep={option} (polars: "
        "separator), and with decimal=',' if its numbers have decimal commas."
    )


def _separator(wanted: str, cells: Iterable[Any]) -> str | None:
    """The one by which some cell would fall into parts, among them the wanted name."""
    for cell in cells:
        for separator in _SEPARATORS if isinstance(cell, str) else ():
            parts = cell.split(separator)
            # Two words are more likely a name than a header.
            if len(parts) > 1 + (separator == " ") and wanted in map(_bare, parts):
                return separator
    return None


def _bare(name: Any) -> str:
    """A name without case, outer spaces, quotes or a byte-order mark."""
    return str(name).removeprefix("ï»¿").strip("\ufeff\u200b\u00a0\"' \t\r").casefold()
