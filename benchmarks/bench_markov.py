"""Speed of the observed semi-Markov model, against counting successive rows with pandas."""

import warnings

import numpy as np
import pandas as pd
from harness import best_times, print_machine, print_table

from skrel import MarkovChain, SemiMarkovReliability
from skrel.durations import Weibull

STATES, UP = ["running", "degraded", "failed", "in repair"], ["running", "degraded"]
IDS = {"unit_col": "unit", "time_col": "step", "state_col": "state"}


def make_record(low_shape: float = 0.9, high_shape: float = 2) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    transmat = rng.uniform(0.5, 1.5, (4, 4)) * (1 - np.eye(4))
    shapes = low_shape, high_shape
    laws = [[Weibull(rng.uniform(*shapes), rng.uniform(3, 10)) for _ in STATES] for _ in STATES]
    truth = SemiMarkovReliability.from_params(
        startprob=[0.4, 0.4, 0.1, 0.1],
        transmat=transmat / transmat.sum(axis=1, keepdims=True),
        sojourn=laws,
        states=STATES,
        **IDS,
    )
    return truth.sample(100, 5_000, random_state=0)


def fit_both(X: pd.DataFrame) -> tuple[SemiMarkovReliability, SemiMarkovReliability]:
    table = SemiMarkovReliability(UP, **IDS).fit(X)
    weibull = SemiMarkovReliability(UP, sojourn="discrete_weibull", **IDS).fit(X)
    return table, weibull


def tasks(X: pd.DataFrame, table: SemiMarkovReliability, weibull: SemiMarkovReliability) -> dict:
    """Each call, and its target as a multiple of crosstab's time."""
    states = X["state"].to_numpy()
    times = np.arange(1_001)
    return {
        "pandas.crosstab": (lambda: pd.crosstab(states[:-1], states[1:]), ""),
        "Nonparametric fit": (lambda: table.fit(X), 1),
        "Censored Weibull fit": (lambda: weibull.fit(X), 2),
        "Availability with intervals, nonparametric": (lambda: table.availability(times), 0.25),
        "Availability with intervals, Weibull": (lambda: weibull.availability(times), 0.25),
        "MarkovChain(order=3) fit": (lambda: MarkovChain(3, **IDS).fit(X), ""),
        "Life intervals at every row, Weibull": (lambda: weibull.predict_interval(X), ""),
        "Simulating the table": (lambda: weibull.sample(100, 5_000), ""),
    }


def main() -> None:
    warnings.filterwarnings("ignore", "The longest stay")
    print_machine()
    X = make_record()
    table, weibull = fit_both(X)
    targets = tasks(X, table, weibull)
    best = best_times({name: call for name, (call, _) in targets.items()}, repeats=9)
    print_table(
        "100 sequences of 5,000 steps in 4 text states; curves at k = 0..1,000",
        ["Task", "Seconds", "Times crosstab", "Target"],
        [[name, t, t / best["pandas.crosstab"], targets[name][1]] for name, t in best.items()],
    )

    rows = []
    heavy = SemiMarkovReliability(UP, sojourn="discrete_weibull", **IDS).fit(make_record(0.5, 0.5))
    for name, model in (("nonparametric", table), ("Weibull", weibull), ("shape 0.5", heavy)):
        for curve in (model.availability, model.reliability):
            calls = {k: lambda k=k, f=curve: f(np.arange(k + 1)) for k in (10_000, 100_000)}
            short, long = best_times(calls, repeats=3).values()
            rows.append([f"{curve.__name__}, {name}", short, long, long / short])
    print_table(
        "Whole curves with intervals; the target for growth is 15",
        ["Curve", "Seconds to k = 10,000", "Seconds to k = 100,000", "Growth"],
        rows,
    )


if __name__ == "__main__":
    main()
