"""Wild input gets one of skrel's own errors, or a result without NaN. See also .ci/fuzz."""

import dis
import inspect
import os
import warnings
from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, note, seed, settings
from hypothesis import strategies as st
from sklearn.exceptions import UndefinedMetricWarning

import skrel
from skrel import datasets, durations, metrics, model_selection
from skrel._core import checks, parallel
from tests.contract import wild
from tests.contract.subjects import FLEET, IDS, SUBJECTS, holds_nan, methods_of
from tests.contract.variants import VARIANTS

REFUSED = object()
EXCUSES = (UserWarning, UndefinedMetricWarning)
CASES = SUBJECTS | VARIANTS
#: Their tables have cells that do not apply, such as the error of a fixed parameter.
MAY_HOLD_NAN = {"summary", "transform", "fit_transform", "cut_histories", "make_degradation"}
MAY_HOLD_NAN |= {"compare_fleet"}  # which has no test for a sensor with too few units


def fuzz(test):
    # The inputs are small already, and shrinking one would cost hundreds of fits.
    n_examples = int(os.environ.get("SKREL_FUZZ_EXAMPLES", "4"))
    budget = settings(max_examples=n_examples, phases=[Phase.generate])
    return seed(int(os.environ.get("SKREL_FUZZ_SEED", "0")))(budget(given(data=st.data())(test)))


def is_skrels_own(error):
    """Whether a ``raise`` in skrel made it, and not another library or a failed operation."""
    place = error.__traceback__
    while place.tb_next:
        place = place.tb_next
    code = place.tb_frame.f_code
    if not place.tb_frame.f_globals.get("__name__", "").startswith("skrel."):
        return False
    if code.co_filename.endswith(".pyx"):  # kernels' callers must have checked already
        return False
    return dis.opname[code.co_code[place.tb_lasti]] == "RAISE_VARARGS"


def attempt(function, **arguments):
    """The result, or REFUSED. NaN needs a warning that explains it."""
    name = function.__name__
    note(f"{name}({', '.join(arguments)})")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function(**arguments)
        except (ValueError, TypeError) as error:
            if is_skrels_own(error):
                return REFUSED
            raise
    if name not in MAY_HOLD_NAN and not any(w.category in EXCUSES for w in caught):
        assert not holds_nan(result), f"{name} returned NaN"
    return result


def call(data, function, usual, n_wild):
    """Calls with the usual value of each argument that has one, and up to n_wild wild ones."""
    parameters = inspect.signature(function).parameters
    names = [name for name, p in parameters.items() if p.kind is not p.VAR_KEYWORD]
    arguments = {name: usual[name] for name in names if name in usual}
    if names:
        for name in data.draw(st.lists(st.sampled_from(names), max_size=n_wild, unique=True)):
            arguments[name] = data.draw(wild.instead_of(name, arguments.get(name)))
    return attempt(function, **arguments)


def use(data, model, X, y, n_wild):
    usual = wild.USUAL | {"X": X, "y": y}
    for method in data.draw(st.lists(st.sampled_from(methods_of(model)), min_size=2, max_size=4)):
        call(data, getattr(model, method), usual, n_wild)
    if hasattr(model, "__skrel_stream__"):
        monitor = call(data, skrel.FleetMonitor, {"model": model}, 0)
        if monitor is not REFUSED:
            call(data, monitor.update, {"new_rows": X}, n_wild)


@cache
def fitted(name):
    with warnings.catch_warnings(action="ignore"):
        return CASES[name].new().fit(CASES[name].table(), CASES[name].y())


@pytest.mark.parametrize(
    "fail",
    [
        lambda: np.zeros(2) + np.zeros(3),
        lambda: checks.check_result_size("rows", 1, "X"),
        lambda: parallel.shard_units(np.array([np.nan])),
    ],
)
def test_errors_from_elsewhere_are_not_accepted(fail):
    with pytest.raises((ValueError, TypeError)) as foreign:
        fail()
    with pytest.raises(ValueError, match="quantiles") as own:
        checks.check_quantiles(2)
    assert not is_skrels_own(foreign.value)
    assert is_skrels_own(own.value)


