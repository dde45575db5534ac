"""Calls that each pass one documented size limit. Run as a module, it tries them under a cap.

It prints a line of JSON for each: the name, the kind of error and its message.
"""

import json
import resource
import signal
import tempfile
import warnings
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import skrel
from skrel import datasets, durations, emissions
from tests.contract.subjects import FLEET, IDS, SUBJECTS

#: Address space allowed beyond what the imports take, and CPU time for each call.
HEADROOM_BYTES, PATIENCE_SECONDS = 3 * 2**29, 30


def fit(name, fleet=FLEET, **params):
    subject = SUBJECTS[name]
    return subject.new(**params).fit(subject.table(fleet), subject.y(fleet))


fitted = cache(fit)


def ask(name, method, *arguments, fleet=FLEET, **options):
    return getattr(fitted(name), method)(SUBJECTS[name].table(fleet), *arguments, **options)


def with_gap(steps):
    return FLEET.assign(time=FLEET["time"] + steps * FLEET["failed"])


def stream_gap(name):
    monitor, row = skrel.FleetMonitor(fitted(name)), SUBJECTS[name].table().head(1)
    monitor.update(row)
    monitor.update(row.assign(time=10**12))


@cache
def long_fleet(copies):
    fleet = FLEET.iloc[np.tile(np.arange(len(FLEET)), copies)]
    return fleet.assign(unit=fleet["unit"] + 8 * np.repeat(np.arange(copies), len(FLEET)))


def many_times(name):
    return ask(name, "predict_survival_function", np.ones(200_000), fleet=long_fleet(100))


def many_levels(name):
    return ask(name, "predict_quantiles", np.full(200_000, 0.5), fleet=long_fleet(100))


def stays(lengths, n_states=2, kind=skrel.SemiMarkovReliability, **params):
    states = np.random.default_rng(0).integers(1, n_states, len(lengths)).cumsum() % n_states
    if kind is skrel.SemiMarkovReliability:
        params["up_states"] = [0]
    model = kind(state_col="state", duration_col="stay", **params)
    return model.fit(pd.DataFrame({"state": states, "stay": lengths}))


def long_recursion():
    X = pd.DataFrame({"state": [0, 1, 0, 1, 2] * 6, "stay": [3, 999_999, 2] * 10})
    model = skrel.SemiMarkovReliability([0, 1], state_col="state", duration_col="stay").fit(X)
    return model.failure_rate([999_000], coverage=None)


def long_spells(n_units, n_periods, n_features=1):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(n_units, n_features))).add_prefix("x")
    X = X.assign(unit=np.arange(n_units), time=0, stop=n_periods)
    return skrel.DynamicHazardClassifier(stop_col="stop", **IDS).fit(X, np.arange(n_units) % 2)


def slow_failure():
    model = skrel.HybridSemiMarkovHMM.from_params(
        startprob=[1, 0],
        transmat=[[1 - 1e-12, 1e-12], [0, 1]],
        sojourn=[None, None],
        emission=emissions.Gaussian.from_params(
            weights=[[1], [1]], means=[[[0]], [[1]]], covariances=[[[[1]]], [[[1]]]]
        ),
        failure_state=1,
    )
    return model.predict_survival_function(np.zeros((2, 1)), [1e11])


def read_packed_zeros():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "engines.zip"
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open("engines.txt", "w") as member,
        ):
            for _ in range(513):
                member.write(b"0" * 2**20)
        datasets.read_cmapss(path)


