"""What the benchmarks share: timing, the real data, and tables."""

import os
import platform
import sys
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.utils import Bunch

from skrel._core import simd
from skrel.datasets import fetch_cmapss

CMAPSS_IDS = {"unit_col": "unit", "time_col": "cycle"}
#: The sensors that vary in FD001.
CMAPSS_SENSORS = [f"sensor_{k}" for k in (2, 3, 4, 7, 8, 9, 11, 12, 13, 14, 15, 17, 20, 21)]


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("SKREL_DATA", ".")) / name
    if not folder.is_dir():
        sys.exit(f"This benchmark needs real data: set SKREL_DATA to a folder that holds {name}/.")
    return folder


def cmapss(subset: str) -> Bunch:
    home = data_folder("cmapss").parent
    return fetch_cmapss(subset, data_home=home, download_if_missing=False, on_mismatch="raise")


def all_turbofans(part: str) -> pd.DataFrame:
    """One part, such as "X_train", of the four subsets together, with distinct unit ids."""
    parts = {k: cmapss(f"FD00{k}")[part] for k in range(1, 5)}
    return pd.concat(
        p.rename(index=lambda u, k=k: 1000 * k + u, level="unit") for k, p in parts.items()
    )


def best_times(calls: Mapping[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
    """The least wall time of each call, in seconds. Rivals take turns, so drift hits them alike."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_memory(call: Callable[[], Any]) -> float:
    """The most megabytes that Python and NumPy held during the call, beyond those before it."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def print_machine() -> None:
    cores, python = os.cpu_count(), platform.python_version()
    print(f"{platform.machine()}, {cores} cores, {simd.current()} kernels, Python {python}")


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """A Markdown table, ready for the docs."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in row) + " |")
    sys.stdout.flush()
