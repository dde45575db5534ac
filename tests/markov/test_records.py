"""The layouts of a record, its grid, and the refusal of bad input."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel import MarkovChain, SemiMarkovReliability
from tests.markov.models import (
    EPISODES,
    IDS,
    UP,
    as_changes,
    as_episodes,
    episodes,
    evidence,
    machine,
)

pytestmark = pytest.mark.filterwarnings("ignore:The longest stay")
STEPS = machine().sample(6, 60, random_state=0)
START = pd.Timestamp("2024-03-01")


def counts_of(X, estimator=SemiMarkovReliability, **params):
    return evidence(estimator(**params), X)[0].counts


def dated(X, unit="D"):
    return X.assign(time=START + pd.to_timedelta(X.time, unit))


LAYOUTS = {
    "shuffled": (STEPS.sample(frac=1, random_state=0), IDS),
    "row order": (STEPS[["state", "unit"]], {"unit_col": "unit"}),
    "index": (STEPS.set_index(["unit", "time"]), {"unit_col": "unit", "time_col": "time"}),
    "notes": (STEPS.assign(note="checked", unit="u" + STEPS.unit.astype(str)), IDS),
    "nullable": (STEPS.convert_dtypes().astype({"time": "float32"}), IDS),
    "categorical": (STEPS.astype({"state": "category"}), IDS),
    "polars": (pl.from_pandas(dated(STEPS)), IDS),
    "array": (STEPS.to_numpy(), {"unit_col": 0, "time_col": 1}),
    "episodes": (as_episodes(STEPS), EPISODES),
    "episodes of one step": (STEPS.assign(duration=1), EPISODES),
    "timed episodes": (dated(as_episodes(STEPS))[::-1], EPISODES | IDS),
    "timedeltas": (
        as_episodes(STEPS).assign(duration=lambda X: pd.to_timedelta(X.duration, "h")),
        EPISODES | {"time_step": "1h"},
    ),
    "changes": (as_changes(STEPS), IDS | {"rows": "change"}),
    "daily changes": (dated(as_changes(STEPS)), IDS | {"rows": "change"}),
    "hourly changes": (dated(as_changes(STEPS), "h"), IDS | {"rows": "change"}),
    "jitter": (
        STEPS.assign(time=STEPS.time + np.random.default_rng(0).uniform(0, 0.3, len(STEPS))),
        IDS | {"time_step": 1},
    ),
}


@pytest.mark.parametrize("estimator", [SemiMarkovReliability, MarkovChain])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_counts_and_samples_itself(layout, estimator):
    X, params = LAYOUTS[layout]
    assert counts_of(X, estimator, **params) == counts_of(STEPS, estimator, **IDS)
    model = estimator(**params).fit(X)
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)
    assert model._read(model.sample(4, 30, random_state=0)).spans.sum() == 120


@pytest.mark.parametrize("model", [SemiMarkovReliability(UP, **IDS), MarkovChain(2, **IDS)])
def test_counts_of_separate_units_add(model):
    X = pd.concat([STEPS, pd.DataFrame({"unit": 9, "time": [1], "state": "worn"})])
    first, *others = (evidence(model, part)[0] for _, part in X.groupby("unit"))
    assert sum(others, first).counts == evidence(model, X)[0].counts


def test_skipped_steps_split_the_record():
    X = pd.DataFrame({"unit": 0, "time": [1, 2, 3, 4, 7, 8, 9, 10], "state": list("abbbbaab")})
    counts = counts_of(X, censored_end=False, **IDS)
    assert counts.moves == {("a", "b", 1): 1, ("a", "b", 2): 1}
    assert (counts.censored, counts.ended, counts.firsts) == (
        {("b", 3): 1},
        {("b", 1): 1},
        {"a": 1},
    )
    assert counts_of(X, MarkovChain, **IDS).moves.total() == 6


def test_times_and_lives_are_in_the_unit_of_a_numeric_time():
    plain = SemiMarkovReliability(UP, **IDS).fit(STEPS)
    X = STEPS.assign(time=STEPS.time * 0.1)
    scaled = SemiMarkovReliability(UP, **IDS).fit(X)
    assert_allclose(scaled.time_step_, 0.1)
    assert_allclose(scaled.mttf(), plain.mttf() / 10)
    assert_allclose(scaled.reliability([0.3, 0.75]), plain.reliability([3, 7]))
    assert_allclose(scaled.predict_interval(X), plain.predict_interval(STEPS) / 10)


def test_labels_of_any_type_follow_states():
    labels = {"good": ("a", 1), "worn": 7, "down": "x"}
    X = STEPS.assign(state=[labels[state] for state in STEPS.state])
    model = SemiMarkovReliability([7, ("a", 1)], states=["x", ("a", 1), 7], **IDS).fit(X)
    plain = SemiMarkovReliability(UP, **IDS).fit(STEPS)
    assert_array_equal(model.transmat_, plain.transmat_)
    assert_allclose(model.mttf(by_state=True), plain.mttf(by_state=True))
    assert_allclose(model.reliability(4, state=("a", 1)), plain.reliability(4, state="good"))
    assert model.counting_tables().moves["count"].sum() == len(as_episodes(STEPS)) - 6
    assert_array_equal(model.predict(X[X.columns[::-1]]), plain.predict(STEPS))


def fit(X=STEPS, **params):
    return SemiMarkovReliability(**(EPISODES if "duration" in X else IDS) | params).fit(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(states=UP), "unknown state 'down' for unit 0"),
        (lambda: fit(up_states="fine"), "up_states names the unknown state 'fine'"),
        (lambda: fit(states=["good"] * 2), "distinct"),
        (lambda: fit(absorbing_states="down"), "left by unit 0"),
        (lambda: machine().predict(STEPS.assign(state="new")), "unknown state 'new'"),
        (lambda: machine().reliability(1, state="new"), "unknown state 'new'"),
        (lambda: fit(STEPS.assign(state=None)), "'state' has a missing state"),
        (lambda: fit(STEPS.assign(x=1), state_col=None), "Set state_col"),
        (lambda: fit(episodes("a1 b2", "a0 b1")), "non-positive duration for unit 1"),
        (lambda: fit(episodes("a-1 b2")), "non-positive duration"),
        (lambda: fit(episodes("anan b2")), "missing, infinite or non-positive"),
        (lambda: fit(episodes("ainf b2")), "missing, infinite or non-positive"),
        (lambda: MarkovChain(**EPISODES).fit(episodes("a1.5 b2")), "Set time_step"),
        (lambda: fit(episodes("a1e30 b2")), "above the limit"),
        (lambda: fit(episodes("a1e30 b2"), time_step=2), "above the limit"),
        (lambda: fit(episodes("a9e5 a9e5 b2")), "above the limit"),
        (lambda: MarkovChain(**EPISODES).fit(LAYOUTS["timedeltas"][0]), "set time_step"),
        (lambda: fit(as_changes(STEPS)), "looks like a log"),
        (lambda: fit(pd.concat([STEPS, STEPS])), "repeated row"),
        (lambda: fit(rows="episode"), "duration_col goes with"),
        (lambda: fit(rows="change", time_col=None), "needs time_col"),
        (lambda: fit(sojourn="normal"), "family in sojourn must be"),
        (lambda: fit(sojourn=None), "family in sojourn must be"),
        (lambda: fit(sojourn={"good": "poisson"}), "no entry for"),
        (lambda: fit(sojourn=["poisson"]), "each of 3 states"),
        (lambda: fit(sojourn={"good": "poisson"}, sojourn_by="none"), "ties together"),
        (lambda: fit(sojourn_by="state"), "sojourn_by must be"),
        (lambda: fit(censored_end="yes"), "censored_end must be"),
        (lambda: fit(censored_start="drop"), "censored_start must be"),
        (lambda: fit(initial="first"), "initial must be"),
        (lambda: fit().reliability(3), "set up_states"),
        (lambda: fit().predict(STEPS), "set up_states"),
        (lambda: fit(up_states=[*UP, "down"]).mttf(), "needs a down state"),
        (lambda: machine().reliability(10**7), "horizon limit"),
        (lambda: machine().reliability(range(10**12)), "horizon limit"),
        (lambda: machine().availability(-1), "times must lie"),
        (lambda: machine().predict_survival_function(STEPS, 1e30), "horizon limit"),
        (lambda: machine().reliability(1, coverage=95), "coverage must be"),
        (lambda: machine().failure_rate(1, "hazard"), "kind must be"),
        (lambda: machine().sample(10**5, 10**5), "n_steps must be"),
        (lambda: machine().aic(), "no training data"),
        (lambda: machine().predict(dated(STEPS)), "give time_step"),
        (lambda: machine(transmat=np.full((3, 3), 0.3)), "Row 0 of transmat must sum to 1"),
        (lambda: machine(transmat=np.full((3, 3), 1 / 3)), "follow itself"),
        (lambda: machine(startprob=[1, 1, 0]), "startprob must sum to 1"),
        (lambda: machine(sojourn="poisson"), "must hold laws"),
        (lambda: machine(states=UP), "lists 2 labels"),
        (lambda: machine(transmat=np.zeros((3, 3))).limit_distribution(), "3 separate groups"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_refused_fit_leaves_the_model_as_it_was():
    model = fit(up_states=UP)
    before = dict(vars(model))
    with pytest.raises(ValueError, match="unknown state"):
        model.fit(STEPS.assign(state=STEPS.state.str.upper()))
    assert all(value is before[name] for name, value in vars(model).items())
