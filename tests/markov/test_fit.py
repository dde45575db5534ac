"""Estimation beyond the reference cases, scoring, and the scikit-learn contract."""

import pickle

import numpy as np
import pytest
import skops.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from skrel import MarkovChain, SemiMarkovReliability
from skrel.durations import Geometric, Poisson, Uniform, Weibull
from skrel.model_selection import UnitKFold
from tests.compat import CHECKS_FRACTIONS, broken
from tests.markov import records
from tests.markov.models import EPISODES, IDS, LAWS, STATES, UP, episodes, machine

pytestmark = pytest.mark.filterwarnings("ignore:The longest stay")
FAMILIES = ["nonparametric", "uniform", "geometric", "poisson", "weibull", "negative_binomial"]
ROW_ORDER = {
    "check_methods_sample_order_invariance": "without time_col, row order is time",
    "check_methods_subset_invariance": "a row's result depends on the rows before it",
}


def expected_failures(model):
    negative = "check_positive_only_tag_during_fit"
    if model.states and CHECKS_FRACTIONS:
        return ROW_ORDER | {negative: "labels that states= does not list are refused"}
    return ROW_ORDER | broken(negative)


@pytest.mark.filterwarnings("ignore:The states", "ignore:Some units")
@parametrize_with_checks(
    [
        SemiMarkovReliability(0, state_col=0, states=range(30)),
        SemiMarkovReliability(0, state_col=0, states=range(30), sojourn="geometric"),
        MarkovChain(state_col=0),
        MarkovChain(2, state_col=0),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_auto_finds_each_family():
    model = SemiMarkovReliability(sojourn="auto", **IDS).fit(
        machine().sample(20, 1500, random_state=0)
    )
    assert {k: v.family for k, v in model.sojourn_.items()} == {
        k: v.family for k, v in LAWS.items()
    }
    assert_allclose(model.summary().mean_stay[list(LAWS)], [v.mean() for v in LAWS.values()], 0.05)


def test_families_by_state_by_transition_and_by_default():
    X = machine().sample(5, 200, random_state=0)
    sojourn = {None: "geometric", "good": "poisson", ("good", "worn"): "gamma"}
    model = SemiMarkovReliability(states=STATES, sojourn=sojourn, **IDS).fit(X)
    assert [law.family for law in model.sojourn_.values()] == ["gamma", "poisson"] + [
        "geometric"
    ] * 4
    model.set_params(sojourn=["uniform", "poisson", "geometric"], sojourn_by="destination").fit(X)
    assert isinstance(model.sojourn_["good"], Uniform)
    refitted = clone(machine()).fit(X).sojourn_
    assert all(type(refitted[key]) is type(law) for key, law in LAWS.items())


def test_heavy_censoring_reaches_the_maximum():
    known = {"startprob": [1, 0, 0], "states": STATES, **EPISODES}

    def build(point):
        p, laws = special.expit(point[0]), np.exp(point[1:]).reshape(2, 2)
        return SemiMarkovReliability.from_params(
            transmat=[[0, p, 1 - p], [0, 0, 0], [0, 0, 0]],
            sojourn=[[None, *(Weibull(*law) for law in laws)], None, None],
            **known,
        )

    X = build(np.log([1, 2, 8, 1, 60])).sample(300, 12, random_state=0)
    model = clone(build(np.zeros(5))).fit(X)
    values = [value for law in model.sojourn_.values() for value in law.params.values()]
    point = np.append(special.logit(model.transmat_[0, 1]), np.log(values))
    found = optimize.minimize(lambda x: -build(x).score(X) * len(X), point, options={"maxiter": 5})
    assert model.converged_
    assert_allclose(model.log_likelihood_, -found.fun, atol=1e-6)


def test_the_weibull_fit_to_asthma_reaches_the_higher_summit(real_data):
    X = records.asthma(real_data("survival"))
    model = SemiMarkovReliability(sojourn="weibull", rows="change", **IDS).fit(X)
    assert_allclose(model.transmat_[0], [0, 0.358, 0.642], atol=0.005)
    assert_allclose([model.sojourn_[1, j].shape for j in (2, 3)], [0.989, 0.471], rtol=0.01)


@pytest.mark.parametrize("family", ["geometric", "poisson", "weibull"])
def test_the_rarer_transition_may_account_for_the_long_last_stays(family):
    X = episodes(*["a2 b1", "a3 b1", "a5 b1"] * 8, *["a4 c1", "a22 c1"] * 2, *["a25"] * 30)
    model = SemiMarkovReliability(absorbing_states=["b", "c"], sojourn=family, **EPISODES).fit(X)
    assert_allclose(model.transmat_[0, 1], 24 / 58, atol=0.005)


@pytest.mark.parametrize("by", ["transition", "origin", "destination"])
@pytest.mark.parametrize("family", ["nonparametric", "geometric"])
def test_draws_spread_as_the_standard_errors_say(family, by):
    X = machine().sample(30, 40, random_state=0)
    model = SemiMarkovReliability(UP, sojourn=family, sojourn_by=by, **IDS).fit(X)
    new = X.drop_duplicates("unit")[:2].assign(state=["worn", "down"])
    draws = np.array([*model.__skrel_survival_draws__(new, [5], 60, np.random.default_rng(0))])
    expected = model.reliability(5, state="worn").iloc[0]
    assert_allclose(draws.mean(axis=0).ravel(), [expected.estimate, 0], atol=0.02)
    assert_allclose(draws[:, 0].std(), expected.std_error, rtol=0.3)


def test_states_that_are_unseen_or_never_left_absorb_with_a_warning():
    X = episodes("a3 b2 a1 c4", "a5")
    with pytest.warns(UserWarning, match=r"\['c', 'z'\] are never seen to be left"):
        model = SemiMarkovReliability(["a", "b"], states=list("abcz"), **EPISODES).fit(X)
    assert model.absorbing_states_.tolist() == ["c", "z"]
    assert_array_equal(model.limit_distribution(), [0, 0, 1, 0])
    assert model.mttr().tolist() == [np.inf] * 4
    assert model.set_params(absorbing_states=["c", "z"]).fit(X).transmat_[2:].sum() == 0


def test_a_record_without_any_jump():
    model = SemiMarkovReliability("a", absorbing_states=["a", "b"], **EPISODES).fit(
        episodes("a3", "b1")
    )
    assert_allclose(model.reliability(9).estimate, 0.5)
    assert model.predict(episodes("a2", "b2")).tolist() == [np.inf, 0]
    assert len(model.summary()) == len(model.counting_tables().moves) == model.n_parameters_ == 0
    assert len(model.sample(3, 5)) == 3


def test_under_dispersed_stays_get_the_poisson_limit():
    X = episodes("a4 b2 a5 c1 a4 b2 a5 c2 a4 b3 a2")
    with pytest.warns(UserWarning, match="under-dispersed"):
        model = SemiMarkovReliability(sojourn="negative_binomial", **EPISODES).fit(X)
    assert all(isinstance(law, Poisson) for law in model.sojourn_.values())
    poisson = SemiMarkovReliability(sojourn="poisson", **EPISODES).fit(X)
    assert_allclose(model.log_likelihood_, poisson.log_likelihood_, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The states", "ignore:The stays", "ignore:Some units")
@settings(max_examples=25)
@given(
    st.lists(
        st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 9)), min_size=1), min_size=1
    ),
    st.sampled_from([*FAMILIES, "auto"]),
    st.sampled_from(["transition", "origin", "destination", "none"]),
    st.booleans(),
    st.sampled_from([True, False, "drop"]),
)
def test_any_small_record_gives_a_usable_model(units, family, by, start, end):
    X = episodes(*(" ".join(f"{state}{d}" for state, d in unit) for unit in units))
    params = {"sojourn": family, "sojourn_by": by, "censored_start": start, "censored_end": end}
    model = SemiMarkovReliability(["a", "b"], states=list("abc"), **params, **EPISODES).fit(X)
    assert np.isfinite(model.log_likelihood_)
    assert_allclose(model.aic(X), model.aic(), atol=1e-6)
    reliability, availability = model.reliability(range(30)), model.availability(range(30))
    assert (np.diff(reliability.estimate) <= 1e-12).all()
    assert (reliability.estimate <= availability.estimate + 1e-12).all()
    for table in (reliability, availability, model.mttf(by_state=True)):
        assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
        assert (table.std_error >= 0).all()
    assert (model.predict(X) >= 0).all()


