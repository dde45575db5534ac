"""Laws as value objects, and the refusal of bad input."""

import copy
import pickle

import numpy as np
import pytest
import skops.io
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from skrel.durations import (
    MAX_DURATION,
    Gamma,
    Logarithmic,
    LogNormal,
    NegativeBinomial,
    Nonparametric,
    Poisson,
    Weibull,
    make_law,
    select_family,
)
from tests.durations.examples import LAWS


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_copies_are_equal(law):
    copies = [
        copy.deepcopy(law),
        pickle.loads(pickle.dumps(law)),
        skops.io.loads(skops.io.dumps(law), trusted=[type(law)]),
        clone(DummyRegressor(constant=law)).constant,
        make_law(law.family, **law.params),
    ]
    assert {law, *copies} == {law}
    assert all(other.mean() == law.mean() for other in copies)
    assert sum(other == law for other in [*LAWS, None, law.family]) == 1


def test_repr():
    assert repr(Poisson(np.float32(2))) == "Poisson(lam=2.0, shift=1)"
    assert repr(Nonparametric([0.5, 0.5])) == "Nonparametric(pmf=[0.5, 0.5])"
    assert "100 entries" in repr(Nonparametric(np.full(100, 0.01)))


def test_laws_cannot_be_changed():
    with pytest.raises(AttributeError, match="immutable"):
        Gamma(1, 2).shape = 3
    with pytest.raises(AttributeError, match="immutable"):
        del Gamma(1, 2).shape
    table = np.array([0.5, 0.5])
    law = Nonparametric(table)
    table[0] = law.params["pmf"][1] = 0
    assert law == Nonparametric([0.5, 0.5])
    assert Gamma(1, 2) != Weibull(1, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gamma(0, 1), "shape must be"),
        (lambda: Weibull(1, np.inf), "scale must be"),
        (lambda: LogNormal(np.nan, 1), "meanlog must be"),
        (lambda: Poisson(1, shift=0), "shift must be"),
        (lambda: NegativeBinomial(1, "2"), "mu must be"),
        (lambda: Logarithmic(1), "p must be"),
        (lambda: Nonparametric([]), "sum to 1"),
        (lambda: Nonparametric([0.5, 0.6]), "sum to 1"),
        (lambda: Nonparametric([1.5, -0.5]), "negative"),
        (lambda: Nonparametric([[1]]), "one-dimensional"),
        (lambda: Nonparametric(range(10**12)), "pmf may have at most"),
        (lambda: Nonparametric([0, 1]).log_tables(1), "no mass.*raise max_duration"),
        (lambda: Nonparametric([1]).smoothed(10**12), "max_duration must be"),
        (lambda: Nonparametric([1]).smoothed(bandwidth=-1), "bandwidth must be"),
        (lambda: Poisson(1, 5).log_tables(4), "no mass.*raise max_duration"),
        (lambda: Poisson(1, 5).fit([], [1], max_duration=4), "no mass"),
        (lambda: Poisson(1, 2).fit([1, 1]), "lower shift"),
        (lambda: Gamma(1, 1).log_tables(MAX_DURATION + 1), "max_duration must be"),
        (lambda: Gamma(1, 1).log_tables(None), "max_duration must be"),
        (lambda: Gamma.from_counts([1], max_duration=10**12), "max_duration must be"),
        (lambda: Gamma(1, 1).fit([1, 1, 1], max_duration=2), "raise max_duration"),
        (lambda: Gamma(1, 1).fit([1], [np.nan]), "censored must hold finite"),
        (lambda: Gamma(1, 1).fit([1e308, 1e308]), "scale the weights"),
        (lambda: Gamma(1, 1).fit([1], max_iter=0), "max_iter must be"),
        (lambda: Gamma(1, 1).pmf(1.5), "whole numbers"),
        (lambda: Gamma(1, 1).quantile(1), "quantiles must"),
        (lambda: Gamma(1, 1).sample(10**12), "n_samples must be"),
        (lambda: LogNormal(90, 1).quantile(0.5), "give max_duration"),
        (lambda: make_law("normal"), "family must be one of"),
        (lambda: select_family([], families=[]), "at least one family"),
        (lambda: select_family([np.ones(3)]), "pairs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
