import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from skrel.emissions import Gaussian

KINDS = ["full", "diag", "tied"]
COUNTS = (2, 1, 3)


def random_emission(rng, kind, p, **params):
    def covariance():
        root = rng.normal(size=(p, p + 2))
        return root @ root.T * (np.eye(p) if kind == "diag" else 1)

    shared = covariance()
    return Gaussian.from_params(
        weights=[rng.dirichlet(np.full(k, 5)) for k in COUNTS],
        means=[rng.normal(size=(k, p)) for k in COUNTS],
        covariances=[
            [shared if kind == "tied" else covariance() for _ in range(k)] for k in COUNTS
        ],
        covariance_type=kind,
        **params,
    )


def slow_joint(emission, state, row):
    seen = ~np.isnan(row)
    parts = zip(emission.means_[state], emission.covariances_[state], strict=True)
    return np.log(emission.weights_[state]) + [
        multivariate_normal.logpdf(row[seen], m[seen], c[np.ix_(seen, seen)]) if seen.any() else 0
        for m, c in parts
    ]


def slow_moments(emission, state, k, X, weights):
    mean, cov = emission.means_[state][k], emission.covariances_[state][k]
    filled, extra = X.copy(), np.zeros_like(cov)
    for row, weight in zip(filled, weights, strict=True):
        m, o = np.isnan(row), ~np.isnan(row)
        gain = cov[np.ix_(m, o)] @ np.linalg.inv(cov[np.ix_(o, o)])
        row[m] = mean[m] + gain @ (row[o] - mean[o])
        extra[np.ix_(m, m)] += weight * (cov[np.ix_(m, m)] - gain @ cov[np.ix_(o, m)])
    centre = np.average(filled, axis=0, weights=weights)
    return weights.sum(), centre, (filled - centre).T * weights @ (filled - centre) + extra


def em_step(emission, X, posterior, cut):
    total = None
    for part in (slice(cut), slice(cut, None)):
        rows = emission.prepare(X[part], np.array([0, len(X[part])]))
        moments = emission.statistics(rows, posterior[part], emission.evaluate(rows)[1])
        total = moments if total is None else total + moments
    emission.maximize(total)


@pytest.mark.usefixtures("each_simd_path")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("p", "missing"), [(1, 0.2), (3, 0), (3, 0.3), (9, 0.5)])
def test_density_and_update_match_the_formulas(kind, p, missing):
    rng = np.random.default_rng(p)
    emission, X = random_emission(rng, kind, p), rng.normal(size=(150, p))
    X[rng.random(X.shape) < missing] = np.nan
    posterior = rng.dirichlet(np.ones(3), len(X))
    joints = [np.array([slow_joint(emission, j, row) for row in X]) for j in range(3)]
    want = np.column_stack([logsumexp(joint, axis=1) for joint in joints])
    assert_allclose(emission.log_density(X), want, atol=1e-10)

    moments = [
        slow_moments(emission, j, k, X, posterior[:, j] * share)
        for j, joint in enumerate(joints)
        for k, share in enumerate(softmax(joint, axis=1).T)
    ]
    weight, mean, scatter = map(np.array, zip(*moments, strict=True))
    covariances = scatter / weight[:, None, None] * (np.eye(p) if kind == "diag" else 1)
    if kind == "tied":
        covariances[:] = scatter.sum(axis=0) / weight.sum()
    em_step(emission, X, posterior, cut=17)
    assert_allclose(np.concatenate(emission.means_), mean, atol=1e-10)
    assert_allclose(np.concatenate(emission.covariances_), covariances, atol=1e-9)
    assert_allclose(emission.weights_[0], weight[:2] / weight[:2].sum())


@given(
    st.integers(0, 999),
    st.sampled_from(KINDS),
    st.sampled_from(["weights", "means", "covariances"]),
)
def test_a_fixed_part_stays_and_the_rest_still_climbs(seed, kind, part):
    rng = np.random.default_rng(seed)
    emission = random_emission(rng, kind, 2, fixed=[part])
    X, posterior = rng.normal(size=(60, 2)), rng.dirichlet(np.ones(3), 60)
    before, kept = (emission.log_density(X) * posterior).sum(), getattr(emission, f"{part}_")
    em_step(emission, X, posterior, cut=30)
    assert (emission.log_density(X) * posterior).sum() > before
    assert_allclose(np.concatenate(getattr(emission, f"{part}_")), np.concatenate(kept))


def test_auto_finds_each_states_mixture_size():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [600, 600, 2])
    X = rng.normal(size=(len(labels), 2))
    X[labels == 1] += 8 * rng.integers(3, size=(600, 1))
    emission = Gaussian("auto").initialize(X, np.array([0, len(X)]), labels, 4, rng)
    assert emission.n_components_.tolist() == [1, 3, 1, 1]


def test_samples_have_the_mixtures_moments():
    rng = np.random.default_rng(0)
    emission = random_emission(rng, "full", 2)
    X = emission.sample(np.full(100_000, 2), np.array([0, 100_000]), rng)
    weights, means = emission.weights_[2], emission.means_[2]
    spread = np.cov(means.T, aweights=weights, bias=True)
    assert_allclose(X.mean(axis=0), weights @ means, atol=0.03)
    assert_allclose(
        np.cov(X.T), np.tensordot(weights, emission.covariances_[2], 1) + spread, atol=0.1
    )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"weights": [[0.5]]}, r"weights\[0\] must sum to 1"),
        ({"means": [[0, 0]]}, r"shape \(K, n_features\)"),
        ({"covariances": [[[[1, 2], [2, 1]]]]}, "positive definite"),
        ({"covariances": [[[[1, 0.5], [0, 1]]]]}, "symmetric"),
        ({"covariances": [[[[1, 0.5], [0.5, 1]]]], "covariance_type": "diag"}, "not diagonal"),
        ({"covariances": []}, "each of 1 states"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        Gaussian.from_params(**{"means": [[[0, 0]]], "covariances": [[np.eye(2)]]} | params)
