"""A model of life whose every answer is known in closed form, and fleets to go with it."""

import numpy as np
import pandas as pd
from scipy.stats import weibull_min
from sklearn.base import BaseEstimator

from skrel._core.checks import interval_levels
from skrel._panel import Schema, life_at_rows, schema_of

IDS = {"unit_col": "unit", "time_col": "time"}


class ExactWeibull(BaseEstimator):
    """Reads the unit's age from the column "age", and learns nothing."""

    def __init__(self, shape=2.5, scale=50, max_rul=np.inf, unit_col="unit", time_col="time"):
        self.shape, self.scale, self.max_rul = shape, scale, max_rul
        self.unit_col, self.time_col = unit_col, time_col

    def fit(self, X, y=None):
        schema = Schema("ExactWeibull", self.unit_col, self.time_col)
        self.trained_on_ = X, life_at_rows(schema.learn(X), y)
        schema.publish(self)
        self.max_rul_ = self.max_rul
        return self

    def predict_survival_function(self, X, times, factor=1):
        age, times = np.asarray(X["age"])[:, None], schema_of(self).horizons(times)
        spent = (age / self.scale) ** self.shape - ((age + times) / self.scale) ** self.shape
        return np.exp(factor * spent)

    def predict_quantiles(self, X, quantiles):
        age = np.asarray(X["age"])[:, None]
        spent = (age / self.scale) ** self.shape - np.log1p(-np.asarray(quantiles))
        return self.scale * spent ** (1 / self.shape) - age

    def predict_interval(self, X, coverage=0.9):
        return self.predict_quantiles(X, interval_levels(coverage))

    def predict_rul(self, X):
        return self.predict_quantiles(X, (np.arange(100) + 0.5) / 100).mean(axis=1)


class Weibull(ExactWeibull):
    """Its hazard may be off by a log-normal factor."""

    doubt = 0.0

    def __skrel_survival_draws__(self, X, times, n_draws, rng):
        panel = schema_of(self).read(X)
        latest = panel.table.take(panel.order[panel.last_rows])
        for factor in np.exp(self.doubt * rng.normal(size=n_draws)):
            yield self.predict_survival_function(latest, times, factor)


def weibull_lives(n_units, shape=2.5, scale=50):
    """Evenly spread over the law, so that no test depends on luck."""
    lives = weibull_min.ppf((np.arange(n_units) + 0.5) / n_units, shape, scale=scale)
    return np.random.default_rng(0).permutation(lives)


def histories(lives, watched=np.inf, step=1, starts=0):
    """A row every step from age 0, and the life left, which is NaN past the time watched."""
    lives = np.asarray(lives, dtype=float)
    lengths = (np.minimum(lives, watched) // step).astype(int) + 1
    unit = np.repeat(np.arange(len(lives)), lengths)
    age = step * (np.arange(len(unit)) - np.repeat(np.cumsum(lengths) - lengths, lengths))
    time = age + np.broadcast_to(starts, lives.shape)[unit]
    y = np.where(lives <= watched, lives, np.nan)[unit] - age
    return pd.DataFrame({"unit": unit, "time": time, "age": age.astype(float)}), y


def aged(ages):
    """One row for each unit."""
    return pd.DataFrame({"unit": np.arange(len(ages)), "time": 0, "age": np.asarray(ages, float)})


def dated(X):
    return X.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(X["time"], "D"))
