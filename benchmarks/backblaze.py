"""The Backblaze task: which disks fail in each 720 hours of their first 60 such periods."""

import numpy as np
import pandas as pd
from harness import data_folder

IDS = {"unit_col": "serial_number", "time_col": "tstart"}
PERIODS = {"period": 720, "n_periods": 60, "origin": 0}
START_STOP = IDS | PERIODS | {"stop_col": "tstop"}
MODELS = ["ST3000DM001", "ST4000DM000", "other_seagate", "western_digital"]
COUNTERS = ["smart_5", "smart_187", "smart_197", "smart_12"]


def load() -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Start-stop rows, whether each ends in failure, and its disk's fold. Fold 0 is the test."""
    raw = pd.read_csv(data_folder("backblaze") / "hds.csv.gz")
    X = raw[["serial_number", "tstart", "tstop"]].copy()
    for model in MODELS[:2]:
        X[model] = raw["model"] == model
    X["other_seagate"] = (raw["manufacturer"] == "ST") & ~raw["model"].isin(MODELS[:2])
    X["western_digital"] = raw["manufacturer"] == "WDC"
    X[MODELS] = X[MODELS].astype(float)
    raw["smart_12"] = raw["smart_12"].clip(upper=1000)
    X[COUNTERS] = np.log1p(raw[COUNTERS].fillna(0))
    return X, raw["fails"].to_numpy(), raw["fold"].to_numpy()
