"""The C-MAPSS file formats: sensor histories, and the remaining lives of test engines."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from skrel._core.typing import Floats
from skrel.datasets._archives import Content, unpack
from skrel.datasets._layout import ID_NAMES, SETTING_NAMES, name_sensors, row_index
from skrel.datasets._text_table import parse_table

SENSOR_NAMES = tuple(name_sensors(21))
#: Larger ids would be rounded on their way through float64.
_MAX_ID = 10**15


def read_cmapss(path: str | os.PathLike[str], *, member: str | None = None) -> pd.DataFrame:
    """Read one training or test file in the format of NASA's C-MAPSS data.

    Parameters
    ----------
    path : str or path-like
        A text file with 26 numbers on each line: unit, cycle, 3 settings and 21 sensors. It may
        be gzipped or zipped, be in UTF-8, UTF-16 or UTF-32, have a header row, and have spaces,
        tabs, commas or semicolons between the numbers.
    member : str, optional
        The file to read from a zip that holds several, such as ``"train_FD001.txt"``.

    Returns
    -------
    pandas.DataFrame
        The float64 columns ``setting_1`` to ``setting_3`` and ``sensor_1`` to ``sensor_21``,
        indexed by ``(unit, cycle)``, with rows in the file's order.

    Raises
    ------
    ValueError
        If the file is damaged. The message names the file, the line and the cause.

    See Also
    --------
    fetch_cmapss : A whole subset with its remaining lives.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file name or a Path; got {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise ValueError(f"{file} is a folder. Name one file in it, or use fetch_cmapss.")
    return parse_histories(unpack(file, member))


def parse_histories(content: Content) -> pd.DataFrame:
    columns = [*SETTING_NAMES, *SENSOR_NAMES]
    table = parse_table(content, [*ID_NAMES, *columns])
    ids = table.values[:, :2]
    bad_ids = np.argwhere((ids != np.rint(ids)) | (np.abs(ids) >= _MAX_ID))
    if bad_ids.size:
        row, column = bad_ids[0]
        raise table.error(
            row,
            f"{ID_NAMES[column]} is {ids[row, column]}, but must be a whole number of at most 15 "
            "digits. The first two columns are the unit and the cycle.",
        )
    index = row_index(ids[:, 0], ids[:, 1])
    if index.has_duplicates:
        row = int(index.duplicated().argmax())
        first = int((ids == ids[row]).all(axis=1).argmax())
        unit, cycle = index[row]
        raise table.error(
            row,
            f"unit {unit}, cycle {cycle} repeats line {table.line_numbers[first]}. Remove one of "
            "them; if files were joined, renumber their units.",
        )
    return pd.DataFrame(table.values[:, 2:], index=index, columns=columns)


def parse_final_lives(content: Content) -> Floats:
    table = parse_table(content, ["remaining life"])
    lives = table.values[:, 0]
    if (lives < 0).any():
        row = int((lives < 0).argmax())
        raise table.error(row, f"remaining life is {lives[row]:g}, but cannot be negative.")
    return lives
