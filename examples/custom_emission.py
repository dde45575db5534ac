"""
An emission of your own
=======================

Two short methods define a new distribution of readings, and ``GridSearchCV`` tunes its parameter
like any other.
"""

import numpy as np
from scipy import stats
from sklearn.model_selection import GridSearchCV

from skrel import HybridSemiMarkovHMM
from skrel.emissions import CustomEmission
from skrel.model_selection import UnitKFold


class GammaReadings(CustomEmission):
    """One positive reading, whose scale depends on the state."""

    def __init__(self, shape=1.0):
        self.shape = shape

    def fit_state(self, values, weights):
        return {"scale": np.average(values[:, 0], weights=weights) / self.shape}

    def log_density_state(self, values, params):
        return stats.gamma.logpdf(values[:, 0], self.shape, scale=params["scale"])


# Ten units whose vibration, of shape 4, triples now and then.
rng = np.random.default_rng(0)
rough = np.cumsum(rng.random(2000) < 0.03) % 2
X = np.column_stack([np.repeat(np.arange(10), 200), rng.gamma(4, 1 + 2 * rough)])

model = HybridSemiMarkovHMM(
    2, semi=False, emission=GammaReadings(), n_init=1, unit_col=0, random_state=0
)
search = GridSearchCV(model, {"emission__shape": [1, 2, 4, 8]}, cv=UnitKFold(3, unit_col=0)).fit(X)
print(search.best_params_, search.best_estimator_.emission_.params_)
