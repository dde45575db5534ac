"""Models and tables that several test files use."""

from functools import partial

import numpy as np
import pandas as pd

from skrel import SemiMarkovReliability
from skrel.durations import Geometric, NegativeBinomial, Nonparametric, Poisson, Uniform, Weibull
from skrel.markov._common import gather_evidence
from skrel.markov._markov_chain import _evidence_of
from skrel.markov._records.schema import RecordSchema
from skrel.markov._training import evidence_of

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


def evidence(model, X):
    """What a fit would learn from, and the schema."""
    is_semi = isinstance(model, SemiMarkovReliability)
    gather = partial(evidence_of, model) if is_semi else partial(_evidence_of, model.order)
    schema = RecordSchema.of(model, keeps_short_stays=is_semi)
    return gather_evidence(X, schema, model.states, gather)


def plant(n_units, n_steps, seed):
    """A row per step. Load hastens wear by exp(0.7), and make b slows its failure by exp(-0.8)."""
    rng = np.random.default_rng(seed)
    load, is_b = rng.normal(size=n_units), rng.random(n_units) < 0.4
    rates = np.tile([[0, 0.1, 0.02], [0.05, 0, 0.12], [0.4, 0, 0]], (n_units, 1, 1))
    rates[:, 0, 1] *= np.exp(0.7 * load)
    rates[:, 1, 2] *= np.exp(-0.8 * is_b)
    paths, ages = np.zeros((n_steps, n_units), dtype=int), np.ones(n_units)
    for step in range(1, n_steps):
        own = rates[np.arange(n_units), paths[step - 1]].cumsum(axis=1)
        ends = rng.exponential(size=n_units) < own[:, -1] * (ages**1.2 - (ages - 1) ** 1.2)
        following = (own < rng.random((n_units, 1)) * own[:, -1:]).sum(axis=1)
        paths[step], ages = np.where(ends, following, paths[step - 1]), np.where(ends, 1, ages + 1)
    unit, time = np.divmod(np.arange(paths.size), n_steps)
    columns = {"unit": unit, "time": time, "state": np.array(STATES)[paths.T.ravel()]}
    return pd.DataFrame(columns | {"load": load[unit], "make": np.where(is_b, "b", "a")[unit]})


def inspected(steps, share, seed=0):
    """Each unit's first row, and a random share of the others."""
    drawn = np.random.default_rng(seed).random(len(steps)) < share
    return steps[drawn | (steps.unit != steps.unit.shift())]


def age_chain(model, oldest, **unit):
    """The same process as a Markov chain on (state, age), in which age stops at ``oldest``."""
    n, ages = len(model.states_), np.arange(1, oldest + 1)
    reached = model.sojourn_survival(ages - 1, **unit)
    leaving = model.kernel(ages, **unit) / np.where(reached > 0, reached, 1)[..., None]
    matrix = np.zeros((n, oldest, n, oldest))
    matrix[..., 0] = leaving.transpose(1, 0, 2)
    for i in range(n):
        matrix[i, ages - 1, i, np.minimum(ages, oldest - 1)] = 1 - leaving[:, i].sum(axis=1)
    return matrix.reshape(n * oldest, n * oldest)
