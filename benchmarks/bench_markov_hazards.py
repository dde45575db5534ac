"""Inspections and covariates in SemiMarkovReliability: coverage, and growth of the cost.

Run ``python -m benchmarks.bench_markov_hazards``. An optional argument sets the replicates.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

from benchmarks.harness import print_table
from skrel import SemiMarkovReliability
from tests.markov.models import IDS, STATES, UP, inspected, plant

WEIBULL = {"sojourn": "weibull", "sojourn_by": "origin"}
LOAD, VISITS = {"covariate_cols": "load"}, {"rows": "inspection"}
#: The parameters, and the share of the steps that are seen.
SETTINGS = {
    "Covariates, nonparametric": (LOAD, 1),
    "Covariates, Weibull by origin": (LOAD | WEIBULL, 1),
    "Inspections, nonparametric": (VISITS, 0.3),
    "Inspections, Weibull by origin": (VISITS | WEIBULL, 0.3),
}


def new(params):
    return SemiMarkovReliability(UP, states=STATES, **params, **IDS)


def indicators(model, unit):
    curves = model.reliability([5, 15, 30], X=unit), model.availability(15, X=unit)
    return np.vstack([*curves, model.mttf(X=unit)])


def coverage(params, share, replicates):
    """Of a unit of high load, if there are covariates. The truth is a fit to a large fleet."""
    unit, rng, hits = {"load": 1} if share == 1 else None, np.random.default_rng(0), []
    truth = new(WEIBULL | (LOAD if unit else {})).fit(plant(500, 60, seed=0))
    exact = indicators(truth, unit)[:, 0]
    for seed in range(replicates):
        groups = [
            truth.sample(40, 40, random_state=rng, X=unit and {"load": x}) for x in (-1, 0, 1)
        ]
        X = pd.concat([group.assign(unit=group.unit + 40 * i) for i, group in enumerate(groups)])
        _, _, lower, upper = indicators(new(params).fit(inspected(X, share, seed)), unit).T
        hits.append((lower <= exact) & (exact <= upper))
    return [f"{100 * share:.1f}" for share in np.mean(hits, axis=0)]


def seconds(params, share, n_units, n_steps):
    X = inspected(plant(n_units, n_steps, seed=0), share)
    start = time.process_time()
    model = new(params).fit(X)
    fitted = time.process_time()
    model.predict_interval(X)
    return np.array([fitted - start, time.process_time() - fitted])


def main():
    warnings.simplefilter("ignore")
    replicates, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 100, []
    for name, setting in SETTINGS.items():
        usual, wide, long = (seconds(*setting, *n) for n in ((600, 50), (6000, 50), (600, 500)))
        rows.append([name, *(f"{x:.2g}" for x in (*usual, *wide / usual, *long / usual))])
    print_table(
        "Processor seconds for 600 units of 50 steps, and their growth with ten times as much",
        [
            "Model",
            "Fit",
            "Intervals",
            "Fit, units",
            "Intervals, units",
            "Fit, steps",
            "Intervals, steps",
        ],
        rows,
    )
    if replicates:
        print_table(
            f"Coverage (%) of 95% intervals in {replicates} records of 120 units of 40 steps",
            ["Fit", "R(5)", "R(15)", "R(30)", "A(15)", "MTTF"],
            [[name, *coverage(*setting, replicates)] for name, setting in SETTINGS.items()],
        )


if __name__ == "__main__":
    main()
