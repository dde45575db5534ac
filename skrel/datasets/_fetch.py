"""A whole C-MAPSS subset, with the remaining life at every row."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skrel._core.checks import check_number, check_option
from skrel._core.typing import Floats
from skrel._core.warning import warn
from skrel.datasets import _source
from skrel.datasets._archives import Content
from skrel.datasets._download import download_archive, write_atomically
from skrel.datasets._layout import SETTING_NAMES, TARGET_NAME
from skrel.datasets._local import cmapss_folder, find_loose_files, find_zipped_files
from skrel.datasets._read import SENSOR_NAMES, parse_final_lives, parse_histories

#: Not NASA's own name for the archive, so that a user's copy is never overwritten.
CACHE_NAME = "skrel-download.zip"
_CONDITIONS = {
    "FD001": "one operating regime and one fault mode",
    "FD002": "six operating regimes and one fault mode",
    "FD003": "one operating regime and two fault modes",
    "FD004": "six operating regimes and two fault modes",
}


def fetch_cmapss(
    subset: str = "FD001",
    *,
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    on_mismatch: str = "warn",
    timeout: float = 30.0,
) -> Bunch:
    """Load a subset of NASA's C-MAPSS turbofan data, downloading it if need be.

    Parameters
    ----------
    subset : {"FD001", "FD002", "FD003", "FD004"}, default="FD001"
        FD002 and FD004 have six operating regimes; FD003 and FD004 have two fault modes.
    data_home : str or path-like, optional
        The data folder: by default ``SKREL_DATA``, else ``~/.cache/skrel``. The files lie in
        ``cmapss/`` inside it, plain, gzipped or in a zip. It may be read-only.
    download_if_missing : bool, default=True
        Whether to try the mirrors when the folder lacks the data.
    on_mismatch : {"warn", "raise", "ignore"}, default="warn"
        What to do about local files whose checksums are not NASA's. They are never replaced.
        A download with a wrong checksum is always refused.
    timeout : float, default=30.0
        Seconds that a mirror may stay silent. A whole transfer may take 30 times as long.

    Returns
    -------
    sklearn.utils.Bunch
        X_train, X_test : pandas.DataFrame
            Settings and sensors, indexed by ``(unit, cycle)``. Units count from 1 in both.
        y_train, y_test : pandas.Series
            The remaining life in cycles at every row, uncapped; 0 at a failure.
        setting_names, sensor_names : list of str
            The columns of each kind.
        verified : bool
            Whether all three files have NASA's checksums.
        DESCR : str
            A description, with the credit.

    Raises
    ------
    FileNotFoundError
        If the data are missing and are not to be downloaded.
    OSError
        If every mirror fails.
    ValueError
        If a local file is damaged, or is not NASA's and ``on_mismatch="raise"``.

    See Also
    --------
    read_cmapss : One file.
    make_degradation : A simulated fleet of the same shape.
    """
    check_option(subset, "subset", _CONDITIONS)
    check_option(on_mismatch, "on_mismatch", ("warn", "raise", "ignore"))
    timeout = check_number(timeout, "timeout", 0, 1e6, strict=True)
    if not isinstance(download_if_missing, bool | np.bool_):
        raise ValueError(f"download_if_missing must be True or False; got {download_if_missing!r}.")

    names = [f"{part}_{subset}.txt" for part in ("train", "test", "RUL")]
    files = _obtain(cmapss_folder(data_home), names, download_if_missing, timeout)
    train, test, lives = (files[name] for name in names)
    X_train, X_test = parse_histories(train), parse_histories(test)
    final_lives = parse_final_lives(lives)
    n_test_units = len(X_test.index.unique("unit"))
    if len(final_lives) != n_test_units:
        raise ValueError(
            f"{lives.label} has {len(final_lives)} remaining lives, but {test.label} has "
            f"{n_test_units} units. It needs one line for each, in order of unit number."
        )

    altered = _list_altered(files)
    if altered and on_mismatch != "ignore":
        message = (
            f"These are not NASA's {subset} data: the checksum differs for {altered}. Remove the "
            "files to get the originals, or pass on_mismatch='ignore' if they are your own."
        )
        if on_mismatch == "raise":
            raise ValueError(message)
        warn(message)

    return Bunch(
        X_train=X_train,
        y_train=_remaining_life(X_train, None),
        X_test=X_test,
        y_test=_remaining_life(X_test, final_lives),
        setting_names=list(SETTING_NAMES),
        sensor_names=list(SENSOR_NAMES),
        verified=not altered,
        DESCR=_describe(subset, altered),
    )


def _obtain(folder: Path, names: list[str], download: bool, timeout: float) -> dict[str, Content]:
    loose = find_loose_files(folder, names)
    if len(loose) == len(names):
        return loose
    missing = ", ".join(name for name in names if name not in loose)
    if altered := _list_altered(loose):
        raise FileNotFoundError(
            f"{folder} lacks {missing}, and NASA's would not belong with {altered}, whose checksum "
            "differs. Add what is missing, or move those files away to use the originals."
        )
    if zipped := find_zipped_files(folder, names):
        return zipped

    by_hand = f"put CMAPSSData.zip in {folder}, or set SKREL_DATA to a folder that holds cmapss/"
    if not download:
        raise FileNotFoundError(
            f"{folder} lacks {missing}. Pass download_if_missing=True, or {by_hand}. "
            f"The archive is published at: {' '.join(_source.MIRRORS)}"
        )
    try:
        archive, files = download_archive(timeout)
    except OSError as error:
        raise OSError(f"{error}\nTry again later, or {by_hand}.") from None
    try:
        write_atomically(folder / CACHE_NAME, archive)
    except OSError as error:
        warn(
            f"The C-MAPSS data were downloaded but cannot be kept in {folder} ({error}). Set "
            "data_home or SKREL_DATA to a writable folder to avoid downloading them again."
        )
    return {name: files[name] for name in names}


def _list_altered(files: dict[str, Content]) -> str:
    return ", ".join(
        file.label for name, file in files.items() if not _source.is_original(name, file.data)
    )


def _remaining_life(X: pd.DataFrame, final_lives: Floats | None) -> pd.Series:
    cycles = pd.Series(X.index.get_level_values("cycle"), index=X.index, dtype=np.float64)
    by_unit = cycles.groupby(level="unit")
    life = by_unit.transform("max") - cycles
    if final_lives is not None:
        life += final_lives[by_unit.ngroup().to_numpy()]
    return life.rename(TARGET_NAME)


def _describe(subset: str, altered: str) -> str:
    title = f"NASA C-MAPSS {subset}: simulated turbofan engines with {_CONDITIONS[subset]}."
    if altered:
        title = f"Local files in the C-MAPSS format, not NASA's {subset} data: {altered}."
    return (
        f"{title}\n\n"
        "Each row is one cycle of one unit, with 3 operating settings and 21 sensors. Training\n"
        "units fail at their last row; test units stop earlier. The target is the remaining life\n"
        "in cycles, uncapped.\n\n"
        f"C-MAPSS data: {_source.CREDIT}\n"
    )
