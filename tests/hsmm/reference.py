"""Builds models and tables from the reference file."""

import json
from pathlib import Path

import numpy as np

from skrel import HybridSemiMarkovHMM
from skrel.durations import make_law
from skrel.emissions import Gaussian

REFERENCE = json.loads(
    (Path(__file__).parents[1] / "reference" / "hidden_semi_markov.json").read_text()
)
CASES = {case["name"]: case for case in REFERENCE["cases"]}


def model_of(case, **params):
    spec = case["model"]
    emission = Gaussian.from_params(
        **{p: [state[p] for state in spec["emission"]] for p in spec["emission"][0]},
        covariance_type=spec["covariance_type"],
        reg_covar=0,
    )
    return HybridSemiMarkovHMM.from_params(
        startprob=spec["startprob"],
        transmat=spec["transmat"],
        sojourn=[law and make_law(law["family"], **law["params"]) for law in spec["sojourn"]],
        emission=emission,
        failure_state=spec["failure_state"],
        max_duration=spec["max_duration"],
        **params,
    )


def readings(sequence):
    return np.array(sequence["X"], dtype=float)


def table_of(case):
    """All sequences, with the unit in column 0, and their endings."""
    parts = [np.insert(readings(s), 0, unit, axis=1) for unit, s in enumerate(case["sequences"])]
    return np.vstack(parts), {unit: s["end"] for unit, s in enumerate(case["sequences"])}
