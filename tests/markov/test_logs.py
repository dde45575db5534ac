"""Logs as plants keep them: off the grid, with tied times and with very short outages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel import FleetMonitor, MarkovChain, SemiMarkovReliability
from skrel.durations import Geometric, Weibull
from tests.markov import records
from tests.markov.models import EPISODES, IDS, UP, as_changes, episodes, evidence, machine

pytestmark = pytest.mark.filterwarnings("ignore:The longest stay")
LOG = IDS | {"rows": "change"}
RNG = np.random.default_rng(1)
RUNS, OUTAGES = 400 * RNG.weibull(0.9, 200) + 1, RNG.lognormal(-0.7, 1.5, 200) + 0.03
HOURS = np.append(0, np.column_stack([RUNS, OUTAGES]).cumsum())
PUMP = pd.DataFrame({"unit": 0, "time": HOURS, "state": ["up", "down"] * 200 + ["up"]})
STAMPED = PUMP.assign(time=pd.Timestamp("2020") + pd.to_timedelta(HOURS, "h").round("s"))
STAYS = PUMP[:-1].assign(duration=np.diff(HOURS))


def log(text):
    """A log from a string such as "u0 d10 u12"."""
    return episodes(text).rename(columns={"duration": "time"})


def moves(X, estimator=SemiMarkovReliability, **params):
    return evidence(estimator(**params), X)[0].counts.moves


@pytest.mark.parametrize(
    ("X", "roles", "step", "per_hour"),
    [
        (STAMPED, LOG, pd.Timedelta("1min"), 60),
        (PUMP, LOG, 0.01, 1),
        (PUMP.assign(time=(HOURS * 3600).round().astype(int) + 1_700_000_000), LOG, 100, 3600),
        (STAYS, EPISODES, 0.01, 1),
        (STAYS.assign(duration=STAMPED.time.diff().shift(-1)), EPISODES, pd.Timedelta("1min"), 60),
    ],
    ids=["dates", "hours", "epoch seconds", "durations", "timedeltas"],
)
def test_a_record_off_the_grid_gets_a_round_step(X, roles, step, per_hour):
    model = SemiMarkovReliability("up", **roles).fit(X)
    assert model.time_step_ == step
    assert_allclose(model.mttf(state="up").estimate / per_hour, RUNS.mean(), rtol=1e-3)
    assert_allclose(model.mttr().estimate / per_hour, OUTAGES.mean(), rtol=0.01)


def test_an_outage_shorter_than_the_step_is_still_a_failure():
    with pytest.warns(UserWarning, match=r"stays in state 'down' are shorter.*overstated by \d+%"):
        model = SemiMarkovReliability("up", time_step="h", **LOG).fit(STAMPED)
    assert model.counting_tables().transitions.loc["up", "down"] == 200
    assert_allclose(model.mttf().estimate, RUNS.mean(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:1 stays")
@pytest.mark.parametrize(
    ("X", "roles"),
    [
        (log("u0 d3.2 u3.4 d5.5 u8.1 u9.9"), LOG),
        (episodes("u3.2 d0.2 u2.1 d2.6 u2"), EPISODES),
        (episodes("u3 d0 u2 d3 u2"), EPISODES),
        (log("u0 u1 u2 d2.7 u3 u4 d5 d6 d7 u8 u9"), IDS),
    ],
)
def test_every_layout_keeps_a_short_stay(X, roles):
    expected = {("u", "d", 3): 1, ("d", "u", 1): 1, ("u", "d", 2): 1, ("d", "u", 3): 1}
    assert moves(X, time_step=1, **roles) == expected


def test_a_markov_chain_takes_the_last_state_of_each_step():
    with pytest.warns(UserWarning, match="1 of 5 episodes are shorter than time_step"):
        counts = moves(log("u0 d3.2 u3.4 d5.5 u8.1 u9.9"), MarkovChain, time_step=1, **LOG)
    assert counts["u", "d"] == 1


@pytest.mark.parametrize("time_step", [None, 1])
@pytest.mark.parametrize("tie", ["d10 u10", "u10 d10", "d10 d10 u10"])
def test_a_fault_and_its_repair_at_one_time(tie, time_step):
    X = log(f"u0 {tie} d30 u33 d60 u62 u70")
    model = SemiMarkovReliability("u", time_step=time_step, sojourn="geometric", **LOG).fit(X)
    assert_allclose(model.mttf().estimate, (10 + 20 + 27 + 8) / 3)
    assert_allclose(model.mttr().estimate, (1 + 3 + 2) / 3)
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)
    assert_allclose(FleetMonitor(model).update(X).rul, model.predict(X))


def test_a_heartbeat_at_the_time_of_a_change_keeps_its_place():
    X = log("u0 u5 u10 d10 d15 d20 u22 u25")
    assert moves(X, **LOG) == {("u", "d", 10): 1, ("d", "u", 12): 1}


def test_units_that_start_together_need_their_ids():
    with pytest.raises(ValueError, match="set unit_col"):
        moves(pd.concat([log("u0 d4 u6"), log("u0 d9")]), **LOG | {"unit_col": None})


def test_a_long_unit_does_not_blur_the_next():
    long = pd.DataFrame({"unit": -1, "state": list("ab") * 30_000, "duration": 900_000.1})
    short = episodes("c1.3 d1.7 " * 50)
    together = moves(pd.concat([long, short]), time_step=1, **EPISODES)
    assert moves(short, time_step=1, **EPISODES).items() <= together.items()


def test_one_saturday_does_not_stop_a_record_of_working_days():
    X = machine().sample(4, 60, random_state=0)
    X["time"] = pd.bdate_range("2024-01-01", periods=61)[X.time - 1]
    overtime = pd.concat([X, X[4:5].assign(time=pd.Timestamp("2024-01-06"))], ignore_index=True)
    model = SemiMarkovReliability(UP, **IDS).fit(overtime)
    assert_allclose(model.mttf(), SemiMarkovReliability(UP, **IDS).fit(X).mttf())
    monitor = FleetMonitor(model)
    streamed = pd.concat([monitor.update(day) for _, day in overtime.groupby("time")])
    assert_allclose(streamed.rul.sort_index(), model.predict(overtime))


def test_horizons_may_be_lengths_of_time():
    model = SemiMarkovReliability("up", time_step="10min", sojourn="geometric", **LOG)
    model.fit(STAMPED)
    days = pd.to_timedelta([10, 30], "D")
    table = model.reliability(days)
    assert_array_equal(table.index, days)
    assert_allclose(table.estimate, np.exp(-np.array([240, 720]) / RUNS.mean()), rtol=1e-3)
    assert_array_equal(model.availability(days[0]), model.availability(1440))
    assert_array_equal(model.kernel(["1h"]), model.kernel([6]))
    assert_allclose(model.predict_survival_function(STAMPED[:1], days)[0], table.estimate)
    with pytest.raises(ValueError, match="no dated time column"):
        machine().reliability(days)


@pytest.mark.parametrize("estimator", [SemiMarkovReliability, MarkovChain])
@pytest.mark.parametrize("twin", ["Good", "good "])
def test_states_that_differ_only_in_spelling_bring_a_warning(estimator, twin):
    X = machine().sample(2, 50, random_state=0)
    X.loc[(X.unit == 1) & (X.state == "good"), "state"] = twin
    with pytest.warns(UserWarning, match="'state' has .*differ only in case"):
        estimator(**IDS).fit(X)


def test_a_quantile_of_one_long_stay_needs_no_table():
    law = Weibull(0.3, 40_000)
    model = SemiMarkovReliability.from_params(
        startprob=[1, 0], transmat=[[0, 1], [1, 0]], sojourn=[law, Geometric(0.1)], up_states=0
    )
    levels = [0.05, 0.5, 0.99]
    assert_array_equal(model.predict_quantiles([[0]], levels)[0], law.quantile(levels))


@pytest.mark.parametrize("layout", ["step", "change", "episode"])
def test_outcomes_count_to_the_next_down_step(layout):
    X = log("u0 u1 u2 d3 d4 u5 u6 u7").assign(duration=1)
    roles = {"step": IDS, "change": LOG, "episode": EPISODES}[layout]
    model = SemiMarkovReliability("u", **roles).fit(X)
    times, failed = model.__skrel_outcomes__(X, None)
    assert times.tolist() == [3, 2, 1, 0, 0, 2, 1, 0]
    assert failed.tolist() == [True] * 5 + [False] * 3


def test_logs_with_repeats_are_not_taken_for_inspections():
    steps = machine(sojourn=Weibull(1, 40)).sample(5, 1_000, random_state=0)
    changes = as_changes(steps)
    heartbeat = steps[steps.index.isin(changes.index) | (steps.time % 12 == 0)]
    notes = steps[
        steps.index.isin(changes.index) | (steps.state == "good") & (steps.time**2 % 19 < 2)
    ]
    assert moves(heartbeat, **LOG) == moves(notes, **LOG) == moves(changes, **LOG)


@pytest.mark.parametrize("time_step", [None, 0.1])
def test_gpu_faults_fit_as_they_are(real_data, time_step):
    X = records.gpu_faults(real_data("survival"))
    lasted = X.groupby("unit").time.diff().groupby(before := X.groupby("unit").state.shift()).sum()
    ends = (X.state != before).groupby(before).sum()
    model = SemiMarkovReliability("up", time_step=time_step, sojourn="geometric", **LOG).fit(X)
    assert_allclose(model.mean_sojourn(), lasted / ends, rtol=0.01)
    model.set_params(sojourn="nonparametric").fit(X)
    observed = lasted["up"] / lasted.sum()
    assert_allclose(model.availability(range(1, 348), coverage=None).mean(), observed, atol=0.003)
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.predict_interval(X), model.predict_interval(X))


def test_a_log_on_a_grid_later_takes_rows_between_its_steps():
    model = machine(rows="change")
    X = pd.DataFrame({"unit": 0, "time": np.arange(21) * 0.25, "state": "good"})
    expected = model.predict(X[::4]).repeat(4)[:21]
    monitor = FleetMonitor(model)
    assert_allclose(model.predict(X), expected)
    assert_allclose([monitor.update(X[i : i + 1]).rul.item() for i in range(21)], expected)


def test_episodes_may_share_a_time_but_not_be_repeated():
    X = episodes("u3 d0 u2 d1 u1").assign(time=[0, 3, 3, 5, 6])
    assert moves(X, time_step=1, **EPISODES | IDS).total() == 4
    with pytest.raises(ValueError, match="repeated row"):
        moves(pd.concat([X, X[3:4]]), time_step=1, **EPISODES | IDS)
