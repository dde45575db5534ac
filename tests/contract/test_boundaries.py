"""A fit that ends at the edge of its parameters still serves every public method."""

import inspect
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

import skrel
from tests.contract.subjects import FLEET, SENSORS, SUBJECTS, Subject, holds_nan, methods_of
from tests.contract.variants import VARIANTS
from tests.contract.wild import USUAL
from tests.public import public_estimators

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_ROWS = len(FLEET)
#: Their tables have cells that do not apply, such as the error of a parameter at its limit.
MAY_HOLD_NAN = {"summary"}
ALTERNATING = np.arange(N_ROWS) % 2
#: Exponential quantiles, high and low in turn: less like a drift than any random sample.
STEADY = -np.log((np.arange(N_ROWS) * 0.618034 + 0.3) % 1)
EQUAL_LIVES = FLEET.query("time < 12").assign(
    life=lambda rows: 11.0 - rows["time"], failed=lambda rows: (rows["time"] == 11).astype(int)
)
NOISELESS = EQUAL_LIVES.assign(heat=lambda rows: rows["time"] / 4, noise=lambda rows: -rows["time"])
CONSTANT = FLEET.assign(heat=1.0, noise=0.0)
CLOCKWORK = FLEET.assign(state=np.array(["ok", "worn", "down"])[FLEET["time"] // 2 % 3])
FLICKERING = FLEET.assign(state=np.array(["ok", "worn", "down"])[FLEET["time"] % 3])
ABSORBED = FLEET.assign(
    state=np.select([FLEET["life"] < 2, FLEET["life"] < 6], ["down", "worn"], "ok")
)


def case(name, fleet, is_at_boundary=None, target=None, **params):
    subject = (SUBJECTS | VARIANTS)[name]
    subject = replace(subject, estimator=subject.new(**params), target=target or subject.target)
    return subject, fleet, is_at_boundary


def without_drift(model):
    return model.discount_ == 1


def sets_a_probability_to_one(model):
    return np.asarray(model.transmat_).max() > 1 - 1e-9


STEADY_COUNTS = FLEET.assign(alarms=3 + ALTERNATING)
STEADY_TIMES = FLEET.assign(lasted=STEADY, seen=1)
WILD_COUNTS = FLEET.assign(alarms=np.where(FLEET["time"] % 4 < 2, 0, 10_000))
NETWORK = Subject(skrel.rul.AveragedNetwork(random_state=0), SENSORS, ("predict",), "life")
CASES = {
    "counts without drift": case("ngss", STEADY_COUNTS, without_drift),
    **{
        f"{family} values without drift": case(
            "ngss", STEADY_TIMES, without_drift, "lasted", family=family
        )
        for family in ("gamma", "weibull", "laplace")
    },
    "normal values without drift": case(
        "ngss", FLEET.assign(lasted=ALTERNATING - 0.5), without_drift, "lasted", family="normal"
    ),
    "a posterior piled at no drift": case("ngss", STEADY_COUNTS, inference="quadrature"),
    "counts that are all drift": case("ngss", WILD_COUNTS, lambda m: m.discount_ < 0.05),
    "a constant hazard": case("piecewise", STEADY_TIMES, without_drift),
    "one interval": case("piecewise", FLEET, n_intervals=1),
    "separated failures": case("piecewise", FLEET.assign(heat=FLEET["seen"] * 1.0)),
    "a hazard without drift": case("hazard", FLEET, state_cov=0),
    "a drift estimated as none": case(
        "hazard", FLEET.assign(failed=FLEET["unit"] % 2, heat=ALTERNATING * 1.0), max_iter=30
    ),
    "separated events": case("hazard", FLEET.assign(heat=FLEET["failed"] * 1.0)),
    "variances at their floor": case("hidden", NOISELESS, max_iter=5),
    "states that nothing tells apart": case("hidden", CONSTANT),
    "hidden stays of one step": case("hidden", FLEET.query("time < 3"), max_iter=5),
    "labels and counts that never change": case(
        "hidden with labels", FLEET.assign(code="ok", alarms=0)
    ),
    **{
        f"{law} stays of {length}": case(
            "semi-markov", fleet, sets_a_probability_to_one, sojourn=law
        )
        for law in ("nonparametric", "geometric", "poisson", "negative_binomial", "weibull")
        for length, fleet in {"one step": FLICKERING, "two steps": CLOCKWORK}.items()
    },
    "a periodic chain": case("chain", FLICKERING, sets_a_probability_to_one),
    "an absorbed chain": case("chain", ABSORBED, sets_a_probability_to_one),
    "lives that are known exactly": case("rul", NOISELESS),
    "sensors that say nothing of life": case(
        "rul", FLEET.assign(heat=ALTERNATING * 1.0, noise=0.0)
    ),
    "every life at its cap": case("rul", FLEET, max_rul=0.5),
    "a policy that never replaces": case("policy", FLEET, failure_cost=1),
    "a policy that always replaces": case("policy", FLEET, failure_cost=1e9),
    "a policy for equal lives": case("policy", NOISELESS),
    "a network with nothing to learn": (NETWORK, CONSTANT.assign(life=1.0), None),
    "a baseline of constants": case("baseline", CONSTANT),
    "a history of constants": case("history", CONSTANT),
    "one regime of constants": case("regimes", CONSTANT.assign(load=0)),
}


def call(model, method, subject, fleet):
    function = getattr(deepcopy(model), method)
    X = subject.table(fleet)
    if method == "update" and subject.has_ids:  # it takes rows that come later
        X["time"] += FLEET["time"].max() + 1
    usual = USUAL | {"X": X, "y": subject.y(fleet), "standardize": False}
    parameters = inspect.signature(function).parameters
    required = {name for name, p in parameters.items() if p.default is p.empty}
    # Steps of a path without drift have no scale, and the error says to turn standardize off.
    given = required | {"n_resamples", "n_draws", "random_state", "standardize"}
    # These two need their data, unless they simulate histories of their own.
    if method == "score_samples" or (method == "sample" and subject.target):
        given |= {"X", "y"}
    return function(**{name: usual[name] for name in parameters if name in given & usual.keys()})


@pytest.mark.parametrize("name", CASES)
def test_every_method_answers(name):
    subject, fleet, is_at_boundary = CASES[name]
    model = subject.new().fit(subject.table(fleet), subject.y(fleet))
    assert is_at_boundary is None or is_at_boundary(model)
    faults = []
    for method in sorted(set(methods_of(model)) - {"fit", "fit_transform"}):
        try:
            result = call(model, method, subject, fleet)
        except (ValueError, ArithmeticError, RuntimeWarning) as error:
            faults.append(f"{method}: {error!r}")
            continue
        if method not in MAY_HOLD_NAN and holds_nan(result):
            faults.append(f"{method}: NaN")
    assert not faults, "\n".join(faults)
    if subject.streams:
        assert not holds_nan(skrel.FleetMonitor(model).update(subject.table(fleet)))


def test_every_estimator_has_a_case():
    covered = {type(subject.estimator) for subject, _, _ in CASES.values()}
    assert covered == set(public_estimators().values())
