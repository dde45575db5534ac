"""Every case of the reference file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skrel import MarkovChain, SemiMarkovReliability
from skrel.durations import Geometric, NegativeBinomial, Nonparametric, Poisson, Uniform, Weibull
from tests.markov.models import EPISODES

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/semi_markov.json").read_text())
BUILD = {
    "uniform": lambda n: Uniform(int(n)),
    "geometric": Geometric,
    "poisson": Poisson,
    "discrete_weibull": Weibull.from_discrete,
    "negative_binomial": lambda r, t: NegativeBinomial(r, r * (1 - t) / t),
    "nonparametric": lambda *pmf: Nonparametric(pmf),
}


def cases(kind):
    chosen = [case for case in REFERENCE["cases"] if case["kind"] == kind]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["name"])


def table(name):
    units = enumerate(REFERENCE["datasets"][name])
    rows = [(i, *row) for i, u in units for row in zip(u["states"], u["durations"], strict=True)]
    return pd.DataFrame(rows, columns=["unit", "state", "duration"])


def key_of(law):
    return tuple(law["key"]) if len(law["key"]) == 2 else next(iter(law["key"]), None)


def reference_params(law):
    if isinstance(law, NegativeBinomial):
        return [law.size, law.size / (law.size + law.mu)]
    values = list(getattr(law, "discrete_params", law.params).values())
    return values[:1] if isinstance(law, Poisson) else values


def compare(case, model):
    settings, tolerance = case["settings"], case["tolerance"]
    k = settings.get("k")
    down = [s for s in model.states_ if s not in settings.get("up_states", [])]

    def maintainability(column):
        return np.array([model.maintainability(k, state=s)[column] for s in down])

    answers = {
        "startprob": lambda: model.startprob_,
        "transmat": lambda: model.transmat_,
        "log_likelihood": lambda: model.log_likelihood_,
        "n_parameters": lambda: model.n_parameters_,
        "aic": model.aic,
        "bic": model.bic,
        "reliability": lambda: model.reliability(k).estimate,
        "availability": lambda: model.availability(k).estimate,
        "failure_rate_bmp": lambda: model.failure_rate(k).estimate,
        "failure_rate_rg": lambda: model.failure_rate(k, "rg").estimate,
        "maintainability_by_state": lambda: maintainability("estimate"),
        "mttf": lambda: model.mttf().estimate,
        "mttr": lambda: model.mttr().estimate,
        "mttf_by_state": lambda: model.mttf(by_state=True).estimate,
        "mttr_by_state": lambda: model.mttr(by_state=True).estimate,
        "failure_entry": lambda: model.failure_entry(),
        "mean_sojourn": lambda: model.mean_sojourn(),
        "mean_recurrence": lambda: model.mean_recurrence(),
        "limit_distribution": lambda: model.limit_distribution(),
        "kernel_at_3": lambda: model.kernel(3)[0],
        "renewal_at_10": lambda: model.renewal_matrix(10)[0],
        "transition_at_10": lambda: model.transition_function(10)[0],
        "sigma2_reliability": lambda: model.reliability(k).std_error ** 2,
        "sigma2_availability": lambda: model.availability(k).std_error ** 2,
        "sigma2_bmp": lambda: model.failure_rate(k).std_error ** 2,
        "sigma2_rg": lambda: model.failure_rate(k, "rg").std_error ** 2,
        "sigma2_maintainability_by_state": lambda: maintainability("std_error") ** 2,
        "sigma2_mttf_by_state": lambda: model.mttf(by_state=True).std_error ** 2,
        "sigma2_mttr_by_state": lambda: model.mttr(by_state=True).std_error ** 2,
    }
    close = {"rtol": tolerance["rtol"], "atol": tolerance["atol"]}
    for name, expected in case["expected"].items():
        if name == "laws":
            assert len(expected) == len(model.sojourn_)
            for law in expected:
                assert_allclose(
                    reference_params(model.sojourn_[key_of(law)]), law["params"], **close
                )
        elif name == "uncertainty":
            compare_uncertainty(model, expected, tolerance)
        elif name == "remaining_life":
            for life in expected:
                row = pd.DataFrame({"unit": [0], "state": life["state"], "duration": life["age"]})
                survival = model.predict_survival_function(row, settings["remaining_life_k"])
                assert_allclose(model.predict(row), life["mean"], **close)
                assert_allclose(survival[0], life["survival"], **close)
        elif name == "log_likelihood" and "log_likelihood_atol" in tolerance:
            assert_allclose(
                answers[name](), expected, rtol=0, atol=tolerance["log_likelihood_atol"]
            )
        else:
            values = np.nan_to_num(np.array(expected, dtype=float), nan=np.inf)
            assert_allclose(answers[name](), values, err_msg=name, **close)


def compare_uncertainty(model, expected, tolerance):
    for name in set(expected) - {"k"}:
        kind, indicator = name.split("_")
        got = model.mttf() if indicator == "mttf" else getattr(model, indicator)(expected["k"])
        assert_allclose(
            got.std_error if kind == "se" else [got["lower"], got["upper"]],
            expected[name],
            rtol=tolerance.get("uncertainty_rtol", tolerance["rtol"]),
            atol=tolerance["atol"],
            err_msg=name,
        )


@cases("model")
def test_known_models(case):
    known = case["inputs"]["model"]
    laws = {key_of(law): BUILD[law["family"]](*law["params"]) for law in known["laws"]}
    params = {name: known[name] for name in ("startprob", "transmat", "sojourn_by")}
    up = case["settings"]["up_states"]
    compare(
        case,
        SemiMarkovReliability.from_params(
            **params, sojourn=laws, up_states=up, record_steps=1, **EPISODES
        ),
    )


@pytest.mark.filterwarnings("ignore:The longest stay")
@cases("fit")
def test_fits(case, real_data):
    params = {k: v for k, v in case["settings"].items() if k not in ("k", "n_states")}
    if "csv" in case["inputs"]:
        X = pd.read_csv(real_data("multistate") / Path(case["inputs"]["csv"]).name)
        X["state"] = X["state"].map(case["inputs"]["states"].index)
    else:
        X = table(case["inputs"]["dataset"])
    if isinstance(params["sojourn"], list):
        params["sojourn"] = {key_of(law): law["family"] for law in params["sojourn"]}
    model = SemiMarkovReliability(**params, **EPISODES).fit(X)
    compare(case, model)
    assert_allclose(model.bic(X), model.bic(), rtol=1e-10)


@cases("markov")
def test_markov_chains(case):
    settings, X = case["settings"], table(case["inputs"]["dataset"])
    model = MarkovChain(settings["order"], initial=settings["initial"], **EPISODES).fit(X)
    compare(case, model)
    assert_allclose(model.bic(X), model.bic(), rtol=1e-10)
