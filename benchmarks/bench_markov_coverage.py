"""How often the 95% intervals of SemiMarkovReliability hold the true value.

An optional argument sets the number of replicates of each setting.
"""

import sys
import warnings

import numpy as np
from harness import print_table
from joblib import Parallel, delayed

from skrel import SemiMarkovReliability
from skrel.durations import Weibull

COLUMNS = {"unit_col": "unit", "state_col": "state", "duration_col": "steps", "up_states": [0, 1]}
TRANSMAT = [[0, 0.7, 0.3], [0.55, 0, 0.45], [0.65, 0.35, 0]]
SHAPES = {
    (0, 1): (0.95, 1.6),
    (0, 2): (0.85, 1.2),
    (1, 0): (0.8, 1.3),
    (1, 2): (0.9, 1.4),
    (2, 0): (0.6, 0.9),
    (2, 1): (0.75, 1.1),
}
INDICATORS = ["R(5)", "R(15)", "R(30)", "A(15)", "MTTF", "BMP(15)", "RG(15)"]
NEW, MOSTLY_NEW, PARTLY_DOWN = [1, 0, 0], [0.7, 0.3, 0], [0.4, 0.2, 0.4]
#: Family, sojourn_by, sequences, steps and start law. One sequence cannot reveal a mixed start.
SETTINGS = {
    "Nonparametric, 1 x 5,000": ("nonparametric", "transition", 1, 5_000, NEW),
    "Nonparametric, 1 x 300": ("nonparametric", "transition", 1, 300, NEW),
    "Nonparametric, 100 x 20": ("nonparametric", "transition", 100, 20, MOSTLY_NEW),
    "The same, 40% starting down": ("nonparametric", "transition", 100, 20, PARTLY_DOWN),
    "Nonparametric by origin, 20 x 100": ("nonparametric", "origin", 20, 100, MOSTLY_NEW),
    "Discrete Weibull by origin, 20 x 100": ("discrete_weibull", "origin", 20, 100, MOSTLY_NEW),
    "Nonparametric by destination, 20 x 100": ("nonparametric", "destination", 20, 100, MOSTLY_NEW),
}


def indicators(model: SemiMarkovReliability) -> np.ndarray:
    """Rows of estimate, standard error, lower and upper bound."""
    rates = [model.failure_rate(15, kind) for kind in ("bmp", "rg")]
    return np.vstack([model.reliability([5, 15, 30]), model.availability(15), model.mttf(), *rates])


def coverage(setting: tuple, replicates: int) -> np.ndarray:
    family, by, n_units, n_steps, start = setting
    warnings.filterwarnings("ignore", "The longest stay")
    keys = {"transition": slice(None), "origin": 0, "destination": 1}[by]
    laws = {pair[keys]: Weibull.from_discrete(*shape) for pair, shape in SHAPES.items()}
    truth = SemiMarkovReliability.from_params(
        startprob=start, transmat=TRANSMAT, sojourn=laws, sojourn_by=by, **COLUMNS
    )
    exact, rng = indicators(truth)[:, 0], np.random.default_rng(0)
    model, hits = SemiMarkovReliability(sojourn=family, sojourn_by=by, **COLUMNS), []
    for _ in range(replicates):
        _, _, lower, upper = indicators(
            model.fit(truth.sample(n_units, n_steps, random_state=rng))
        ).T
        hits.append((lower <= exact) & (exact <= upper))
    return 100 * np.mean(hits, axis=0)


def main() -> None:
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000
    results = Parallel(-1)(delayed(coverage)(setting, replicates) for setting in SETTINGS.values())
    print_table(
        f"Coverage (%) of 95% intervals in {replicates:,} replicates; the target is 91 to 97",
        ["Fit, sequences x steps", *INDICATORS],
        [[name, *(f"{x:.1f}" for x in row)] for name, row in zip(SETTINGS, results, strict=True)],
    )


if __name__ == "__main__":
    main()
