import pickle

import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from skrel.hazard import make_person_period
from tests.hazard.hard_data import IDS, KINDS, LINKS, METHODS, START_STOP, loss_ratio

FEATURES = ["x0", "x1", "x2"]


def fit(X, y, weights=None, **params):
    return DynamicHazardClassifier(**IDS | params).fit(X, y, weights)


#: The other filters share all the default's code but their kernels, which have twins.
ALL_FILTERS = ["gma", *(pytest.param(method, marks=pytest.mark.slow) for method in METHODS[1:])]


@pytest.mark.parametrize("method", ALL_FILTERS)
@pytest.mark.parametrize("kind", KINDS)
def test_defaults_never_fail_on_hard_data(kind, method):
    variants = [{}, {}, {}, {"weighted": True, "static_cols": ["x1"]}]
    variants += [{"link": "cloglog", "order": 2}, {"link": "exponential"}]
    for seed, params in enumerate(variants):
        ratio, model = loss_ratio(kind, seed % 3, method=method, **params)
        assert ratio < (1.1 if params or method != "gma" else 1.03), params
        assert model.converged_
        assert np.linalg.eigvalsh(model._path.dynamics.step_cov)[0] > 0


@pytest.mark.parametrize("method", ALL_FILTERS)
def test_bands_cover_simulated_paths(method):
    covered = {0.01: [], None: []}
    for seed in range(20):
        data = make_drifting_hazard(600, recurrent=True, random_state=seed)
        truth = np.r_[data.intercept_path, data.coef_path.T.ravel()]
        for state_cov, hits in covered.items():
            model = fit(data.X, data.y, method=method, state_cov=state_cov, random_state=0)
            table = model.summary(0.9)
            hits.append((table["lower"] < truth) & (truth < table["upper"]))
    assert np.mean(covered[0.01]) == pytest.approx(0.9, abs=0.03)
    assert np.mean(covered[None]) == pytest.approx(0.9, abs=0.05)


def test_the_drift_is_recovered():
    data = make_drifting_hazard(500, n_periods=150, hazard=0.2, recurrent=True, random_state=0)
    assert_allclose(np.sqrt(fit(data.X, data.y).state_cov_.diagonal()), 0.1, atol=0.03)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # alpha exists only from scikit-learn 1.10
def test_without_drift_it_is_logistic_regression(rows):
    X, y = rows
    model = DynamicHazardClassifier(state_cov=0, initial_mean=np.zeros(4), initial_cov=1e8)
    peer = LogisticRegression(C=1e8, solver="newton-cholesky", tol=1e-12).fit(X[FEATURES], y)
    assert_allclose(model.fit(X[FEATURES], y).coef_path_, peer.coef_, atol=1e-7)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", METHODS)
def test_a_wild_start_is_survived(rows, method, link):
    wild = {"initial_mean": [40, -30, 60, 0], "initial_cov": 1e4, "state_cov": 0.01}
    model = fit(*rows, method=method, link=link, random_state=0, **wild)
    assert model.converged_
    assert model.score(*rows) > fit(*rows, link=link).score(*rows) - 0.25
    assert model.n_fallbacks_ > 0 or method in ("gma", "sma")


@pytest.mark.parametrize("order", [1, 2])
def test_results_are_in_the_users_units(rows, order):
    X, y = rows
    params = {"order": order, "static_cols": ["x0"]}
    plain = fit(X, y, **params)
    moved = X.assign(x0=X["x0"] * 1e3 + 50, x1=X["x1"] * 1e-3 - 2, start=X["start"] * 24 + 7)
    model = fit(moved, y, period=24, **params)
    assert_allclose(model.predict_proba(moved), plain.predict_proba(X), rtol=1e-5)
    assert_allclose(model.coef_path_ * [1e3, 1e-3, 1], plain.coef_path_, atol=1e-5)
    assert model.state_cov_[2, 2] * 24 == pytest.approx(plain.state_cov_[2, 2], rel=1e-4)
    periods = X["start"].to_numpy()
    design = np.c_[np.ones(len(y)), moved[FEATURES]]
    eta = model.intercept_path_[periods] + (design[:, 1:] * model.coef_path_[periods]).sum(axis=1)
    variance = np.einsum("ni,nij,nj->n", design, model.path_cov_[periods], design)
    assert_allclose(model.predict_linear(moved), [eta, np.sqrt(variance)], atol=1e-6)


