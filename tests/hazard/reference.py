"""The reference cases, as tables and estimators."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from skrel import DynamicHazardClassifier

_FILE = json.loads((Path(__file__).parents[1] / "reference" / "dynamic_hazard.json").read_text())
CASES = {case["id"]: case for case in _FILE["cases"]}


def ids_of(kind):
    return [name for name, case in CASES.items() if case["kind"] == kind]


def load(case):
    """X, y, weights, and the parameters that describe the table."""
    data = _FILE["datasets"][case["data"]]
    X = pd.DataFrame(data.get("X", np.empty((len(data["y"]), 0)))).add_prefix("x")
    X["unit"] = data["unit"]
    params = {"unit_col": "unit", "time_col": "start", "period": data["period"], "origin": 0}
    if data["format"] == "start_stop":
        X["start"], X["stop"], params["stop_col"] = data["start"], data["stop"], "stop"
    else:
        X["start"] = (np.array(data["period_index"]) - 1) * data["period"]
    params |= {key: case["settings"][key] for key in ("link", "n_periods")}
    params["partial_periods"] = "drop"  # the cases come from R
    return X, np.array(data["y"]), data.get("weight"), params


def fit(case, *, em_rounds=None, **overrides):
    X, y, weights, params = load(case)
    given = case["settings"]
    features = [name for name in X if name.startswith("x")]
    suffix = "" if em_rounds is None else "_init"
    params |= {
        "static_cols": features[len(features) - given["n_static"] :],
        f"initial_mean{suffix}": given["a_0"],
        f"state_cov{suffix}": given["Q"],
        "initial_cov": given["Q_0"],
        "transition": given.get("F"),
        "shuffle": False,
    }
    params |= {
        k: given[k] for k in ("method", "order", "denom_term", "learning_rate") if k in given
    }
    params |= {f"ukf_{k}": given[k] for k in ("alpha", "beta", "kappa") if k in given}
    if em_rounds is not None:
        params |= {"solver": "em", "max_iter": em_rounds, "tol": 0}
    return DynamicHazardClassifier(**params | overrides).fit(X, y, weights)