def test_counting_tables():
    model = SemiMarkovReliability(**EPISODES).fit(episodes("a3 b2 a3 b1", "b4 a1"))
    tables = model.counting_tables()
    assert tables.transitions.to_dict("index") == {"a": {"a": 0, "b": 2}, "b": {"a": 2, "b": 0}}
    assert tables.moves["count"].to_dict() == {("a", "b", 3): 2, ("b", "a", 2): 1, ("b", "a", 4): 1}
    assert tables.lasts["censored"].to_dict() == {("a", 1): 1, ("b", 1): 1}
    assert tables.states.loc["a"].tolist() == [7, 1, 2, 0, 1]


def test_only_a_fitted_model_forgives_the_impossible():
    unseen = episodes("a9 b1 a1")
    assert np.isfinite(SemiMarkovReliability(**EPISODES).fit(episodes("a1 b1 a1")).score(unseen))
    known = SemiMarkovReliability.from_params(
        startprob=[1, 0],
        transmat=[[0, 1], [1, 0]],
        sojourn=Uniform(2),
        states=["a", "b"],
        **EPISODES,
    )
    assert known.score(unseen) == -np.inf
    assert_allclose(known.score(unseen, sample_weight=[0, 1, 3]), np.log(0.5) / 4)


def test_a_search_chooses_the_family():
    X = machine(sojourn=Poisson(6)).sample(12, 100, random_state=0)
    grid = {"sojourn": ["nonparametric", "geometric", "poisson"]}
    search = GridSearchCV(SemiMarkovReliability(**IDS), grid, cv=UnitKFold(3, unit_col="unit"))
    assert search.fit(X).best_params_ == {"sojourn": "poisson"}


@pytest.mark.parametrize(
    "model",
    [
        SemiMarkovReliability(UP, **IDS),
        SemiMarkovReliability(UP, sojourn="weibull", **IDS),
        SemiMarkovReliability(UP, sojourn_by="origin", **IDS),
        MarkovChain(2, **IDS),
        machine(),
        machine(sojourn=Geometric(0.5)),
    ],
)
def test_saving_and_loading(model):
    X = machine().sample(4, 100, random_state=0)
    model = model if hasattr(model, "states_") else model.fit(X)
    saved, state = skops.io.dumps(model), pickle.dumps(model)
    trusted = skops.io.get_untrusted_types(data=saved)
    for copy in (pickle.loads(state), skops.io.loads(saved, trusted=trusted)):
        assert_array_equal(copy.predict(X), model.predict(X))
        if hasattr(model, "mttf"):
            assert_array_equal(copy.reliability([4, 9]), model.reliability([4, 9]))
    assert pickle.dumps(model) == state
