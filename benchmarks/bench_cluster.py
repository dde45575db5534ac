"""Fits up to 20 million rows from Parquet on two local Dask workers, watching the client's memory.

Usage: bench_cluster.py [millions of rows ...]
"""

import logging
import sys
import tempfile
import threading
import warnings
from pathlib import Path
from time import perf_counter

import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client, LocalCluster
from harness import print_machine, print_table

from skrel import HybridSemiMarkovHMM, RULRegressor, SemiMarkovReliability
from skrel.durations import Gamma
from skrel.emissions import Gaussian

IDS = {"unit_col": "unit", "time_col": "cycle"}
UNITS_PER_FILE, N_SENSORS, N_ITER = 2475, 4, 5  # about 500,000 rows a file


def write_file(index, folder):
    fleet = HybridSemiMarkovHMM.from_params(
        startprob=[1, 0, 0, 0, 0],
        transmat=np.eye(5, k=1) + np.diag([0, 0, 0, 0, 1]),
        sojourn=[Gamma(10, 8), Gamma(10, 6), Gamma(10, 4), Gamma(10, 2), None],
        emission=Gaussian.from_params(
            means=np.ones((5, 1, N_SENSORS)) * np.arange(5)[:, None, None],
            covariances=np.ones((5, 1, N_SENSORS)),
        ),
        failure_state=4,
        **IDS,
    )
    X, states = fleet.sample(UNITS_PER_FILE, random_state=index)
    X = X.reset_index().assign(state=states)
    X.assign(unit=X.unit + index * UNITS_PER_FILE).to_parquet(Path(folder) / f"{index}.parquet")
    return len(X)


def watched(call):
    """Seconds, and how far the client's resident memory rose, in MB."""
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            readings.append(process.memory_info().rss)

    watcher, start = threading.Thread(target=watch), perf_counter()
    watcher.start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    return perf_counter() - start, (max(readings) - readings[0]) / 1e6


def measure(client, folder, sizes):
    X = dd.read_parquet([f"{folder}/{index}.parquet" for index in range(len(sizes))])
    hmm = HybridSemiMarkovHMM(
        5, topology="left_to_right", max_iter=N_ITER, tol=0, random_state=0, **IDS
    )
    hidden = watched(lambda: hmm.fit(X.drop(columns="state")))
    chain = SemiMarkovReliability([0, 1, 2, 3], state_col="state", absorbing_states=4, **IDS)
    observed = watched(lambda: chain.fit(X[["unit", "cycle", "state"]]))
    regressor = RULRegressor(random_state=0, **IDS)
    blend = watched(lambda: regressor.fit(X.drop(columns="state")))
    workers = sum(client.run(peak_resident_megabytes).values())
    return [f"{sum(sizes):,}", *hidden, *observed, *blend, round(workers)]


def peak_resident_megabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "EM did not")
    counts = [round(2 * float(millions)) for millions in sys.argv[1:] or (2, 20)]
    print_machine()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        sizes = client.gather(client.map(write_file, range(max(counts)), folder=folder))
        rows = [measure(client, folder, sizes[:count]) for count in counts]
    header = ["Rows", "hidden model, s", "client MB", "observed chain, s", "client MB"]
    header += ["RULRegressor, s", "client MB"]
    print_table(f"{N_ITER} EM iterations, two workers", [*header, "workers' peak MB"], rows)
