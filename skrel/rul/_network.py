"""The default refiner: a small neural network."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.neural_network import MLPRegressor

from skrel._core.checks import draw_seed, make_rng
from skrel._core.typing import Floats, Seed

STEPS_PER_ROUND = 50
ROWS_PER_ROUND = 256 * STEPS_PER_ROUND


class AveragedNetwork(RegressorMixin, BaseEstimator):
    """A multilayer perceptron whose weights are averaged over the second half of training.

    Averaging removes the noise that a constant learning rate leaves, so a short training does.
    Features and target must be standardised.

    Parameters
    ----------
    hidden_layer_sizes : tuple of int, default=(64, 32)
    n_rounds : int, default=None
        Rounds of 50 steps on batches of up to 256 rows. By default from 12 to 30, by data size.
    alpha : float, default=0.1
        The L2 penalty.
    random_state : int, RandomState or Generator, default=None
    """

    def __init__(
        self,
        hidden_layer_sizes: tuple[int, ...] = (64, 32),
        *,
        n_rounds: int | None = None,
        alpha: float = 0.1,
        random_state: Seed = None,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.n_rounds = n_rounds
        self.alpha = alpha
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        rng, size = make_rng(self.random_state), min(ROWS_PER_ROUND, len(X))
        network = MLPRegressor(
            hidden_layer_sizes=self.hidden_layer_sizes,
            alpha=self.alpha,
            batch_size=max(size // STEPS_PER_ROUND, 1),
            learning_rate_init=4e-3,
            shuffle=False,
            random_state=draw_seed(rng),
        )
        features, target = X.astype(np.float32), y.astype(np.float32)
        n_rounds, snapshots = self.n_rounds or int(np.clip(len(X) // 4000, 12, 30)), []
        for done in range(1, n_rounds + 1):
            rows = rng.choice(len(X), size, replace=False)
            if network.partial_fit(features[rows], target[rows]).t_ < done * size:
                raise KeyboardInterrupt  # MLPRegressor swallows it and returns early
            if 2 * done > n_rounds:
                snapshots.append(
                    [a.astype(np.float64) for a in network.coefs_ + network.intercepts_]
                )
        averages = [np.mean(arrays, axis=0) for arrays in zip(*snapshots, strict=True)]
        n_layers = len(averages) // 2
        self.coefs_, self.intercepts_ = averages[:n_layers], averages[n_layers:]
        return self

    def predict(self, X: Floats) -> Floats:
        for weights, bias in zip(self.coefs_[:-1], self.intercepts_[:-1], strict=True):
            X = X @ weights
            X += bias
            np.maximum(X, 0, out=X)
        return X @ self.coefs_[-1][:, 0] + self.intercepts_[-1][0]
