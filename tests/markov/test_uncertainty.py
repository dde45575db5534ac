"""Derivatives against finite differences, and variances against the delta method by hand."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrel import SemiMarkovReliability
from skrel.durations import Geometric, NegativeBinomial, Nonparametric, Weibull, calculus
from skrel.markov._common import Evidence
from skrel.markov._fitting.blocks import blocks_of
from skrel.markov._training import Training
from tests.markov.models import IDS, STATES, UP, evidence, machine

pytestmark = pytest.mark.filterwarnings("ignore:The longest stay")
SHORT = [
    [Nonparametric(p) for p in np.random.default_rng(i).dirichlet([9] * 3, 3)] for i in range(3)
]
TIMES = [0, 1, 3, 9]


def indicators(model, column):
    coverage = None if column == "estimate" else 0.95
    curves = [model.reliability, model.availability, model.failure_rate]
    tables = [curve(TIMES, coverage=coverage) for curve in curves]
    tables += [model.failure_rate(TIMES, "rg", coverage=coverage)]
    tables += [model.maintainability(TIMES[:3], coverage=coverage)]
    tables += [model.mttf(coverage=coverage), model.mttr(by_state=True, coverage=coverage)]
    if column == "estimate":
        matrices = [model.kernel([1, 2]), model.transition_function(4, merge_down=True)]
    else:
        matrices = [model.kernel_variance([1, 2]), model.transition_variance(4, merge_down=True)]
        matrices = [np.sqrt(matrix) for matrix in matrices]
    return np.hstack([table[column] for table in tables] + [m.ravel() for m in matrices])


@pytest.mark.parametrize("by", ["transition", "origin", "none", "destination"])
def test_table_variances_equal_the_infinitesimal_jackknife(by):
    """Each count is a Poisson variable, and the estimate is a function of the counts."""
    X = machine(sojourn=SHORT).sample(300, 12, random_state=0)
    end = "drop" if by == "destination" else True
    model = SemiMarkovReliability(UP, states=STATES, sojourn_by=by, censored_end=end, **IDS).fit(X)
    gathered, schema = evidence(model, X)
    counts, variance = gathered.counts, 0

    def fitted_to(counts):
        model._adopt(Training(model, Evidence(counts), schema).run())
        return model

    if by != "transition":  # the two agree only on counts that bear out the sharing of laws
        counts.moves = Counter({(i, j, d): (5 + 9 * (i < j)) * (d + 2) for i, j, d in counts.moves})
    claimed = indicators(fitted_to(counts), "std_error")

    def refit(**changed):
        large = {
            name: Counter({k: n * 10**6 for k, n in c.items()}) for name, c in vars(counts).items()
        }
        large = replace(counts, **large)
        return indicators(fitted_to(large + type(counts)(**changed)), "estimate")

    base = refit()
    for name in ("firsts", "moves", "censored"):
        for key, n in getattr(counts, name).items():
            variance += n * ((refit(**{name: Counter([key])}) - base) * 10**6) ** 2
    assert_allclose(claimed, np.sqrt(variance), rtol=1e-4, atol=1e-7)


def moved(chain, block, places, step):
    chances, laws = chain.chances.copy(), list(chain.laws)
    chances[block.pairs] = block.normalised(chances[block.pairs] * np.exp(step[: len(block.pairs)]))
    for index, place in zip(block.laws, places, strict=True):
        law = laws[index]
        if isinstance(law, Nonparametric):
            pmf = law.params["pmf"]
            pmf[pmf > 1e-12] *= np.exp(step[place])
            laws[index] = Nonparametric(pmf / pmf.sum())
        else:
            laws[index] = calculus.moved(law, calculus.coordinates(law) + step[place])
    return replace(chain, chances=chances, laws=laws)


@pytest.fixture(scope="module")
def mixed():
    """Fitted by destination with three kinds of law, so that everything is tied together."""
    laws = dict(zip(STATES, [Weibull(1.5, 3), NegativeBinomial(1, 2), SHORT[0][0]], strict=True))
    X = machine(sojourn=laws, sojourn_by="destination").sample(200, 15, random_state=0)
    families = {state: law.family for state, law in laws.items()}
    model = SemiMarkovReliability(
        UP, states=STATES, sojourn=families, sojourn_by="destination", initial="uniform", **IDS
    )
    return model.fit(X)


def test_gradient_and_hessian_match_finite_differences(mixed):
    tally = replace(mixed._tally, lasts=mixed._tally.lasts + mixed._tally.lasts[:, ::-1])
    chain = replace(mixed._chain, laws=[Weibull(1.2, 4), Geometric(0.3), SHORT[1][1]])
    (block,) = blocks_of(tally, chain.law_of, "destination")
    gradient, hessian, places = block.derivatives(chain.chances, chain.laws, of_tables=True)
    for i, step in enumerate(1e-4 * np.eye(len(gradient))):
        sides = [moved(chain, block, places, sign * step) for sign in (1, -1)]
        values = [block.share(c.chances, block.tables(c.laws))[0] for c in sides]
        slopes = [block.derivatives(c.chances, c.laws, of_tables=True)[0] for c in sides]
        assert_allclose(gradient[i], np.subtract(*values) / 2e-4, rtol=1e-5, atol=1e-5)
        assert_allclose(hessian[i], np.subtract(*slopes) / 2e-4, rtol=1e-4, atol=1e-3)


def test_information_variances_match_finite_differences(mixed, monkeypatch):
    chain, (source,) = mixed._chain, mixed._error.sources
    (block,) = blocks_of(mixed._tally, chain.law_of, "destination")
    assert np.abs(block.derivatives(chain.chances, chain.laws, of_tables=True)[0]).max() < 1e-2
    claimed, variance = indicators(mixed, "std_error"), 0
    for direction in source.root.T:
        sides = []
        for size in (1e-3, -1e-3):
            monkeypatch.setattr(
                mixed, "_chain", moved(chain, block, source.places, size * direction)
            )
            sides.append(indicators(mixed, "estimate"))
        variance += (np.subtract(*sides) / 2e-3) ** 2
    assert_allclose(claimed, np.sqrt(variance), rtol=1e-5, atol=1e-9)


def test_tables_by_destination_agree_with_a_bootstrap_of_the_units():
    truth = machine(sojourn=dict(zip(STATES, SHORT[0], strict=True)), sojourn_by="destination")
    model = SemiMarkovReliability(UP, sojourn_by="destination", **IDS)
    X, rng, draws = truth.sample(150, 10, random_state=0), np.random.default_rng(0), []
    for _ in range(80):
        rows = (10 * rng.integers(150, size=(150, 1)) + np.arange(10)).ravel()
        model.fit(X.assign(state=X.state.to_numpy()[rows]))
        draws.append(model.reliability([2, 6], coverage=None).estimate)
    assert_allclose(model.fit(X).reliability([2, 6]).std_error, np.std(draws, axis=0), rtol=0.2)


def test_intervals_widen_with_coverage_and_collapse_when_sure():
    model = SemiMarkovReliability(UP, **IDS).fit(machine().sample(20, 50, random_state=0))
    narrow, wide = (model.reliability([3, 30], state="good", coverage=c) for c in (0.5, 0.99))
    assert (
        np.diff([wide.lower, narrow.lower, wide.estimate, narrow.upper, wide.upper], axis=0) > 0
    ).all()
    assert model.reliability(0, state="good").to_numpy().tolist() == [[1, 0, 1, 1]]
    assert model.reliability(5, state="down").to_numpy().tolist() == [[0, 0, 0, 0]]
    assert list(model.reliability(5, coverage=None)) == ["estimate"]
    assert not machine().availability(TIMES).std_error.any()
