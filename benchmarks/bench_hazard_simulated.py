"""DynamicHazardClassifier on simulated data: failures on hard data, and coverage of its bands."""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from harness import print_machine, print_table

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.hazard.hard_data import IDS, KINDS, LINKS, METHODS, loss_ratio

RECIPES = {
    **{f"{link}, order {n}": {"link": link, "order": n} for link, n in product(LINKS, (1, 2))},
    "logit, weights and a static feature": {"weighted": True, "static_cols": ["x1"]},
}
DRIFTS = {
    "given": {"state_cov": 0.01},
    "estimated": {},
    "estimated, full": {"covariance_type": "full"},
    "estimated, diagonal": {"covariance_type": "diag"},
}


def failures() -> None:
    rows = []
    for name, params in RECIPES.items():
        cells = [name]
        for method in METHODS:
            runs = product(KINDS, range(3))
            ratios = np.array([loss_ratio(*run, method=method, **params)[0] for run in runs])
            cells.append(f"{(ratios > 1.03).sum()} ({ratios.max():.3f})")
        rows.append(cells)
    title = "Of 39 data sets, those over 1.03 times a static logistic fit's log-loss (worst ratio)"
    print_table(title, ["Model", *map(str.upper, METHODS)], rows)


def coverage() -> None:
    rows = []
    for drift, n_periods in product(DRIFTS, (20, 60)):
        covered = {0.9: [], 0.95: []}
        for seed in range(100):
            data = make_drifting_hazard(n_periods=n_periods, recurrent=True, random_state=seed)
            model = DynamicHazardClassifier(**IDS, **DRIFTS[drift])
            model.fit(data.X, data.y)
            truth = np.r_[data.intercept_path, data.coef_path.T.ravel()]
            for level, hits in covered.items():
                table = model.summary(level)
                hits.append((table["lower"] < truth) & (truth < table["upper"]))
        shares = [f"{np.mean(hits):.1%}" for hits in covered.values()]
        rows.append([n_periods, drift, *shares])
    header = ["Periods", "state_cov", "90% band", "95% band"]
    print_table("Coverage of coefficient paths, in 100 fleets of 1,000 units", header, rows)


if __name__ == "__main__":
    print_machine()
    failures()
    coverage()
