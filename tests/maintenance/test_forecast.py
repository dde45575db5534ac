import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import poisson
from sklearn.linear_model import Ridge

from skrel.maintenance import forecast_failures
from skrel.maintenance._counts import FailureCounts
from tests.maintenance.models import ExactWeibull, Weibull, aged, dated, histories

CAGE_FAILURES = [230, 334, 423, 990, 1009, 1510]
CAGE_AGES = np.repeat(
    [*range(50, 1651, 100), 1850, 2050],
    [288, 148, 124, 111, 106, 99, 110, 114, 119, 127, 123, 93, 47, 41, 27, 11, 6, 1, 2],
)


def convolved(tails):
    """The distribution function of a sum of counts, one unit at a time."""
    law = np.ones(1)
    for unit in tails:
        law = np.convolve(law, -np.diff(unit, prepend=1, append=0))
    return np.cumsum(law)


@given(
    st.sampled_from([1, 5, 32, 33, 60, 700]),
    st.sampled_from([(1, 1), (0.1, 0.1), (1, 300), (300, 1), (0.05, 3), (50, 50)]),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_the_law_of_the_count_against_convolution(n_units, beta, n_k, seed):
    rng = np.random.default_rng(seed)
    fitted = rng.beta(*beta, size=(n_units, 1, n_k)).cumprod(axis=2)
    draws = [fitted, fitted**1.3]
    got = FailureCounts.of(fitted, draws).distribution(0)
    want = np.mean([convolved(draw[:, 0]) for draw in draws], axis=0)
    size = min(len(got), len(want))
    assert_allclose(got[:size], want[:size], atol=1e-9 if n_units <= 32 else 2e-3)


def test_bearing_cages_given_the_model():
    X = aged(CAGE_AGES)
    model = ExactWeibull(2.035319, 11792.18).fit(X)
    with pytest.warns(UserWarning, match="leaves that error out"):
        result = forecast_failures(model, X, [300])
    assert_allclose(result.loc[300], [5.058209, 2, 9], rtol=3e-6)  # the parameters have 7 digits
    risk = 1 - model.predict_survival_function(X, [300])[..., None]
    assert FailureCounts.of(risk, [risk]).cumulants[0, 0, 1] == pytest.approx(5.037981, rel=3e-6)


def test_bearing_cages_with_the_models_error():
    class Posterior(ExactWeibull):
        """Of the Weibull law's two parameters, under the prior that is flat in their logs."""

        def __skrel_survival_draws__(self, X, times, n_draws, rng):
            shapes, ages = np.geomspace(0.3, 7, 200), np.append(CAGE_AGES, CAGE_FAILURES) / 1000
            exposure = (ages[:, None] ** shapes).sum(axis=0)
            logs = 5 * np.log(shapes) + shapes * np.log(ages[-6:]).sum() - 6 * np.log(exposure)
            for at in rng.choice(200, n_draws, p=np.exp(logs) / np.exp(logs).sum()):
                scale = 1000 * (exposure[at] / rng.gamma(6)) ** (1 / shapes[at])
                yield ExactWeibull(shapes[at], scale).fit(X[:1]).predict_survival_function(X, times)

    X = aged(CAGE_AGES)
    result = forecast_failures(Posterior(2.035319, 11792.18).fit(X), X, [300], random_state=0)
    assert_allclose(result.loc[300], [5.058209, 1, 13], atol=2)
    assert result.lower[300] < 2


def test_renewals_of_exponential_lives_are_poisson():
    X = aged(np.arange(40))
    model, times = Weibull(1, 20).fit(X), np.array([0, 3, 20, 170])
    result = forecast_failures(model, X, times, renew=True, service_level=0.99)
    assert_allclose(result.expected, 2 * times, rtol=2e-3)
    assert_allclose(result.iloc[:, 1:], poisson.ppf([0.05, 0.95, 0.99], 2 * times[:, None]), atol=1)


def test_renewals_of_wearing_units_against_simulation():
    X, _ = histories([99] * 50, watched=np.arange(50))
    model, rng = Weibull(4, 40).fit(X), np.random.default_rng(0)
    ages = np.arange(50.0)
    first = 40 * ((ages / 40) ** 4 + rng.exponential(size=(4000, 50))) ** 0.25 - ages
    failures = np.cumsum([first, *(40 * rng.weibull(4, (9, 4000, 50)))], axis=0)
    for time, row in forecast_failures(model, X, [15, 60, 150], renew=True).iterrows():
        counts = (failures <= time).sum(axis=(0, 2))
        assert row.expected == pytest.approx(counts.mean(), abs=0.25)
        assert_allclose([row.lower, row.upper], np.quantile(counts, [0.05, 0.95]), atol=1)


@pytest.mark.parametrize("renew", [False, True])
def test_every_kind_of_table_gives_the_same_forecast(renew):
    X, _ = histories([99] * 80, watched=np.arange(80) % 50)
    model = Weibull().fit(X)
    model.doubt = 0.4

    def forecast(table):
        return forecast_failures(model, table, [5, 30], renew=renew, random_state=0)

    want = forecast(X)
    parts = dd.from_pandas(X, npartitions=3).shuffle(on="unit")
    for table in (X.sample(frac=1, random_state=0), pl.from_pandas(X), parts):
        pd.testing.assert_frame_equal(forecast(table), want)
    model.doubt = 0
    assert (forecast(X).upper < want.upper).all()


def test_dates_and_lives_that_have_ended():
    X, _ = histories([99] * 3, watched=np.array([40, 40, 5]))
    model, week = Weibull().fit(dated(X)), pd.Timedelta(days=7)
    with pytest.warns(UserWarning, match="1 unit.*such as 2.*lives that have ended"):
        result = forecast_failures(model, dated(X), week)
    assert result.expected[week] == forecast_failures(Weibull().fit(X), X, 7).expected[7]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [10, 60]}, "caps life at 60"),
        ({"times": -1}, "must not be negative"),
        ({"times": []}, "times"),
        ({"service_level": 1}, "service_level must be"),
        ({"coverage": 90}, "coverage must be"),
        ({"renew": "yes"}, "True or False"),
        ({"age": 3}, "takes no age"),
        ({"times": 59, "renew": True}, "past 100 lives"),
    ],
)
def test_bad_arguments(arguments, message):
    X = aged([0, 0.1])
    with pytest.raises(ValueError, match=message):
        forecast_failures(Weibull(scale=0.5, max_rul=60).fit(X), X, **{"times": 5} | arguments)


def test_a_model_without_life_methods_is_refused():
    with pytest.raises(TypeError, match="Ridge has no predict_survival_function"):
        forecast_failures(Ridge(), aged([1]), 5)