@pytest.mark.parametrize(
    ("params", "n_parameters"),
    [
        ({"static_cols": ["x0"]}, 2 + 2),
        ({"static_cols": ["x0"], "covariance_type": "full"}, 4 + 6),
        ({"static_cols": ["intercept"]}, 2 + 1),
    ],
)
@pytest.mark.parametrize("order", [1, 2])
def test_fitted_parameters_can_be_given_back(rows, order, params, n_parameters):
    X, y = rows[0].assign(x1=rows[0]["x1"] * 3 + 5, x0=rows[0]["x0"] - 2), rows[1]
    model = fit(X, y, order=order, **params)
    given = {key: getattr(model, f"{key}_") for key in ("state_cov", "initial_mean", "initial_cov")}
    again = clone(model).set_params(**given).fit(X, y)
    assert (again.n_iter_, again.n_parameters_, model.n_parameters_) == (0, 0, n_parameters)
    assert_allclose(again.coef_path_, model.coef_path_, atol=1e-4)
    assert again.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.01)


def test_static_coefficients_stay_and_constant_columns_get_zero(rows):
    model = fit(rows[0].assign(flat=0.1), rows[1], static_cols="x0")
    assert np.ptp(model.coef_path_[:, 0]) < 1e-10 < 0.01 < np.ptp(model.coef_path_[:, 1])
    assert model.state_cov_.shape == (4, 4)
    assert_array_equal(model.coef_path_[:, 3], 0)
    assert_allclose(model.coef_path_[:, :3], fit(*rows, static_cols="x0").coef_path_, atol=5e-3)


def test_a_stable_transition_reverts_to_a_static_mean(rows):
    X = rows[0][["unit", "start"]].assign(one=1.0)
    model = fit(X, rows[1], static_cols="one", transition=np.diag([0.5, 1]))
    far = model.decision_function(X[:1].assign(start=200))
    assert far == pytest.approx(model.coef_path_[0, 0])
    assert far < -1


@pytest.mark.parametrize("solver", ["penalized", "em"])
def test_diagonal_drift(rows, solver):
    cov = fit(*rows, covariance_type="diag", solver=solver, standardize=False, tol=0.1).state_cov_
    assert_array_equal(cov != 0, np.eye(4))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", ["gma", "ekf", "ukf"])
def test_weights_are_copies_of_units(spells, method, link):
    X, y = spells
    counts = (X["unit"].to_numpy() + 1) % 3
    copies = np.r_[np.flatnonzero(counts > 0), np.flatnonzero(counts > 1)]
    repeated = X.iloc[copies].copy()
    repeated.iloc[(counts > 0).sum() :, 0] += 1000
    params = START_STOP | {"method": method, "link": link}
    model, twin = fit(X, y, counts, **params), fit(repeated, y[copies], **params)
    assert_allclose(model.coef_path_, twin.coef_path_, atol=1e-6)
    assert model.score(X, y, counts) == pytest.approx(twin.score(repeated, y[copies]))


def test_start_stop_rows_fit_as_their_person_period_table(spells):
    table = make_person_period(*spells, **START_STOP)
    model, twin = fit(*spells, **START_STOP), fit(table.X, table.y)
    assert_allclose(model.coef_path_, twin.coef_path_, atol=1e-7)
    assert model.score(*spells) == pytest.approx(twin.score(table.X, table.y))
    assert_allclose(model.residuals(*spells), twin.residuals(table.X, table.y), atol=1e-6)
    assert_allclose(model.hat_values(*spells), twin.hat_values(table.X, table.y), atol=1e-6)
    assert_array_equal(model.n_at_risk_, np.bincount(table.period))
    assert_array_equal(model.n_events_, np.bincount(table.period, table.y))


