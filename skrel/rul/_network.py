"""The default refiner: a small neural network."""

from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skrel._core.checks import check_integer, check_number, make_rng
from skrel._core.persistence import Versioned
from skrel._core.typing import Floats, Seed
from skrel.rul._network_kernel import Learner

STEPS_PER_ROUND = 50
ROWS_PER_ROUND = 256 * STEPS_PER_ROUND
LEARNING_RATE = 4e-3
MAX_WIDTH = 4096


class AveragedNetwork(RegressorMixin, Versioned, BaseEstimator):
    """A multilayer perceptron whose weights are averaged over the second half of training.

    Averaging removes the noise that a constant learning rate leaves, so a short training does.
    Features and target must be standardised.

    Parameters
    ----------
    hidden_layer_sizes : tuple of int, default=(64, 32)
        The width of each hidden layer.
    n_rounds : int, default=None
        Rounds of 50 steps on batches of up to 256 rows. By default from 12 to 30, by data size.
    alpha : float, default=0.1
        The L2 penalty.
    random_state : int, RandomState or Generator, default=None
        Governs the starting weights and the batches.

    Attributes
    ----------
    coefs_ : list of ndarray of shape (n_inputs, n_outputs)
        Each layer's weights.
    intercepts_ : list of ndarray of shape (n_outputs,)
        Each layer's biases.

    See Also
    --------
    skrel.RULRegressor : Uses it as its default ``refiner``.

    References
    ----------
    Polyak, B. T. and Juditsky, A. B. (1992). Acceleration of stochastic approximation by
    averaging. SIAM Journal on Control and Optimization 30(4), 838-855.

    Examples
    --------
    >>> import numpy as np
    >>> from skrel.rul import AveragedNetwork
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> AveragedNetwork(random_state=0).fit(X, X[:, 0]).score(X, X[:, 0]) > 0.9
    True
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

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train the network.

        Parameters
        ----------
        X : array of shape (n_rows, n_features)
            Standardised features.
        y : array of shape (n_rows,)
            The standardised target.

        Returns
        -------
        self
            The fitted network.
        """
        hidden = [
            check_integer(size, "hidden_layer_sizes", 1, MAX_WIDTH)
            for size in np.ravel(self.hidden_layer_sizes).tolist()
        ]
        alpha = check_number(self.alpha, "alpha", 0)
        features, target = validate_data(self, X, y, dtype=np.float32, order="C", y_numeric=True)
        target, (n_rows, n_features) = target.astype(np.float32), features.shape
        n_rounds = int(np.clip(n_rows // 4000, 12, 30))
        if self.n_rounds is not None:
            n_rounds = check_integer(self.n_rounds, "n_rounds", 1)

        rng, size = make_rng(self.random_state), min(ROWS_PER_ROUND, n_rows)
        sizes = [n_features, *hidden, 1]
        shapes = [(n_in + 1, n_out) for n_in, n_out in pairwise(sizes)]
        start = [rng.uniform(-1, 1, m * n) * np.sqrt(6 / (m + n - 1)) for m, n in shapes]
        params = np.concatenate(start, dtype=np.float32)
        learner = Learner(sizes, params, max(size // STEPS_PER_ROUND, 1), alpha, LEARNING_RATE)
        average = np.zeros(len(params))
        for done in range(1, n_rounds + 1):
            learner.train(features, target, rng.choice(n_rows, size, replace=False).astype(np.intp))
            if 2 * done > n_rounds:
                average += params / ((n_rounds + 1) // 2)
        if not np.isfinite(average).all():
            raise ValueError("The network's weights overflowed. Standardise X and y.")

        layers = np.split(average, np.cumsum([len(layer) for layer in start[:-1]]))
        layers = [layer.reshape(shape) for layer, shape in zip(layers, shapes, strict=True)]
        self.coefs_ = [layer[:-1] for layer in layers]
        self.intercepts_ = [layer[-1] for layer in layers]
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the target.

        Parameters
        ----------
        X : array of shape (n_rows, n_features)
            Standardised features.

        Returns
        -------
        ndarray of shape (n_rows,)
            On the scale of the target.
        """
        check_is_fitted(self)
        return forward(self, validate_data(self, X, dtype=np.float64, reset=False))


def forward(network: AveragedNetwork, X: Floats) -> Floats:
    """``predict`` without its checks, which take far longer than one row does."""
    for weights, bias in zip(network.coefs_[:-1], network.intercepts_[:-1], strict=True):
        X = X @ weights
        X += bias
        np.maximum(X, 0, out=X)
    return X @ network.coefs_[-1][:, 0] + network.intercepts_[-1][0]
