"""`make bench`: the hot paths beside their peers and the processor's floor, on one thread."""

import logging
import warnings
from functools import partial

import bench_hsmm
import bench_rul
import families
import numpy as np
from floors import Machine, Row
from harness import (
    CMAPSS_IDS,
    CMAPSS_SENSORS,
    all_turbofans,
    best_times,
    cmapss,
    print_machine,
    print_table,
)
from threadpoolctl import threadpool_limits

from skrel import HybridSemiMarkovHMM
from skrel.emissions import Gaussian
from skrel.hsmm._kernels.smoother import run_smoother
from skrel.preprocessing import BaselineRemover, RegimeScaler
from skrel.rul._network import ROWS_PER_ROUND


def hidden_model_rows(machine, sensors):
    """Floors count every age that a stay could have, as the plain recursion does."""
    n, p = sensors.shape
    ages = sensors.groupby("unit").cumcount().to_numpy() + 1
    # Three semi-Markov states can be entered at any step: two sums forward, a sum and an
    # update backward. Each semi-Markov state and step takes 7 exps and 5 logs.
    recursion = {"fma": 3 * 4 * ages.sum(), "special": 4 * 12 * n}
    # A triangular whitening and a symmetric scatter for each of 15 components, and a mixture.
    emission = {"fma": 15 * n * (p * (p + 1) + 2 * p), "special": 20 * n}
    markov = {"fma": 3 * 25 * n, "special": 5 * n}
    work = [
        [recursion, emission],
        [markov, {"fma": 5 * n * (p * (p + 1) + 2 * p)}],
        [markov, {"fma": 5 * n * 5 * p}],
        [markov, {"fma": 5 * n}],
        [markov, {"fma": 5 * n * 18}],
    ]
    for (name, one, peer), parts in zip(bench_hsmm.contests(sensors, [1]), work, strict=True):
        ours, _, theirs = name.partition(" / ")
        yield Row(
            f"EM iteration, {ours}", one[0], theirs, peer[0], sum(machine.floor(**w) for w in parts)
        )

    model = next(iter(bench_hsmm.CONTESTS.values()))[0].fit(sensors)
    _, shards, _ = model._read(sensors, None, scoring=True)
    tables, mixture = model._chain().tables(), model.emission_
    prepared = [mixture.prepare(shard.values, shard.offsets) for shard in shards]
    logs = [s.constrain(s.log_density(mixture), model._topology) for s in shards]

    def smooth():
        return [
            run_smoother(tables, each, s.offsets, s.starts)[1]
            for each, s in zip(logs, shards, strict=True)
        ]

    def emit(posteriors):
        for rows, posterior in zip(prepared, posteriors, strict=True):
            mixture.statistics(rows, posterior, mixture.evaluate(rows)[1])

    seconds = best_times({"smooth": smooth, "emit": partial(emit, smooth())}, 10)
    yield Row(
        "Left to right, the recursions alone", seconds["smooth"], floor=machine.floor(**recursion)
    )
    yield Row(
        "Left to right, the emissions alone", seconds["emit"], floor=machine.floor(**emission)
    )

    drift = BaselineRemover(**CMAPSS_IDS).fit_transform(sensors)
    model = HybridSemiMarkovHMM(
        5, topology="left_to_right", emission=Gaussian(1, "diag"), **CMAPSS_IDS
    )
    seconds = best_times({"life": partial(model.fit(drift).predict_interval, drift)})
    # The forward sums; the law of the wait, shifted once per state; 4 values of the CDF.
    floor = machine.floor(fma=3 * 2 * ages.sum() + n * 362 * (4 + 4 * 4), special=4 * 7 * n)
    yield Row("Exact life intervals at every row of FD001", seconds["life"], floor=floor)


def regressor_rows(machine, data):
    ours, peer = bench_rul.ours(max_rul=125), bench_rul.Baseline(bench_rul.SETTINGS, 125)
    fits = {
        name: partial(m.fit, data.X_train, data.y_train)
        for name, m in (("ours", ours), ("peer", peer))
    }
    seconds = best_times(fits, repeats=2)
    weights = sum(layer.size for network in ours.refiners_ for layer in network.coefs_)
    # 30 rounds forward and backward, in single precision, which is twice as fast.
    floor = machine.floor(fma=30 * ROWS_PER_ROUND * 3 * weights / 2)
    yield Row(
        "RULRegressor fit, FD001", seconds["ours"], "boosting baseline", seconds["peer"], floor
    )
    batch, stream, single, pipeline = bench_rul.streaming_seconds(ours, data)
    floor = machine.floor(fma=weights)
    yield Row("FleetMonitor, per row of 10,000 units", stream, "batch predict", batch, floor)
    yield Row("FleetMonitor, a one-row call", single, "scaler and boosting", pipeline)


def thread_rows():
    X = all_turbofans("X_train")
    X = RegimeScaler(bench_rul.SETTINGS, **CMAPSS_IDS).fit_transform(X)[CMAPSS_SENSORS]
    fits = [
        partial(
            HybridSemiMarkovHMM(
                topology="left_to_right", emission=Gaussian(3), n_jobs=n, **bench_hsmm.OURS
            ).fit,
            X,
        )
        for n in (1, 2)
    ]
    one, two = np.min(
        [[bench_hsmm.time_fit(fit, Gaussian, "maximize") for fit in fits] for _ in range(2)], axis=0
    )
    yield Row("EM iteration, four subsets, two threads", two[0], "one thread", one[0])
    yield Row(f"That whole fit of {bench_hsmm.N_ITER} iterations", two[1], "one thread", one[1])


def duration(seconds):
    if seconds is None:
        return ""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def cells(row):
    speed = f"{row.peer / row.ours:.3g}" if row.peer else ""
    over = f"{row.ours / row.floor:.1f}" if row.floor else ""
    return [
        row.task,
        duration(row.ours),
        row.peer_name,
        duration(row.peer),
        speed,
        duration(row.floor),
        over,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # fits are cut short on purpose
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print_machine()
    fd001 = cmapss("FD001")
    with threadpool_limits(1):
        here = Machine.measure()
        rates = [1e-9 / each for each in (here.per_fma, here.per_special, here.per_byte)]
        print("Per ns: {:.1f} multiply-adds, {:.2f} exps or logs, {:.1f} bytes".format(*rates))
        rows = [
            *hidden_model_rows(here, bench_hsmm.standardized(fd001)),
            *thread_rows(),
            *regressor_rows(here, fd001),
            *families.rows(here),
        ]
    header = ["Task", "skrel", "Peer", "Its time", "Peer / skrel", "Floor", "skrel / floor"]
    print_table("One thread unless stated", header, list(map(cells, rows)))
