"""Known models, and series drawn from them."""

import numpy as np

from skrel import NGSSRegressor

SHAPES = {
    "poisson": {},
    "negative_binomial": {"chi": 4.0},
    "gamma": {"chi": 2.5},
    "weibull": {"nu": 1.7},
    "generalized_gamma": {"nu": 1.5, "chi": 2.0},
    "sr_gamma": {"chi": 1.6},
    "sr_weibull": {"nu": 0.8},
    "normal": {},
    "laplace": {},
    "ged": {"nu": 1.4},
}
COUNTS = ("poisson", "negative_binomial")
COEF = [0.5, -0.3]
#: True warnings about the data in scikit-learn's checks, which also score without y.
ON_TOY_DATA = [
    "ignore:The fit has not converged",
    "ignore:X has (a constant column|too many columns)",
    "ignore:The counts are overdispersed",
    "ignore:score_samples has nothing",
]


def known(family, **changes):
    params = {"discount": 0.9, "prior_shape": 20.0, "prior_rate": 4.0, "coef": COEF}
    return NGSSRegressor.from_params(family, family_params=SHAPES[family], **(params | changes))


def series(family, n_rows=80, seed=0):
    X = np.random.default_rng(seed).standard_normal((n_rows, 2))
    return X, known(family).sample(X, random_state=seed + 1)[0]


def no_columns(n_rows):
    return np.empty((n_rows, 0))


def lives(n_rows=120, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 2))
    life = (rng.standard_exponential(n_rows) / np.exp(X @ COEF)) ** 0.6
    stop = rng.uniform(0.2, 3, n_rows)
    return X, np.column_stack([np.minimum(life, stop), life <= stop])
