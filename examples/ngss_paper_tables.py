"""
The tables of the NGSSEML paper
===============================

Reproduces Tables 3, 5, 6 and 7 of Santos, Franco and Gamerman's paper on their R package.

Needs $SKREL_DATA/ngss, which holds the four data sets of the R package.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from skrel import NGSSRegressor, PiecewiseExponentialHazard

folder = Path(os.environ.get("SKREL_DATA", ".")) / "ngss"
if not folder.is_dir():
    sys.exit("Set SKREL_DATA to a folder that holds ngss/.")
polio, returns, gte, sys1 = (
    pd.read_csv(folder / f"{name}.csv") for name in ("polio", "petrobras_returns", "gte", "sys1")
)

tables = {
    "Table 3: polio counts": (
        NGSSRegressor("poisson", prior_shape=0.3, prior_rate=0.1),
        # The package's seasonal columns are corrupt, but the paper used them.
        (polio[["cos12_pkg", "sin12_pkg", "cos6_pkg", "sin6_pkg"]], polio["cases"]),
        {"prior_shape": 0.2, "priors": {"coef": (0, 10)}},
    ),
    "Table 5: Petrobras returns": (
        NGSSRegressor("ged", prior_rate=0.01),
        (returns[[]], returns["log_return"]),
        {"priors": {"nu": (0.01, 0.01)}},
    ),
    "Table 6: GTE lifetimes": (
        PiecewiseExponentialHazard(grid="events", prior_rate=0.01),
        (np.empty((len(gte), 0)), gte[["time", "event"]]),
        {},
    ),
    "Table 7: SYS1 times between failures": (
        NGSSRegressor("sr_weibull", prior_rate=0.01),
        (sys1[["previous_failures"]], sys1["time_between_failures"] + 1e-5),
        {"priors": {"nu": (0.1, 0.1), "coef": (0, 100)}},
    ),
}

for title, (model, data, bayesian) in tables.items():
    fits = {"maximum likelihood": model.fit(*data).summary()}
    model.set_params(inference="quadrature", random_state=0, **bayesian)
    fits["posterior"] = model.fit(*data).summary()
    both = pd.concat({k: fit[["estimate", "lower", "upper"]] for k, fit in fits.items()}, axis=1)
    print(f"\n{title}\n{both.round(3).to_string()}")
