from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel.rul import AveragedNetwork
from skrel.rul._network_kernel import Learner

ALPHA, RATE = 0.7, 0.01
SIZES = [(3, 1), (1, 1, 1), (5, 9, 4, 1)]


def problem(sizes):
    rng = np.random.default_rng(len(sizes))
    n_params = sum((m + 1) * n for m, n in pairwise(sizes))
    shapes = [(23, sizes[0]), 23, n_params]
    return [rng.normal(0.2, 0.7, shape).astype(np.float32) for shape in shapes]


def slow_loss(params, sizes, X, y):
    penalty, output = 0, X
    for m, n in pairwise(sizes):
        weights, bias, params = np.split(params, [m * n, m * n + n])
        linear = output @ weights.reshape(m, n) + bias
        output, penalty = np.maximum(linear, 0), penalty + weights @ weights
    return (np.sum((linear[:, 0] - y) ** 2) + ALPHA * penalty) / (2 * len(X))


def finite_differences(params, *data):
    steps = 1e-6 * np.eye(len(params))
    rises = [slow_loss(params + h, *data) - slow_loss(params - h, *data) for h in steps]
    return np.array(rises) / 2e-6


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_gradient_matches_finite_differences(sizes):
    X, y, params = problem(sizes)
    want = finite_differences(params, sizes, X, y)
    learner = Learner(sizes, params, len(X), ALPHA, RATE)
    learner.train(X, y, np.arange(len(X)))
    assert_allclose(learner.gradient, want, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_steps_match_plain_adam_with_a_short_last_batch(sizes):
    X, y, params = problem(sizes)
    rows, want, mean, square = np.arange(len(X))[::-1].copy(), params.astype(float), 0, 0
    for step, batch in enumerate(np.split(rows, [5, 10, 15, 20]), 1):
        slope = finite_differences(want, sizes, X[batch], y[batch])
        mean, square = 0.9 * mean + 0.1 * slope, 0.999 * square + 0.001 * slope**2
        want -= RATE * np.sqrt(1 - 0.999**step) / (1 - 0.9**step) * mean / (np.sqrt(square) + 1e-8)
    learner = Learner(sizes, params, 5, ALPHA, RATE)
    learner.train(X, y, rows[:10])
    learner.train(X, y, rows[10:])
    assert_allclose(params, want, atol=1e-5)


def test_it_learns_a_curve_and_repeats_itself():
    X = np.random.default_rng(0).normal(size=(6000, 3))
    y = np.abs(X[:, 0]) - X[:, 1] * X[:, 2]
    first, second = (AveragedNetwork(random_state=0).fit(X[1000:], y[1000:]) for _ in range(2))
    assert first.score(X[:1000], y[:1000]) > 0.95
    assert_array_equal(first.predict(X), second.predict(X))


@pytest.mark.parametrize(
    ("params", "n_targets", "scale", "message"),
    [
        ({"hidden_layer_sizes": (4, 0)}, 9, 1, "hidden_layer_sizes"),
        ({"hidden_layer_sizes": 10**9}, 9, 1, "hidden_layer_sizes"),
        ({"n_rounds": 0}, 9, 1, "n_rounds"),
        ({"alpha": -1}, 9, 1, "alpha"),
        ({}, 8, 1, "inconsistent numbers of samples"),
        ({}, 9, np.nan, "NaN"),
        ({}, 9, 1e30, "Standardise"),
    ],
)
def test_bad_input_is_refused(params, n_targets, scale, message):
    with pytest.raises(ValueError, match=message):
        AveragedNetwork(**params).fit(np.full((9, 2), scale), np.ones(n_targets))
