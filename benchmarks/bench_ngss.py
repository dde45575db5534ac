"""Speed of NGSSRegressor beside static Poisson regressions, on one thread."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from harness import best_times, data_folder, peak_memory, print_machine, print_table
from sklearn.linear_model import PoissonRegressor
from threadpoolctl import threadpool_limits

from skrel import NGSSRegressor


def polio_times():
    table = pd.read_csv(data_folder("ngss") / "polio.csv")
    X, y = table[["cos12_pkg", "sin12_pkg", "cos6_pkg", "sin6_pkg"]].to_numpy(), table.cases.values
    design = sm.add_constant(X)
    model = partial(NGSSRegressor, prior_shape=0.2, prior_rate=0.1, random_state=0)
    bayes = partial(model, priors={"coef": (0, 10)})
    fits = {
        "statsmodels GLM": lambda: sm.GLM(y, design, family=sm.families.Poisson()).fit(),
        "maximum likelihood": lambda: model().fit(X, y),
    }
    posteriors = {
        "posterior by quadrature": lambda: bayes(inference="quadrature").fit(X, y),
        "posterior by MCMC": lambda: bayes(inference="mcmc").fit(X, y),
    }
    return best_times(fits, 50) | best_times(posteriors, 3)


def polio():
    times = polio_times()
    rows = [
        [name, 1e3 * time, time / times["statsmodels GLM"], target]
        for (name, time), target in zip(times.items(), ["", 5, 500, 500], strict=True)
    ]
    print_table("Polio: 168 rows, 4 covariates", ["fit", "ms", "times the GLM", "target"], rows)


def drifting_counts(n_rows):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, 5))
    drift = 0.5 * np.sin(np.cumsum(rng.normal(0, 0.05, n_rows)))
    return X, rng.poisson(np.exp(1 + drift + X @ [0.3, -0.2, 0.1, 0.0, 0.2]))


def scaling():
    rows = []
    for n_rows in (10_000, 100_000, 1_000_000):
        data = drifting_counts(n_rows)
        ours = partial(NGSSRegressor().fit, *data)
        peer = partial(PoissonRegressor(alpha=0, solver="newton-cholesky").fit, *data)
        own, other = best_times({"ours": ours, "peer": peer}, 3).values()
        per_row = [1e6 * own / n_rows, 1e6 * peak_memory(ours) / n_rows]
        rows.append([f"{n_rows:,}", own, other, own / other, *per_row])
    header = ["rows", "skrel s", "PoissonRegressor s", "ratio", "µs a row", "bytes a row"]
    print_table("Poisson with 5 covariates (target at a million rows: 15, aim 5)", header, rows)


if __name__ == "__main__":
    print_machine()
    with threadpool_limits(1):
        polio()
        scaling()
