"""What a fit warns of or refuses, and every method on fits that end at a boundary."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrel import FleetMonitor, HybridSemiMarkovHMM
from skrel._core.warning import silenced
from skrel.durations import FAMILIES, Gamma
from skrel.emissions import Categorical, Gaussian, Poisson, Product, Regression, StudentT
from tests.hsmm.fleets import inspections, left_to_right, wearing_fleet


def long_and_short_stays():
    rng = np.random.default_rng(0)
    states = np.repeat([0, 1] * 12, np.ceil(rng.gamma(8, [7.5, 1.5] * 12)).astype(int))
    return rng.normal(4 * states)[:, None]


@pytest.mark.filterwarnings("ignore:EM did not")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_limit_of_half_the_stay_is_noticed_for_every_law(family):
    X = long_and_short_stays()
    model = HybridSemiMarkovHMM(2, sojourn=family, n_init=1, max_iter=15, random_state=0)
    with pytest.warns(UserWarning, match=r"max_duration=30 cuts off about \d+% of the stays"):
        model.set_params(max_duration=30).fit(X)
    if family not in ("logarithmic", "geometric", "uniform"):  # they cannot take this shape
        model.set_params(max_duration=200).fit(X)
        assert_allclose(model.summary().mean_stay, [60, 12], rtol=0.25)


def test_a_limit_that_holds_every_whole_life_is_not_blamed_for_a_long_tail():
    X = wearing_fleet(10)
    laws = [Gamma(0.5, 1e6), "gamma", "gamma", None]
    model = left_to_right(sojourn=laws, fixed=["sojourn"], event_col="failed")
    last = X.time == X.groupby("unit").time.transform("max")
    assert model.fit(X.assign(failed=last)).sojourn_[0].tail(model.max_duration_ + 1) > 0.9
    with pytest.warns(UserWarning, match="max_duration"):
        model.fit(X.assign(failed=last & (X.unit > 0)))


@pytest.mark.parametrize(
    "emission",
    [Gaussian(means_init=[[[1]], [[9]], [[400]]]), Poisson(rates_init=[[1], [9], [400]])],
    ids=["gaussian", "counts"],
)
def test_a_state_without_rows_is_named(emission):
    X = np.random.default_rng(0).poisson(np.repeat([1, 9] * 3, 20))[:, None]
    with pytest.warns(UserWarning, match="State 2 holds no training rows"):
        HybridSemiMarkovHMM(3, semi=False, emission=emission, random_state=0).fit(X)


def flows(**changes):
    rng, level = np.random.default_rng(0), np.repeat([0, 5] * 2, 30)
    return pd.DataFrame({"heat": rng.normal(level), "flow": rng.normal(level)}).assign(**changes)


def two_states(emission):
    return HybridSemiMarkovHMM(2, semi=False, emission=emission, n_init=1, random_state=0)


GAUSSIANS = [
    Gaussian(),
    Gaussian(1, "diag"),
    Gaussian(1, "tied"),
    Product([("heat", StudentT(), "heat"), ("rest", Gaussian(), None)]),
]


@pytest.mark.parametrize("emission", GAUSSIANS, ids=["full", "diag", "tied", "product"])
@pytest.mark.parametrize("huge", [-1e160, np.finfo(float).max])
def test_a_huge_reading_is_blamed_on_its_column_but_can_be_predicted_from(emission, huge):
    X = flows() / 1000
    spoilt = X.copy()
    spoilt.loc[[7, 50], "flow"], spoilt.loc[7, "heat"] = huge, np.nan
    with pytest.raises(ValueError, match=r"Column 'flow' has a largest reading.*NaN"):
        two_states(emission).fit(spoilt)
    model = two_states(emission).fit(X)
    assert_allclose(model.predict_proba(spoilt)[60:], model.predict_proba(X)[60:], atol=1e-6)
    assert np.isfinite(model.impute(spoilt)).all(axis=None)


def test_a_robust_emission_fits_a_huge_reading():
    X = flows()
    X.loc[50, "flow"] = np.finfo(float).max
    assert_allclose(two_states(StudentT()).fit(X).emission_.locations_[:, 1], [0, 5], atol=0.4)


@pytest.mark.parametrize("emission", [Gaussian(), StudentT(), Regression()], ids=str)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_column_of_absurd_scale_is_named(emission, scale):
    with pytest.raises(ValueError, match=r"Column 'flow'.*rescale"):
        two_states(emission).fit(flows(flow=lambda X: scale * X.flow))


def equal_lives(length):
    unit, time = np.divmod(np.arange(6 * length), length)
    wear = np.random.default_rng(0).normal(20 * (time // 3), 0.1)
    return pd.DataFrame({"unit": unit, "time": time, "x0": wear})


BOUNDARIES = {
    **{
        f"{family} stays that never vary": (equal_lives(10), {"sojourn": family})
        for family in FAMILIES
    },
    "stays of one step": (equal_lives(4).assign(x0=lambda X: 9.0 * X.time), {}),
    "Markov stays of one step": (equal_lives(4).assign(x0=lambda X: 9.0 * X.time), {"semi": False}),
    "lives of one row": (equal_lives(1), {}),
    "more states than rows": (equal_lives(2), {"n_states": 6}),
    "no failure": (equal_lives(9), {"sequence_end": "alive", "semi": False}),
    "no failure, with stays": (equal_lives(9), {"sequence_end": "alive"}),
    "a constant sensor": (equal_lives(10).assign(x0=1.0), {}),
    "counts of zero": (equal_lives(10).assign(x0=0), {"emission": Poisson()}),
    "one label": (equal_lives(10).assign(x0="on"), {"emission": Categorical()}),
    "all in mid-life": (equal_lives(10), {"sequence_start": "midlife"}),
    "one state": (equal_lives(10), {"n_states": 1, "topology": "ergodic"}),
    "a starved state": (equal_lives(6).round(), {"topology": "ergodic", "n_init": 5}),
}


@pytest.mark.parametrize("name", BOUNDARIES)
def test_every_method_works_on_a_fit_at_a_boundary(name):
    X, params = BOUNDARIES[name]
    with silenced():
        model = left_to_right(max_iter=15, **params).fit(X)
    new = X[X.time < max(X.time.max(), 1)]
    for method in ("predict_proba", "filter_proba", "transform", "forecast_proba"):
        assert_allclose(getattr(model, method)(new).sum(axis=1), 1)
    scores = [model.score(X), model.aic(), model.bic(X), model.decode(new)[0]]
    assert np.isfinite([*scores, *model.score_samples(new)]).all()
    assert set(model.predict(new)) <= set(range(model.n_states_))
    assert model.midlife_startprob_.sum() == pytest.approx(1)
    tables = [model.impute(new), model.predict_readings(new), model.forecast(new, 3)]
    for table in (*tables, model.sample(2, 5)[0], model.summary().drop(columns="sojourn")):
        assert not table.isna().any(axis=None)
    if model.failure_state_ is None:
        return
    life, bounds = model.predict_rul(new), model.predict_interval(new)
    survival = model.predict_survival_function(new, [0, 2, 30])
    draws = model.__skrel_survival_draws__(new, np.array([0.0, 2, 30]), 2, np.random.default_rng(0))
    assert (life >= 1 - 1e-9).all()
    assert (bounds[:, 0] <= bounds[:, 1]).all()
    for curves in (survival, *draws):
        assert (np.diff(curves, prepend=1, append=0) <= 1e-12).all()
    for method in ("mean", "max"):
        assert not np.isnan(model.predict_interval(new, method=method)).any()
    assert_allclose(FleetMonitor(model).update(new), np.column_stack([life, bounds]))


def test_inspected_states_fit_and_predict_without_sensors():
    X = inspections()
    model = left_to_right(3, semi=False, state_col="grade").fit(X)
    stay = model.transmat_.diagonal()
    assert_allclose(stay, [0.85, 0.75, 1], atol=0.03)
    assert model.n_parameters_ == 3

    pairs = np.column_stack([X.grade.shift(), X.grade, X.time.diff()])[X.time > 0].astype(int)
    chances = [np.linalg.matrix_power(model.transmat_, gap)[i, j] for i, j, gap in pairs]
    assert model.log_likelihood_ == pytest.approx(np.log(chances).sum())
    assert model.score(X) * len(X) == pytest.approx(model.log_likelihood_)

    by_grade = np.append(np.linalg.solve(np.eye(2) - model.transmat_[:2, :2], [1, 1]), 0)
    assert_allclose(model.predict_rul(X), by_grade[X.grade], atol=1e-9)
    assert_allclose(FleetMonitor(model).update(X).rul, by_grade[X.grade], atol=1e-9)
    simulated, states = model.sample(3, random_state=0)
    assert simulated.grade.tolist() == states.tolist()
    with pytest.raises(ValueError, match="holds 7 for unit 0"):
        model.predict_rul(X.assign(grade=7))


def test_inspected_states_fit_stays_and_beside_a_dead_sensor():
    X = inspections(150)
    model = left_to_right(3, state_col="grade", max_duration=60, tol=1e-2).fit(X)
    assert_allclose(model.summary().mean_stay[:2], [1 / 0.15, 1 / 0.25], rtol=0.2)
    model = left_to_right(3, semi=False, state_col="grade", sequence_end="open")
    model.fit(X.assign(dead=np.nan))
    assert_allclose(model.transmat_.diagonal(), [0.85, 0.75, 1], atol=0.04)


def test_survival_draws_scatter_about_the_fit_and_narrow_with_more_units():
    new, times, spreads = wearing_fleet(4, seed=1).query("time < 20"), np.array([-1, 25, 40.5]), []
    for n_units in (12, 108):
        model = left_to_right(max_duration=100, tol=1e-2).fit(wearing_fleet(n_units))
        fitted = model.predict_survival_function(new, times)[new.time == 19]
        draws = list(model.__skrel_survival_draws__(new, times, 40, np.random.default_rng(0)))
        assert_allclose(np.mean(draws, axis=0), fitted, atol=0.05)
        spreads.append(np.std(draws, axis=0)[:, 2].mean())
    assert 2 < spreads[0] / spreads[1] < 4.5

    model._evidence = None  # as in format 1
    draws = list(model.__skrel_survival_draws__(new, times, 40, np.random.default_rng(0)))
    assert np.std(draws, axis=0)[:, 2].mean() == pytest.approx(spreads[1], rel=0.4)