BIG, LAW = 10**12, durations.Gamma(2, 3)
LIVES = ("hidden", "rul", "piecewise", "hazard", "semi-markov")
#: The call, and a pattern for the column or parameter that its error must name.
LIMITS = {
    "gap, hidden": (lambda: fit("hidden", with_gap(BIG)), "'time'"),
    "streamed gap, hidden": (lambda: stream_gap("hidden"), "'time'"),
    "gap at prediction": (lambda: ask("hidden", "predict", fleet=with_gap(100_000)), "'time'"),
    "skipped steps in all": (
        lambda: ask("hidden", "predict", fleet=FLEET.assign(time=FLEET["time"] * 99_999)),
        "'time'",
    ),
    **{f"result of times, {n}": (lambda n=n: many_times(n), "times") for n in LIVES},
    **{
        f"result of quantiles, {n}": (lambda n=n: many_levels(n), "quantiles")
        for n in (*LIVES, "ngss")
    },
    "labels": (
        lambda: fit("hidden with labels", long_fleet(801).assign(code=range(100_125))),
        "'code'",
    ),
    "hidden states": (lambda: fit("hidden", n_states=2001), "n_states"),
    "branches": (lambda: fit("hidden", n_states=2000, n_branches=2000), "n_branches"),
    "max_duration": (lambda: fit("hidden", max_duration=10**6 + 1), "max_duration"),
    "max_duration in all": (lambda: fit("hidden", n_states=12, max_duration=10**6), "max_duration"),
    "forecast_proba": (lambda: ask("hidden", "forecast_proba", 100_001), "steps"),
    "forecast": (lambda: ask("hidden", "forecast", 100_001), "n_steps"),
    "horizon of hidden life": (slow_failure, "times"),
    "hidden sample": (lambda: fitted("hidden").sample(10**5, 10**5, end="open"), "n_units|n_steps"),
    "hidden sample of lives": (lambda: fitted("hidden").sample(2 * 10**7), "n_units"),
    "components": (lambda: fit("hidden", emission=emissions.Gaussian(BIG)), "n_components"),
    "lags": (lambda: fit("hidden", emission=emissions.Autoregression(BIG)), "n_lags"),
    "splines": (lambda: fit("hidden", emission=emissions.SplineDensity(2000)), "n_splines"),
    "spans": (lambda: fit("history", spans=list(range(1, 102))), "spans"),
    "copies": (lambda: fit("rul", n_copies=BIG), "n_copies"),
    "law table": (lambda: LAW.log_tables(10**6 + 1), "max_duration"),
    "law counts": (lambda: LAW.fit(np.ones(10**6 + 1)), "completed"),
    "law pmf": (lambda: durations.Nonparametric(np.full(2 * 10**6, 5e-7)).mean(), "pmf"),
    "law shift": (lambda: durations.Poisson(1, shift=10**6 + 1).mean(), "shift"),
    "law n": (lambda: durations.Uniform(10**6 + 1).mean(), "^n "),
    "law shape": (lambda: durations.Weibull(1e7, 1).mean(), "shape"),
    "law scale": (lambda: durations.Gamma(1, 1e13).mean(), "scale"),
    "law p": (lambda: durations.Geometric(1e-13).mean(), "^p "),
    "law meanlog": (lambda: durations.LogNormal(101, 1).mean(), "meanlog"),
    "law draws": (lambda: LAW.sample(10**9 + 1), "n_samples"),
    "law quantile": (lambda: durations.LogNormal(100, 1).quantile([0.5]), "max_duration"),
    "periods": (lambda: fit("hazard", n_periods=100_001), "n_periods"),
    "periods of a gap": (lambda: fit("hazard", with_gap(BIG)), "period"),
    "periods predicted": (lambda: ask("hazard", "predict_proba", fleet=with_gap(BIG)), "period"),
    "periods of a curve": (lambda: ask("hazard", "survival_curve", 100_001), "n_periods"),
    "rows at risk": (lambda: long_spells(3000, 99_000), "period"),
    "path covariances": (lambda: long_spells(100, 99_000, 30), "period"),
    "hazard order": (lambda: fit("hazard", order=BIG), "order"),
    "quadrature nodes": (lambda: fit("ngss", inference="quadrature", n_nodes=200), "n_nodes"),
    "quadrature work": (
        lambda: fit("ngss", long_fleet(30), inference="quadrature", n_nodes=170),
        "n_nodes",
    ),
    "posterior draws": (lambda: fit("ngss", inference="mcmc", n_draws=BIG), "n_draws"),
    "observed states": (lambda: fit("chain", long_fleet(9).assign(state=range(1125))), "'state'"),
    "episode": (lambda: stays([3, BIG, 4]), "row 1 .*time_step"),
    "horizon": (lambda: fitted("semi-markov").reliability([10**6 + 1]), "times"),
    "transitions times steps": (lambda: stays([999_999] * 500, 12), "time_step"),
    "transitions times horizon": (lambda: stays([2] * 500, 12).availability([10**6]), "times"),
    "transitions times horizon times stay": (long_recursion, "time_step"),
    "tied parameters": (
        lambda: stays(np.arange(20_000) % 7 + 1, 60, sojourn="poisson", sojourn_by="destination"),
        "sojourn_by",
    ),
    "order": (lambda: fit("chain", order=23), "order"),
    "order and states": (lambda: fit("chain", order=14), "order"),
    "record of a chain": (lambda: stays([10**6] * 101, kind=skrel.MarkovChain), "time_step"),
    **{
        f"simulation, {n}": (lambda n=n: fitted(n).sample(10**4, 10**4 + 1), "n_steps")
        for n in ("semi-markov", "chain")
    },
    "simulated fleet": (lambda: datasets.make_degradation(10**5), "n_units"),
    "simulated hazards": (lambda: datasets.make_drifting_hazard(10**7), "n_units"),
    "unpacked file": (read_packed_zeros, "engines"),
}
#: RULRegressor lays no grid over time, so it must take any gap within the same memory and patience.
UNLIMITED = {
    "gap, rul": lambda: fit("rul", with_gap(BIG)),
    "streamed gap, rul": lambda: stream_gap("rul"),
}


def give_up(*_):
    raise TimeoutError(f"still running after {PATIENCE_SECONDS} s")


def main():
    warnings.simplefilter("ignore")
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + HEADROOM_BYTES,) * 2)
    signal.signal(signal.SIGPROF, give_up)
    for name, call in ({name: call for name, (call, _) in LIMITS.items()} | UNLIMITED).items():
        signal.setitimer(signal.ITIMER_PROF, PATIENCE_SECONDS)
        try:
            call()
            outcome = ["no error", ""]
        except Exception as error:
            outcome = [type(error).__name__, str(error)]
        print(json.dumps([name, *outcome]), flush=True)


if __name__ == "__main__":
    main()
