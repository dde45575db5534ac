"""One small fleet, and every public estimator set up to learn from some of its columns."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import Ridge

import skrel
from skrel import emissions, preprocessing

IDS = {"unit_col": "unit", "time_col": "time"}
LIFE = ("predict", "predict_interval")


def make_fleet():
    """Eight units run to failure. Readings are multiples of 1/64, which float32 holds exactly."""
    rng = np.random.default_rng(0)
    lives = np.array([14, 18, 12, 20, 16, 15, 13, 17])
    age = np.concatenate([np.arange(life) for life in lives])
    life = np.repeat(lives, lives)
    wear, n = age / life, len(age)
    return pd.DataFrame(
        {
            "unit": np.repeat(np.arange(len(lives)), lives),
            "time": age,
            "heat": np.round(64 * rng.normal(3 * wear, 0.3)) / 64,
            "noise": np.round(64 * rng.normal(-wear, 0.5)) / 64,
            "load": rng.integers(2, size=n) * 10,
            "alarms": rng.poisson(1 + 3 * wear),
            "code": np.where(rng.random(n) < wear, "E7", "ok"),
            "state": np.array(["ok", "worn", "down"])[np.cumsum(rng.random(n) < 0.4) % 3],
            "life": life - age - 1.0,
            "failed": (age == life - 1).astype(int),
            "lasted": 0.5 + rng.exponential(5, n),
            "seen": (rng.random(n) < 0.7).astype(int),
        }
    )


FLEET = make_fleet()


@dataclass
class Subject:
    estimator: Any
    features: tuple[str, ...]
    #: Methods that give a result for each row of X.
    methods: tuple[str, ...]
    target: str | list[str] | None = None
    streams: bool = False

    @property
    def has_ids(self):
        return any(name.endswith("unit_col") for name in self.estimator.get_params())

    def table(self, fleet=FLEET):
        return fleet[["unit", "time"] * self.has_ids + list(self.features)].copy()

    def y(self, fleet=FLEET):
        return None if self.target is None else fleet[self.target].to_numpy(copy=True)

    def new(self, **params):
        return clone(self.estimator).set_params(**params)


def holds_nan(result):
    if isinstance(result, tuple | list):
        return any(map(holds_nan, result))
    if isinstance(result, pd.DataFrame):
        return bool(result.select_dtypes("number").isna().any(axis=None))
    return isinstance(result, np.ndarray | pd.Series | float) and bool(np.any(pd.isna(result)))


def methods_of(model):
    names = [name for name in dir(type(model)) if not name.startswith(("_", "set_", "get_"))]
    return [n for n in names if inspect.isfunction(getattr(type(model), n)) and hasattr(model, n)]


def hidden(emission=None):
    return skrel.HybridSemiMarkovHMM(
        3, topology="left_to_right", emission=emission, max_iter=2, tol=0, random_state=0, **IDS
    )


SENSORS = ("heat", "noise")
HIDDEN = (*LIFE, "predict_proba", "score_samples")
LABELLED = emissions.Product(
    [
        ("codes", emissions.Categorical(), "code"),
        ("alarms", emissions.Poisson(), "alarms"),
        ("rest", emissions.Gaussian(), None),
    ]
)
SUBJECTS = {
    "hidden": Subject(hidden(), SENSORS, HIDDEN, streams=True),
    "hidden with labels": Subject(
        hidden(LABELLED), (*SENSORS, "code", "alarms"), HIDDEN, streams=True
    ),
    "rul": Subject(
        skrel.RULRegressor(
            hmm=skrel.HybridSemiMarkovHMM(3, topology="left_to_right", semi=False, max_iter=0),
            refiner=Ridge(),
            n_copies=1,
            random_state=0,
            **IDS,
        ),
        SENSORS,
        LIFE,
        "life",
        streams=True,
    ),
    "ngss": Subject(skrel.NGSSRegressor(random_state=0, **IDS), SENSORS, LIFE, "alarms"),
    "piecewise": Subject(
        skrel.PiecewiseExponentialHazard(n_intervals=4, random_state=0),
        SENSORS,
        LIFE,
        ["lasted", "seen"],
    ),
    "hazard": Subject(
        skrel.DynamicHazardClassifier(max_iter=2, tol=0, random_state=0, **IDS),
        SENSORS,
        ("predict_proba", "predict_interval"),
        "failed",
    ),
    "semi-markov": Subject(
        skrel.SemiMarkovReliability(["ok", "worn"], state_col="state", **IDS),
        ("state",),
        LIFE,
        streams=True,
    ),
    "chain": Subject(skrel.MarkovChain(state_col="state", **IDS), ("state",), ("predict_proba",)),
    "baseline": Subject(preprocessing.BaselineRemover(**IDS), SENSORS, ("transform",)),
    "history": Subject(preprocessing.HistoryFeatures(**IDS), SENSORS, ("transform",)),
    "regimes": Subject(
        preprocessing.RegimeScaler(["load"], **IDS), (*SENSORS, "load"), ("transform",)
    ),
}
