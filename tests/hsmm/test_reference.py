from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel.hsmm._kernels.smoother import run_smoother
from tests.hsmm.reference import CASES, REFERENCE, model_of, readings, table_of

pytestmark = pytest.mark.usefixtures("each_simd_path")

SEQUENCES = [(name, i) for name, case in CASES.items() for i in range(len(case["sequences"]))]
WITH_LIFE = [(n, i) for n, i in SEQUENCES if "rul" in CASES[n]["sequences"][i]["expected"]]
WITH_EM = [name for name, case in CASES.items() if "em_step" in case]


def unpack(name, index):
    case = CASES[name]
    sequence = case["sequences"][index]
    close = partial(assert_allclose, **case["tolerance"])
    return model_of(case), readings(sequence), sequence["end"], sequence["expected"], close


@pytest.mark.parametrize(("name", "index"), SEQUENCES)
def test_states_and_likelihood(name, index):
    model, X, end, want, close = unpack(name, index)
    stride = CASES[name]["stride"]
    close(model.score(X, end=end) * len(X), want["log_likelihood"])
    close(model.filter_proba(X, end=end)[::stride], want["filtered"])
    close(model.predict_proba(X, end=end)[::stride], want["smoothed"])
    close(model.forecast_proba(X, range(1, 9), end=end)[-1], want["future_proba"])
    log_prob, path = model.decode(X, end=end)
    close(log_prob, want["viterbi_log_prob"])
    assert_array_equal(path, want["viterbi_path"])


@pytest.mark.parametrize(("name", "index"), WITH_LIFE)
def test_remaining_life(name, index):
    model, X, end, want, close = unpack(name, index)
    life = want["rul"]
    close(model.predict_rul(X, end=end)[life["rows"]], life["mean"])
    quantiles = model.predict_quantiles(X, REFERENCE["quantile_levels"], end=end)
    assert_array_equal(quantiles[life["rows"]], life["quantiles"])
    survival = model.predict_survival_function(X, np.arange(-1, 30), end=end)[-1]
    close(-np.diff(survival), life["pmf"])
    for method in ("mean", "max"):
        centre = model.predict_rul(X, method, end=end)[-1]
        bounds = model.predict_interval(X, 0.95, method=method, end=end)[-1]
        close([centre, *bounds], life[f"heuristic_{method}"])


@pytest.mark.parametrize("name", WITH_EM)
def test_expected_counts(name):
    case = CASES[name]
    close, want = partial(assert_allclose, **case["tolerance"]), case["em_step"]
    model = model_of(case, unit_col=0)
    _, [shard], _ = model._read(*table_of(case))
    log_density = shard.constrain(shard.log_density(model.emission_), model._topology)
    tables = model._chain().tables()
    _, _, transitions, completed, censored = run_smoother(
        tables, log_density, shard.offsets, shard.starts
    )
    close(transitions, want["transition_counts"])
    for state in np.flatnonzero(case["model"]["semi"]):
        close(completed[tables.slots(state)], want["completed_counts"][state])
        close(censored[tables.slots(state)], want["censored_counts"][state])


@pytest.mark.filterwarnings("ignore:EM did not", "ignore:max_duration")
@pytest.mark.parametrize("name", WITH_EM)
def test_one_em_iteration(name):
    case = CASES[name]
    close, want = partial(assert_allclose, **case["tolerance"]), case["em_step"]
    X, end = table_of(case)
    model = model_of(case, unit_col=0, max_iter=1).fit(X, end=end)
    close(model.startprob_, want["startprob"])
    close(model.transmat_, want["transmat"])
    for state, parts in enumerate(want["emission"]):
        for part, values in parts.items():
            close(getattr(model.emission_, f"{part}_")[state], values)
    for law, wanted in zip(model.sojourn_, want["sojourn"], strict=True):
        assert (law is None) == (wanted is None)
        for key, value in wanted["params"].items() if wanted else ():
            assert_allclose(law.params[key], value, rtol=want["sojourn_rtol"])
    assert_allclose(model.log_likelihood_, want["log_likelihood_after"], rtol=want["sojourn_rtol"])


def test_parameter_count_of_the_papers_model():
    assert model_of(CASES["paper_section_3"]).n_parameters_ == 27