@pytest.mark.parametrize("name", CASES)
@fuzz
def test_training_tables(name, data):
    subject, fleet = CASES[name], data.draw(wild.fleets(CASES[name]))
    X, y = subject.table(fleet), subject.y(fleet)
    model = attempt(subject.new().fit, X=X, y=y)
    if model is not REFUSED:
        use(data, model, X, y, 0)


@pytest.mark.parametrize("name", CASES)
@fuzz
def test_later_tables(name, data):
    subject, fleet = CASES[name], data.draw(wild.fleets(CASES[name]))
    use(data, deepcopy(fitted(name)), subject.table(fleet), subject.y(fleet), 0)


@pytest.mark.parametrize("name", CASES)
@fuzz
def test_parameters(name, data):
    subject = CASES[name]
    model, X, y = subject.new(), subject.table(), subject.y()
    keys = st.sampled_from(sorted(k for k in model.get_params() if not k.startswith("refiner__")))
    params = {
        key: data.draw(wild.instead_of(key.split("__")[-1], None))
        for key in data.draw(st.lists(keys, min_size=1, max_size=2, unique_by=lambda k: k[:3]))
    }
    if attempt(model.set_params, **params) is REFUSED:
        return
    if attempt(model.fit, X=X, y=y) is not REFUSED:
        use(data, model, X, y, 0)


@pytest.mark.parametrize("name", SUBJECTS)
@fuzz
def test_arguments(name, data):
    use(data, deepcopy(fitted(name)), CASES[name].table(), CASES[name].y(), 2)


LAWS = {
    durations.Gamma: {"shape": 2.0, "scale": 3.0},
    durations.Geometric: {"p": 0.2},
    durations.LogNormal: {"meanlog": 1.0, "sdlog": 0.5},
    durations.Logarithmic: {"p": 0.5},
    durations.NegativeBinomial: {"size": 2.0, "mu": 3.0},
    durations.Nonparametric: {"pmf": np.array([0.2, 0.3, 0.5])},
    durations.Poisson: {"lam": 3.0},
    durations.Uniform: {"n": 5},
    durations.Weibull: {"shape": 2.0, "scale": 3.0},
}


@pytest.mark.parametrize("family", LAWS)
@fuzz
def test_duration_laws(family, data):
    law = call(data, family, LAWS[family], 1)
    if law is not REFUSED:
        usual = {
            "durations": np.array([1, 2, 5]),
            "completed": np.array([1.0, 4.0, 2.0]),
            "censored": np.array([0.0, 1.0, 1.0]),
            "quantiles": np.array([0.1, 0.9]),
            "max_duration": data.draw(st.sampled_from([None, 8])),
        }
        call(data, getattr(law, data.draw(st.sampled_from(methods_of(law)))), usual, 2)


def splits(kind):
    def split(X, y, n_splits=2, column="unit"):
        key = "time_col" if kind is model_selection.ForwardTimeSplit else "unit_col"
        return list(kind(n_splits, **{key: column}).split(X, y))

    return pytest.param(split, id=kind.__name__)


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(metrics, name) for name in metrics.__all__ if name != "LifeScorer"),
        datasets.make_degradation,
        datasets.make_drifting_hazard,
        model_selection.cut_histories,
        skrel.hazard.make_person_period,
        splits(model_selection.UnitKFold),
        splits(model_selection.StratifiedUnitKFold),
        splits(model_selection.ForwardTimeSplit),
    ],
)
@fuzz
def test_functions(function, data):
    life, bands = np.array([3.0, 9.0, 20.0]), np.array([[1.0, 5.0], [10.0, 12.0], [4.0, 30.0]])
    usual = IDS | {
        "X": FLEET[["unit", "time", "heat"]].assign(stop=FLEET["time"] + 1),
        "y": FLEET["failed"].to_numpy(),
        "stop_col": "stop",
        "y_true": life,
        "y_pred": life + 1,
        "intervals": bands,
        "survival": np.array([0.1, 0.6, 0.9]),
        "horizon": 5.0,
        "quantiles": bands,
        "levels": np.array([0.1, 0.9]),
        "states_true": np.array([0, 1, 1]),
        "states_pred": np.array([1, 0, 0]),
        "n_units": 4,
        "random_state": 0,
    }
    call(data, function, usual, 2)
