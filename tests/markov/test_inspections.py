"""States that are seen only at visits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize

from skrel import FleetMonitor, MarkovChain, SemiMarkovReliability
from skrel.durations import Geometric
from skrel.markov._fitting.visits import VisitLikelihood, VisitRules
from tests.markov import records
from tests.markov.models import IDS, STATES, UP, age_chain, evidence, inspected, machine, plant

pytestmark = pytest.mark.filterwarnings("ignore:The longest stay")
VISITS = IDS | {"rows": "inspection"}
SEEN = inspected(machine().sample(4, 30, random_state=0), 0.3)
GRADES = {"up_states": [1, 2, 3], "absorbing_states": 4} | VISITS


def wearing(transmat, means, n_units, seed=0):
    laws = {state: Geometric(1 / mean) for state, mean in enumerate(means)}
    start = np.eye(len(transmat))[0]
    known = SemiMarkovReliability.from_params(
        startprob=start, transmat=transmat, sojourn=laws, **IDS
    )
    return known.sample(n_units, 60, random_state=seed)


@pytest.mark.parametrize("censored_start", [False, True])
def test_scores_and_lives_equal_those_of_a_filter_on_state_and_age(censored_start):
    model, oldest = machine(rows="inspection", censored_start=censored_start), 100
    matrix, state_of = age_chain(model, oldest), np.repeat(STATES, oldest)
    ages = model.sojourn_survival(range(oldest)).T if censored_start else np.eye(oldest)[[0] * 3]
    first = (model.startprob_[:, None] * ages / ages.sum(axis=1, keepdims=True)).ravel()
    scores, beliefs = [], []
    for _, unit in SEEN.groupby("unit"):
        belief = first
        for gap, state in zip(unit.time.diff().fillna(0).astype(int), unit.state, strict=True):
            for _ in range(gap):
                belief = belief @ matrix
            scores.append(belief[state_of == state].sum())
            beliefs.append(belief := belief * (state_of == state) / scores[-1])
    assert_allclose(model.score_samples(SEEN), np.log(scores), atol=1e-9)
    lasting = [1.0 * (state_of != "down")]
    for _ in range(400):
        lasting.append(matrix @ lasting[-1] * lasting[0])
    survival = np.array(beliefs) @ np.array(lasting).T
    assert_allclose(model.predict_survival_function(SEEN, range(40)), survival[:, :40], atol=1e-9)
    assert_allclose(model.predict(SEEN), survival.sum(axis=1))
    assert_array_equal(model.predict_quantiles(SEEN, 0.8)[:, 0], (survival > 0.2).sum(axis=1))


@pytest.mark.parametrize("steady_start", [False, True])
@pytest.mark.parametrize("timed", [[False] * 3, [False, False, True]])
def test_the_gradient_matches_finite_differences(steady_start, timed, monkeypatch):
    monkeypatch.setattr("skrel.markov._fitting.visits.CHUNK_CELLS", 100)
    X = SEEN.assign(load=np.cos(SEEN.index))
    ((_, visits),) = evidence(SemiMarkovReliability(covariate_cols="load", **VISITS), X)[
        0
    ].histories
    rules, pairs = VisitRules(np.array(timed), steady_start, 64), machine()._chain.pairs
    likelihood = VisitLikelihood(visits, rules, pairs, np.array([0, 1, 5]))

    def at(point):
        return likelihood(np.exp(point[:18]).reshape(6, 3), point[18:].reshape(6, 1))

    point = np.random.default_rng(0).normal(-1.5, 0.5, 24)
    slopes = optimize.approx_fprime(point, lambda each: at(each)[0], 1e-7)
    assert_allclose(np.append(*at(point)[1:]), slopes, atol=1e-4)


@pytest.mark.parametrize("listed", [False, True])
def test_a_visit_at_every_step_is_a_record_of_steps(listed):
    X, family = (
        machine().sample(20, 60, random_state=0),
        {"sojourn": "weibull", "sojourn_by": "origin"},
    )
    steps = SemiMarkovReliability(UP, **family, **IDS).fit(X)
    transitions = [(a, b) for a in STATES for b in STATES if a != b] if listed else None
    visits = SemiMarkovReliability(UP, transitions=transitions, **family, **VISITS).fit(X)
    assert_allclose(visits.log_likelihood_, steps.log_likelihood_)
    assert_allclose(visits.mttf(), steps.mttf(), rtol=1e-3)
    assert_allclose(visits.availability([2, 9]), steps.availability([2, 9]), rtol=1e-3)
    assert_allclose(visits.predict(X), steps.predict(X), rtol=1e-3)


@pytest.mark.parametrize("sudden", [0, 0.3])
def test_a_direct_transition_is_kept_only_if_the_visits_call_for_it(sudden):
    X = wearing([[0, 1 - sudden, sudden], [0, 0, 1], [0, 0, 0]], [15, 10], 400)
    model = SemiMarkovReliability([0, 1], absorbing_states=2, **VISITS).fit(inspected(X, 0.2))
    assert_allclose(model.transmat_[0, 2], sudden, rtol=0.2)
    life = model.mttf()
    assert life.lower < 15 + 10 * (1 - sudden) < life.upper < 1.3 * life.lower
    assert_allclose(model.aic(inspected(X, 0.2)), model.aic())


def test_a_failure_that_is_recorded_at_its_time():
    X = wearing([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [12, 6], 400)
    fails = (X.state == 2) & (X.state.shift() != 2)
    X = X[fails | (X.state != 2) & (X.time % 10 == 1)]
    model = SemiMarkovReliability([0, 1], absorbing_states=2, sojourn="geometric", **VISITS)
    with pytest.warns(UserWarning, match=r"\[2\] are often found soon.*timed_states"):
        assert model.fit(X).mttf().upper < 18
    life = model.set_params(timed_states=2).fit(X).mttf()
    assert life.lower < 18 < life.upper


def test_covariates_act_between_visits_and_the_stream_equals_the_batch():
    X = inspected(plant(200, 40, seed=1), 0.4)
    family = {"sojourn": "weibull", "sojourn_by": "origin", "covariate_cols": "load"}
    model = SemiMarkovReliability(UP, **family, **VISITS).fit(X)
    effect = model.summary().loc["good", "worn", "load"]
    assert 0.3 < effect.lower < 0.7 < effect.upper
    X = X[:60].assign(
        load=np.cos(np.arange(60)), time=lambda rows: rows.time + 0.3 * np.sin(rows.time)
    )
    monitor, parts = FleetMonitor(model), []
    for _, part in X.groupby(X.time // 9):
        parts.append(monitor.update(part))
        monitor = pickle.loads(pickle.dumps(monitor))
    batch = np.column_stack([model.predict(X), model.predict_interval(X)])
    assert_allclose(pd.concat(parts).loc[X.index], batch)
    assert_allclose(model.predict(X[X.time < 20]), batch[X.time < 20, 0])


def test_a_markov_chain_is_found_from_visits():
    transmat = [[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0.2, 0, 0.8]]
    X = inspected(
        MarkovChain.from_params(transmat=transmat, **IDS).sample(50, 300, random_state=0), 0.3
    )
    model = MarkovChain(**VISITS).fit(X)
    assert_allclose(model.transmat_, transmat, atol=0.02)
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)
    assert_array_equal(model.predict_proba(X), model.transmat_[X.state])


def test_dated_visits_get_a_round_step():
    X = inspected(wearing([[0, 1], [0, 0]], [20], 200), 0.2)
    hours = X.time * 24 * 30 + np.random.default_rng(0).uniform(0, 50, len(X))
    X = X.assign(time=pd.Timestamp("2020") + pd.to_timedelta(hours, "h"))
    model = SemiMarkovReliability(0, absorbing_states=1, **VISITS).fit(X)
    assert model.time_step_ == pd.Timedelta("7D")
    year = model.reliability(pd.Timedelta("360D")).iloc[0]
    assert year.lower < 0.95**12 < year.upper


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"rows": "auto"}, "rows='inspection'"),
        ({"rows": "step"}, "rows='inspection'"),
        ({"rows": "change"}, "rows='inspection'"),
        ({"time_col": None}, "needs time_col"),
        ({"censored_end": "drop"}, "censored_end=True"),
        ({"rows": "change", "timed_states": 1}, "go with rows='inspection'"),
        ({"transitions": [(0, 1)]}, "transitions lists no way"),
        ({"transitions": (0, 1)}, "must list .origin, destination. pairs"),
        ({"transitions": [(0, 7)]}, "unknown state 7"),
        ({"transitions": [(0, 1), (1, 2), (2, 0)], "timed_states": 1}, "cannot happen"),
        ({"sojourn": "uniform"}, "cannot fit a uniform law"),
    ],
)
def test_bad_input(params, message):
    X = inspected(wearing([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [15, 10, 10], 40), 0.2)
    with pytest.raises(ValueError, match=message):
        SemiMarkovReliability(**VISITS | params).fit(X)


def test_a_markov_chain_of_higher_order_refuses_visits():
    with pytest.raises(ValueError, match="needs order=1"):
        MarkovChain(2, **VISITS).fit(SEEN)


@pytest.mark.parametrize("name", ["cav", "psor"])
@pytest.mark.parametrize("rows", ["auto", "step", "change"])
def test_the_other_readings_refuse_real_inspections(real_data, name, rows):
    X = getattr(records, name)(real_data("survival"))
    for step in (None, 1 / 12, 1, 2):
        with pytest.raises(ValueError, match="rows='inspection'"):
            SemiMarkovReliability(time_step=step, **GRADES | {"rows": rows}).fit(X)


def test_psor_approaches_the_means_in_continuous_time(real_data):
    X = records.psor(real_data("survival"))
    model = SemiMarkovReliability(sojourn="geometric", time_step=0.02, **GRADES)
    with pytest.warns(
        UserWarning, match=r"one-way scale.*transitions=\[\(1, 2\), \(2, 3\), \(3, 4\), "
    ):
        assert_allclose(model.fit(X).mean_sojourn()[:3], [10.96, 6.36, 3.85], rtol=2e-3)


def test_cav_agrees_with_a_chain_in_continuous_time(real_data):
    X = records.cav(real_data("survival"))
    model = SemiMarkovReliability(
        sojourn="geometric", sojourn_by="origin", time_step=1 / 24, **GRADES
    )
    survival = model.set_params(timed_states=4).fit(X).reliability(5).iloc[0]
    rates = records.fit_continuous_chain(X, np.argwhere(model.transmat_), timed=3)
    assert_allclose(survival.estimate, 1 - linalg.expm(5 * rates)[0, 3], atol=0.003)
    assert 0.7 < survival.lower < survival.upper < 0.8
