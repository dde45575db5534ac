"""Tables of finite numbers from text, as programs, editors and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skrel._core.typing import Floats
from skrel.datasets._archives import Content

# UTF-32 goes first because its little-endian mark starts with UTF-16's.
_ENCODING_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Byte-order marks left by joining files, the DOS end mark, and typographic spaces and minus.
_REPLACEMENTS = (("\ufeff", ""), ("\x1a", ""), ("\xa0", " "), ("\u2212", "-"))
_NOT_BLANK = re.compile(r'[^\s,;"]')
_SEPARATOR_HINT = re.compile(r'"?sep=.?"?\s*', re.IGNORECASE)


class TextTable(NamedTuple):
    """Rows of numbers, with the line that each came from."""

    values: Floats
    line_numbers: list[int]
    label: str

    def error(self, row: int, problem: str) -> ValueError:
        return _line_error(self.label, self.line_numbers[row], problem)


def parse_table(content: Content, columns: Sequence[str]) -> TextTable:
    """The numbers of a file with these columns, or a ValueError that names the line."""
    label = content.label
    text = _decode(content)
    all_lines = text.split("\n")
    numbers = [at for at, line in enumerate(all_lines, 1) if _NOT_BLANK.search(line)]
    if numbers and _SEPARATOR_HINT.fullmatch(all_lines[numbers[0] - 1]):
        del numbers[0]
    if not numbers:
        raise _line_error(label, 1, "the file is empty. Replace it with a fresh copy.")

    first_line = all_lines[numbers[0] - 1]
    separator = _find_separator(first_line)
    first_cells = _split(first_line, separator)
    names = list(columns)
    if _is_header(first_cells, len(columns)):
        header_number = numbers.pop(0)
        names = _order_by_header(first_cells, columns, label, header_number)
        if not numbers:
            raise _line_error(label, header_number, "the file is empty apart from this header.")

    lines = [all_lines[number - 1] for number in numbers]
    values = _parse_clean(lines, separator, len(names))
    if values is None:
        values = _parse_by_cell(lines, numbers, separator, names, label)
    table = TextTable(values[:, [names.index(name) for name in columns]], numbers, label)
    if numbers[-1] == len(all_lines) and _last_number_is_cut(lines):
        raise table.error(
            -1,
            "the file looks truncated: it stops in a number with fewer decimals than on every "
            "other line. Replace it with a fresh copy, or end the line if it is complete.",
        )
    return table


def _line_error(label: str, line_number: int, problem: str) -> ValueError:
    return ValueError(f"{label}, line {line_number}: {problem}")


def _decode(content: Content) -> str:
    data = content.data
    encoding = next((name for mark, name in _ENCODING_MARKS if data.startswith(mark)), "utf-8")
    # Without a mark, UTF-16 shows as a zero in every other byte.
    if encoding == "utf-8" and (data[0:4:2] == b"\0\0") != (data[1:4:2] == b"\0\0"):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # An undecodable byte is harmless in a header, and is reported with its line in a number.
    text = data.decode(encoding, errors="replace")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    for old, new in _REPLACEMENTS:
        text = text.replace(old, new)
    if "\0" in text:
        raise _line_error(
            content.label,
            text.count("\n", 0, text.index("\0")) + 1,
            "found binary data. The file must be text: plain, gzipped or zipped.",
        )
    return text


def _find_separator(line: str) -> str | None:
    """None stands for any run of spaces and tabs."""
    if ";" in line:
        return ";"
    words = line.split()
    if not _is_number(words[0]):
        # Either a header, whose names may hold spaces, or numbers joined by commas.
        return next((mark for mark in "\t," if mark in line.strip()), None)
    # Decimal commas between spaces are fewer than the gaps, since ids have none.
    return "," if "," in line and line.count(",") + 1 >= len(words) else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    # Spreadsheets turn trailing spaces into empty columns.
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _to_number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return None


def _is_number(cell: str) -> bool:
    return _to_number(cell.strip('"').replace(",", ".")) is not None


def _is_header(cells: list[str], n_columns: int) -> bool:
    if len(cells) < n_columns:
        return False
    # pandas writes the positions of unnamed columns as their header.
    is_positions = n_columns > 1 and cells == [str(at) for at in range(len(cells))]
    return is_positions or not any(map(_is_number, cells))


def _order_by_header(
    header: list[str], columns: Sequence[str], label: str, line_number: int
) -> list[str]:
    """The columns in the file's order. Unknown names are taken to be in the standard order."""

    def simplify(name: str) -> str:
        return re.sub(r"[\W_]", "", name.lower())

    known = {simplify(name): name for name in columns}
    names = [known.get(simplify(cell), "") for cell in header]
    if sorted(names) == sorted(columns):
        return names
    for at, name in enumerate(names):
        if name and at != columns.index(name):
            raise _line_error(
                label,
                line_number,
                f"the header has {header[at]!r} as column {at + 1} of {len(header)}, not column "
                f"{columns.index(name) + 1} of {len(columns)}. Keep only the standard columns, "
                "in the standard order or all under their standard names.",
            )
    return list(columns)


def _parse_clean(lines: list[str], separator: str | None, n_columns: int) -> Floats | None:
    try:
        values = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), n_columns) and np.isfinite(values).all() else None


def _parse_by_cell(
    lines: list[str], numbers: list[int], separator: str | None, names: list[str], label: str
) -> Floats:
    # Beside decimal points, a comma might group thousands.
    has_decimal_commas = not any("." in line for line in lines)
    values = np.empty((len(lines), len(names)))
    for row, (line, number) in enumerate(zip(lines, numbers, strict=True)):
        cells = _split(line, separator)
        if len(cells) != len(names):
            raise _line_error(
                label,
                number,
                f"expected {len(names)} values but found {len(cells)} in {_excerpt(line)}. "
                "Mend or remove the line; if the file is truncated, get a fresh copy.",
            )
        for column, cell in enumerate(cells):
            value = _to_number(cell.replace(",", ".") if has_decimal_commas else cell)
            if value is None or not math.isfinite(value):
                raise _line_error(label, number, _describe_bad_cell(cell, names[column]))
            values[row, column] = value
    return values


def _describe_bad_cell(cell: str, column: str) -> str:
    if not cell:
        return f"{column} is empty. Fill it in or remove the line."
    remedy = "Correct it or remove the line."
    if "," in cell:
        remedy = "Use one decimal mark throughout the file, and no thousands separators."
    return f"{column} is {_excerpt(cell)}, which is not a finite number. {remedy}"


def _excerpt(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _last_number_is_cut(lines: list[str]) -> bool:
    """Whether a file written with fixed decimals stops short of them."""

    def count_decimals(line: str) -> int:
        ending = line.rstrip().rpartition(".")[2]
        return len(ending) if ending.isdigit() else 0

    if len(lines) < 2 or lines[-1][-1].isspace():
        return False
    usual = count_decimals(lines[0])
    return count_decimals(lines[-1]) < usual and all(
        count_decimals(line) == usual for line in lines[:-1]
    )
