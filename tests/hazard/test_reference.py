from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel.hazard import make_person_period
from tests.hazard.reference import CASES, fit, ids_of, load

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not reach")


def check(case, **found):
    for name, value in found.items():
        assert_allclose(value, case["expected"][name], 0, case["tolerance"], err_msg=name)


def test_every_kind_is_covered():
    assert {case["kind"] for case in CASES.values()} == {"e_step", "em", "risk_set"}


@pytest.mark.parametrize("name", ids_of("e_step"))
def test_one_pass(name, each_simd_path):
    case = CASES[name]
    model = fit(case)
    path = model._path
    check(
        case,
        filtered_mean=path.filtered_mean,
        filtered_cov=path.filtered_cov,
        smoothed_mean=path.mean,
        smoothed_cov=path.cov,
        lag_one_cov=path.lag_one_cov(),
        Q_next=fit(case, em_rounds=1).state_cov_,
    )
    if "log_likelihood" in case["expected"]:
        check(case, log_likelihood=model.log_likelihood_)
    assert model.n_fallbacks_ == 0
    assert model.converged_


@pytest.mark.parametrize("name", [name for name in ids_of("e_step") if not name.startswith("ukf")])
def test_standardising_changes_nothing_when_all_is_given(name):
    case = CASES[name]
    model = fit(case, standardize=True)
    d = model.path_cov_.shape[1]
    mean, cov = (np.array(case["expected"][key]) for key in ("smoothed_mean", "smoothed_cov"))
    assert_allclose(np.c_[model.intercept_path_, model.coef_path_], mean[1:, :d], atol=1e-6)
    assert_allclose(model.path_cov_, cov[1:, :d, :d], atol=1e-6)
    for found, key in (("state_cov_", "Q"), ("initial_mean_", "a_0"), ("initial_cov_", "Q_0")):
        assert_allclose(getattr(model, found), case["settings"][key], atol=1e-12)


@pytest.mark.parametrize("name", ids_of("em"))
def test_plain_em(name):
    case = CASES[name]
    rounds = case["settings"]["n_iter"]
    # A fit ends with an E-step, so the last E-step of n rounds closes a fit of n - 1.
    path = fit(case, em_rounds=rounds - 1)._path
    check(case, smoothed_mean=path.mean, smoothed_cov=path.cov)
    check(case, Q_next=fit(case, em_rounds=rounds).state_cov_)


@pytest.mark.parametrize("name", ids_of("risk_set"))
def test_risk_sets(name):
    case = CASES[name]
    X, y, _, params = load(case)
    table = make_person_period(X, y, **params)
    for period, rows in enumerate(case["expected"]["rows"]):
        inside = table.period == period
        assert_array_equal(table.rows[inside], rows)
        assert_array_equal(table.y[inside], case["expected"]["y"][period])
        if "exposure" in case["expected"]:
            expected = case["expected"]["exposure"][period]
            assert_allclose(table.exposure[inside], expected, 0, case["tolerance"])


def test_diagnostics_and_forecast():
    case = CASES["ekf_logit_order1"]
    X, y, _, _ = load(case)
    model = fit(case)
    check(
        case,
        pearson_residuals=model.residuals(X, y),
        hat_values=model.hat_values(X, y),
        state_residuals=model.state_residuals(),
    )
    # The reference smooths with Q, but forecasts with the next Q.
    dynamics = replace(model._path.dynamics, step_cov=np.array(case["expected"]["Q_next"]))
    model._path = replace(model._path, dynamics=dynamics)
    forecast = case["expected"]["forecast"]
    (x0, x1), n = forecast["x"], forecast["n_periods"]
    rows = pd.DataFrame({"x0": x0, "x1": x1, "unit": 0, "start": range(n)})
    for found, key in (
        (model.predict_linear(rows)[1] ** 2, "eta_var"),
        (model.predict_survival_function(rows, 1 + np.arange(n))[0], "survival"),
        (model.survival_curve(rows[:1], n)["estimate"], "survival"),
        (model.predict_proba(rows)[:, 0].cumprod(), "survival"),
    ):
        assert_allclose(found, forecast[key], 0, case["tolerance"])
