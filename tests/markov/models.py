"""Models and tables that several test files use."""

import numpy as np
import pandas as pd

from skrel import SemiMarkovReliability
from skrel.durations import Geometric, NegativeBinomial, Nonparametric, Poisson, Uniform, Weibull

IDS = {"unit_col": "unit", "time_col": "time", "state_col": "state"}
EPISODES = {"unit_col": "unit", "state_col": "state", "duration_col": "duration"}
STATES, UP = ["good", "worn", "down"], ["good", "worn"]
LAWS = {
    ("good", "worn"): Weibull(1.6, 6),
    ("good", "down"): Poisson(3),
    ("worn", "good"): Geometric(0.3),
    ("worn", "down"): NegativeBinomial(2, 4),
    ("down", "good"): Uniform(4),
    ("down", "worn"): Nonparametric([0.5, 0, 0.5]),
}


def machine(**params):
    """Three states, with one law of each family."""
    known = {
        "startprob": [0.6, 0.3, 0.1],
        "transmat": [[0, 0.7, 0.3], [0.55, 0, 0.45], [0.65, 0.35, 0]],
        "sojourn": LAWS,
        "states": STATES,
        "up_states": UP,
    }
    return SemiMarkovReliability.from_params(**known | IDS | params)


def episodes(*units):
    """A table of episodes from strings such as "a3 b1 a2", one for each unit."""
    rows = [(i, word[0], float(word[1:])) for i, unit in enumerate(units) for word in unit.split()]
    return pd.DataFrame(rows, columns=["unit", "state", "duration"])


def as_episodes(steps):
    run = (steps[["unit", "state"]] != steps[["unit", "state"]].shift()).any(axis=1)
    return steps[run].assign(duration=np.diff(np.flatnonzero(run), append=len(steps)))


def as_changes(steps):
    run = (steps[["unit", "state"]] != steps[["unit", "state"]].shift()).any(axis=1)
    return steps[run | (steps.unit != steps.unit.shift(-1))]


def age_chain(model, oldest):
    """The same process as a Markov chain on (state, age), in which age stops at ``oldest``."""
    n, ages = len(model.states_), np.arange(1, oldest + 1)
    reached = model.sojourn_survival(ages - 1)
    leaving = model.kernel(ages) / np.where(reached > 0, reached, 1)[..., None]
    matrix = np.zeros((n, oldest, n, oldest))
    matrix[..., 0] = leaving.transpose(1, 0, 2)
    for i in range(n):
        matrix[i, ages - 1, i, np.minimum(ages, oldest - 1)] = 1 - leaving[:, i].sum(axis=1)
    return matrix.reshape(n * oldest, n * oldest)
