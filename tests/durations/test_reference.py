"""The tables and M-steps of the hidden semi-Markov reference file."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from skrel.durations import make_law

REFERENCE = Path(__file__).parents[1] / "reference" / "hidden_semi_markov.json"
STAYS = [
    pytest.param(case, state, id=f"{case['name']}-{state}")
    for case in json.loads(REFERENCE.read_text())["cases"]
    for state, sojourn in enumerate(case["model"]["sojourn"])
    if sojourn is not None
]


def law_of(case, state):
    sojourn = case["model"]["sojourn"][state]
    return make_law(sojourn["family"], **sojourn["params"])


@pytest.mark.parametrize(("case", "state"), STAYS)
def test_pmf(case, state):
    limit = case["model"]["max_duration"]
    pmf = law_of(case, state).pmf(range(1, limit + 1), limit)
    assert_allclose(pmf, case["model"]["sojourn_pmf"][state], rtol=case["tolerance"]["rtol"])


@pytest.mark.parametrize(("case", "state"), [s for s in STAYS if "em_step" in s.values[0]])
def test_m_step(case, state):
    step = case["em_step"]
    counts = step["completed_counts"][state], step["censored_counts"][state]
    law, limit = law_of(case, state), case["model"]["max_duration"]
    expected = step["sojourn"][state]
    fits = [law.fit(*counts, max_duration=limit)]
    if law.params.get("shift", 1) == 1:  # the only shift that from_counts gives
        fits.append(law.from_counts(*counts, max_duration=limit))
    for fitted in fits:
        assert fitted.family == expected["family"]
        assert fitted.params.keys() == expected["params"].keys()
        for name, value in expected["params"].items():
            assert_allclose(fitted.params[name], value, rtol=step["sojourn_rtol"])