def test_a_period_cut_short_is_not_fitted_to_its_failures_alone(spells):
    X, y = spells
    X, y = X.assign(stop=X["stop"].clip(upper=9.5)), y * (X["stop"] <= 9.5)
    assert fit(X, y, **START_STOP).n_periods_ == 9
    assert fit(X, y, **START_STOP, link="exponential").n_periods_ == 10


def test_lost_events_are_reported(spells):
    with pytest.warns(UserWarning, match="Binning loses"):
        model = fit(*spells, **START_STOP, period=5.5, origin=-1, n_periods=2)
    assert model.n_lost_events_ == spells[1].sum() - model.n_events_.sum() > 0


def test_sma_shuffles_rows_that_are_sorted_by_outcome(rows):
    order = np.argsort(-rows[1], kind="stable")
    X, y = rows[0].iloc[order].drop(columns="unit"), rows[1][order]
    one, same, other = (fit(X, y, unit_col=None, method="sma", random_state=s) for s in (0, 0, 1))
    assert_array_equal(one.coef_path_, same.coef_path_)
    assert 0 < np.abs(one.coef_path_ - other.coef_path_).max() < 0.1
    assert_allclose(one.intercept_path_, fit(*rows).intercept_path_, atol=0.15)


def test_iterations(rows, capsys):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = fit(*rows, tol=0, max_iter=7, verbose=1)
    assert (model.n_iter_, len(model.history_), model.converged_) == (7, 7, False)
    assert "7/7" in capsys.readouterr().err
    assert fit(*rows, max_iter=0).n_iter_ == 0


def test_information_criteria(model, rows):
    assert model.aic() == 2 * 4 - 2 * model.log_likelihood_
    assert model.bic() == pytest.approx(4 * np.log(len(rows[1])) - 2 * model.log_likelihood_)
    assert model.bic(*rows) == pytest.approx(model.bic(), abs=0.02)


def test_fitted_models_round_trip(model, rows):
    saved = skops.io.dumps(model)
    restored = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    for copy in (restored, pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict_proba(rows[0]), model.predict_proba(rows[0]))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("link", ["logit", "exponential"])
def test_update_equals_one_pass_over_all_periods(spells, link, order):
    X, y = spells
    model = fit(X, y, **START_STOP, link=link, order=order, n_periods=6, static_cols=["x1"])
    given = {key: getattr(model, f"{key}_") for key in ("state_cov", "initial_mean", "initial_cov")}
    model.update(X[X["stop"] > 6], y[X["stop"] > 6], n_periods=1)
    model.update(X[X["stop"] > 7], y[X["stop"] > 7])
    whole = clone(model).set_params(n_periods=10, **given).fit(X, y)
    assert_array_equal(model.state_cov_, given["state_cov"])
    assert_array_equal(model.n_at_risk_, whole.n_at_risk_)
    assert_allclose(model.coef_path_, whole.coef_path_, atol=1e-4)
    # Only the updated model counts the error of an estimated drift.
    outward = model._layout.to_coefs()
    assert_allclose(outward @ model._path.cov[1:] @ outward.T, whole.path_cov_, atol=1e-4)
    assert (model.intercept_path_var_ > whole.intercept_path_var_).all()
    assert model.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=0.01)


def test_update_takes_gaps_and_quiet_periods_but_not_old_rows(rows):
    X, y = rows
    model = fit(X[X["start"] < 5], y[X["start"] < 5])
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="within the 5 periods already fitted"):
        model.update(X[X["start"] >= 4], y[X["start"] >= 4])
    assert pickle.dumps(model) == before
    quiet = (X["start"] == 8) & (y == 0)
    level = model.intercept_path_[-1]
    assert model.update(X[quiet], y[quiet]).n_at_risk_[5:].tolist() == [0, 0, 0, quiet.sum()]
    assert model.intercept_path_[-1] < level
