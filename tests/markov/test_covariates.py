"""Covariates that scale the hazard of each transition."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skrel
from skrel import FleetMonitor, SemiMarkovReliability
from skrel.markov._chains.chain import MASS, TAIL
from skrel.markov._chains.hazards import HazardChain, HazardTable
from skrel.markov._fitting.spells import SpellLikelihood
from tests.markov import records
from tests.markov.models import IDS, STATES, UP, age_chain, as_changes, evidence, machine, plant

pytestmark = pytest.mark.filterwarnings("ignore:The longest stay", "ignore:Some units")
FLEET = plant(150, 40, seed=0)
ROLES = IDS | {"states": STATES, "covariate_cols": ["load", "make"]}
HEAVY = {"load": 1.0, "make": "b"}


@pytest.fixture(scope="module", params=["nonparametric", "weibull"])
def model(request):
    return SemiMarkovReliability(UP, sojourn=request.param, **ROLES).fit(FLEET)


def test_a_table_of_hazards_restates_a_chain():
    chain, durations = machine()._chain, np.arange(60)
    restated = HazardChain(chain.start, HazardTable.of(chain, 64), np.ones(6))
    assert_allclose(restated.chances, chain.chances)
    assert_allclose(restated.mean_stays(), chain.mean_stays())
    for row in (MASS, TAIL):
        kernels = (np.exp(each.log_kernel_at(durations, row)) for each in (restated, chain))
        assert_allclose(*kernels, rtol=1e-9, atol=1e-100)


def test_the_true_effects_are_found(model):
    table = model.summary()
    truth = pd.Series(0.0, table.index)
    truth["good", "worn", "load"], truth["worn", "down", "make=b"] = 0.7, -0.8
    assert (abs(table.estimate - truth) < 3 * table.std_error).all()
    assert (table.p_value[truth != 0] < 1e-6).all()
    assert model.converged_
    assert model.covariate_names_.tolist() == ["load", "make=b"]
    assert model.coef_[0, 1, 0] == table.estimate["good", "worn", "load"]
    assert list(model.summary("transitions")) == ["probability", "mean_stay", "sojourn"]
    assert_allclose(model.aic(FLEET), model.aic())


@pytest.mark.parametrize("sojourn", ["nonparametric", "geometric", "uniform"])
def test_a_constant_covariate_changes_nothing_and_is_named(sojourn):
    plain = SemiMarkovReliability(UP, sojourn=sojourn, **IDS).fit(FLEET)
    model = SemiMarkovReliability(UP, sojourn=sojourn, covariate_cols="one", **IDS)
    with pytest.warns(UserWarning, match="do not determine.*'one'"):
        model.fit(FLEET.assign(one=0.1))
    assert_allclose(model.log_likelihood_, plain.log_likelihood_)
    assert_allclose(model.mttf(), plain.mttf(), rtol=2e-3)
    assert_allclose(model.availability([3, 9]), plain.availability([3, 9]), rtol=2e-3)
    assert_allclose(model.predict(FLEET.assign(one=0.1)), plain.predict(FLEET), rtol=1e-4)


def test_separation_gives_finite_answers_and_a_warning():
    X = FLEET.assign(cure=1.0 * (FLEET.groupby("unit").state.shift(-1) != "down"))
    with pytest.warns(UserWarning, match="do not determine.*'cure', .'good', 'down'"):
        model = SemiMarkovReliability(UP, covariate_cols="cure", **IDS).fit(X)
    assert np.isfinite(model.summary().drop(columns="hazard_ratio")).all(axis=None)
    assert (model.predict(X) >= 0).all()


@pytest.mark.parametrize("censored_end", [True, False])
def test_the_likelihood_equals_a_product_over_steps_and_has_its_gradient(censored_end):
    X = FLEET[:200].assign(load=lambda rows: rows.load + rows.time // 7 / 5)
    fitted = SemiMarkovReliability(censored_end=censored_end, **ROLES)
    ((_, spells),) = evidence(fitted, X)[0].histories
    pairs, starts, rng = machine()._chain.pairs, np.array([0, 1, 4]), np.random.default_rng(0)
    likelihood, point = SpellLikelihood(spells, pairs, starts), rng.normal(-1, 0.5, 30)

    def at(point):
        return likelihood(np.exp(point[:18]).reshape(6, 3), point[18:].reshape(6, 2))

    expected, rates, coef = 0, np.exp(point[:18]).reshape(6, 3), point[18:].reshape(6, 2)
    for _, unit in X.groupby("unit"):
        path, lasted = unit.state.map(STATES.index).tolist(), 0
        for now, then, row in zip(path, [*path[1:], None], unit.itertuples(), strict=True):
            own = pairs[:, 0] == now
            ratios = np.exp(coef[own] @ [row.load, row.make == "b"])
            hazards = rates[own, (starts <= lasted).sum() - 1] * ratios
            if then == now:
                expected -= hazards.sum()
            elif then is not None or not censored_end:
                share = 1 if then is None else hazards @ (pairs[own, 1] == then) / hazards.sum()
                expected += np.log(share * (1 - np.exp(-hazards.sum())))
            lasted = (lasted + 1) * (then == now)
    value, by_rate, by_coef = at(point)
    assert_allclose(value, expected)
    slopes = optimize.approx_fprime(point, lambda each: at(each)[0], 1e-7)
    assert_allclose(np.append(by_rate, by_coef), slopes, atol=1e-3)


def test_life_equals_that_of_the_units_own_chain(model):
    X, oldest = FLEET[:40].assign(**HEAVY), 70
    run = (X.state != X.state.shift()).cumsum()
    cells, up = X.state.map(STATES.index) * oldest + X.groupby(run).cumcount(), np.arange(210) < 140
    matrix, lasting = age_chain(model, oldest, X=HEAVY) * np.outer(up, up), [1.0 * up]
    for _ in range(600):
        lasting.append(matrix @ lasting[-1])
    survival, levels = np.array(lasting).T[cells], np.array([0.01, 0.5, 0.99])
    assert_allclose(model.predict_survival_function(X, range(50)), survival[:, :50], atol=1e-10)
    assert_allclose(model.predict(X), survival.sum(axis=1), rtol=1e-8)
    assert_array_equal(
        model.predict_quantiles(X, levels), (survival[..., None] > 1 - levels).sum(1)
    )
    assert_allclose(model.mttf(state=X.state[0], X=X[:1]).estimate, model.predict(X)[0])
    first = model.next_state_proba(X)[0]
    assert_allclose(first, model.kernel(range(300), X=HEAVY).sum(axis=0)[STATES.index(X.state[0])])


def test_one_units_covariates_may_come_in_any_form(model):
    frame = pd.DataFrame([HEAVY])
    forms = [HEAVY, frame.iloc[0], frame[["make", "load"]], pl.from_pandas(frame), [1.0, "b"]]
    answers = [model.limit_distribution(X=X) for X in forms]
    assert_array_equal(answers, [answers[0]] * 5)
    assert answers[0]["good"] < model.limit_distribution()["good"]
    sample = model.sample(40, 300, random_state=0, X=HEAVY)
    assert_allclose(sample.state.value_counts(normalize=True)[STATES], answers[0], atol=0.03)
    assert np.isfinite(model.score(sample))


def test_errors_of_curves_agree_with_the_spread_of_draws(model):
    X, rng = FLEET[:1].assign(state="good", **HEAVY), np.random.default_rng(0)
    draws = np.array([*model.__skrel_survival_draws__(X, [4, 15], 150, rng)])[:, 0]
    table = model.reliability([4, 15], state="good", X=HEAVY)
    assert_allclose(draws.mean(axis=0), table.estimate, atol=0.01)
    assert_allclose(draws.std(axis=0), table.std_error, rtol=0.2)


def test_a_log_the_stream_and_a_pipeline_agree_with_the_steps(model):
    X = FLEET[:120]
    batch = np.column_stack([model.predict(X), model.predict_interval(X)])
    monitor = FleetMonitor(model)
    streamed = [monitor.update(part) for _, part in X.groupby(X.time // 15)]
    assert_allclose(pd.concat(streamed).sort_index(), batch)
    scale = make_column_transformer(
        (StandardScaler(), ["load"]), remainder="passthrough", verbose_feature_names_out=False
    )
    last = SemiMarkovReliability(UP, sojourn=model.sojourn, rows="change", **ROLES)
    log = as_changes(FLEET).assign(load=lambda rows: 1e6 + 1e3 * rows.load)
    pipeline = make_pipeline(scale, last).set_output(transform="pandas").fit(log)
    assert_allclose(skrel.predict_rul(pipeline, log), model.predict(FLEET)[log.index], rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(FLEET.assign(load=np.nan)), "'load' is missing.*SimpleImputer"),
        (lambda m: m.predict(FLEET.assign(make="z")), "'make' has the label 'z'"),
        (lambda m: m.predict(FLEET.drop(columns="make")), "covariate_cols='make' is not a column"),
        (lambda m: m.mttf(X=FLEET), "X must be one row"),
        (lambda m: machine().mttf(X=HEAVY), "no covariate_cols"),
        (lambda m: machine().summary("coefficients"), "no coefficients"),
        (lambda m: machine(covariate_cols="load"), "from_params takes no covariate_cols"),
        (lambda m: m.fit(FLEET.assign(make=FLEET.unit.astype(str))), "150 different texts"),
    ],
)
def test_bad_covariates(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


@pytest.mark.filterwarnings("ignore:Starting with pandas version 4")  # raised inside lifelines
@pytest.mark.parametrize("name", ["mgus2", "ebmt3"])
def test_coefficients_equal_those_of_cause_specific_cox_fits(real_data, name):
    X = getattr(records, name)(real_data("survival"))
    columns = list(X.columns.difference(IDS.values()))
    model = SemiMarkovReliability(
        absorbing_states="dead", rows="change", covariate_cols=columns, **IDS
    )
    following = X.groupby("unit")[["time", "state"]].shift(-1)
    stays = pd.get_dummies(X[columns], prefix_sep="=", drop_first=True)
    stays = stays.assign(length=(following.time - X.time).clip(1))
    for (origin, destination), ours in model.fit(X).summary().groupby(level=[0, 1]):
        own = stays.assign(event=following.state == destination)[X.state == origin].dropna()
        cox = CoxPHFitter().fit(own, "length", "event").summary.loc[model.covariate_names_]
        assert (abs(ours.estimate.to_numpy() - cox.coef) < 0.1 * cox["se(coef)"]).all()
        assert_allclose(ours.std_error, cox["se(coef)"], rtol=0.02)


@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.parametrize("rows", ["step", "inspection"])
def test_partitions_with_different_labels_give_the_local_fit(rows, monkeypatch):
    monkeypatch.setattr("skrel._panel._partitions.SAMPLE_ROWS", 10)
    X = FLEET[(FLEET.unit < 40) & (FLEET.time % (2 if rows == "inspection" else 1) == 0)]
    parts = dd.from_map(lambda make: X[X.make == make], ["a", "b"], meta=X[:0])
    model = SemiMarkovReliability(rows=rows, sojourn="geometric", sojourn_by="origin", **ROLES)
    assert_allclose(model.fit(parts).log_likelihood_, model.fit(X).log_likelihood_)


def test_a_record_without_a_usable_stay_scores_its_start():
    model = SemiMarkovReliability(censored_start=True, **ROLES).fit(FLEET)
    assert model.score(FLEET[:1]) == 0
