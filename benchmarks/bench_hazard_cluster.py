"""Fits DynamicHazardClassifier to up to 20 million rows of Parquet on two local Dask workers.

Usage: bench_hazard_cluster.py [millions of rows ...]
"""

import logging
import sys
import tempfile
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import numpy as np
import psutil
from bench_cluster import peak_resident_megabytes, watched
from distributed import Client, LocalCluster
from harness import print_machine, print_table

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from skrel.hazard._fitting.cluster import ClusterShards

IDS = {"unit_col": "unit", "time_col": "start"}
UNITS_PER_FILE, N_PERIODS, N_FEATURES = 26_000, 24, 5  # about 500,000 rows a file
STEPS = np.random.default_rng(0).normal(0, 0.05, (N_PERIODS, 1 + N_FEATURES))
PATH = np.array([-5.5, 0.5, -0.5, 0.3, 0, 0]) + STEPS.cumsum(axis=0)


def write_file(index, folder):
    shape = {"n_periods": N_PERIODS, "n_features": N_FEATURES, "censoring": 0.002}
    data = make_drifting_hazard(UNITS_PER_FILE, path=PATH, random_state=index, **shape)
    rows = data.X.assign(unit=data.X["unit"] + index * UNITS_PER_FILE, failed=data.y)
    rows.to_parquet(Path(folder) / f"{index}.parquet")
    return len(rows)


def cpu_seconds():
    """Of the client, which holds the scheduler, and of the workers."""
    client = psutil.Process()
    return sum(sum(each.cpu_times()[:2]) for each in [client, *client.children(recursive=True)])


def fit(frame):
    return DynamicHazardClassifier(**IDS).fit(frame.drop(columns="failed"), frame["failed"])


def measure(client, frame):
    models, before = [], cpu_seconds()
    with mock.patch.object(
        ClusterShards, "total", autospec=True, side_effect=ClusterShards.total
    ) as passes:
        wall, client_megabytes = watched(lambda: models.append(fit(frame)))
    cpu, (model,) = cpu_seconds() - before, models
    workers = round(sum(client.run(peak_resident_megabytes).values()))
    error = np.abs(np.c_[model.intercept_path_, model.coef_path_] - PATH).mean()
    counts = f"{model.n_at_risk_.sum():,}", passes.call_count
    return model, [*counts, wall, cpu, client_megabytes, workers, error]


if __name__ == "__main__":
    counts = [round(2 * float(millions)) for millions in sys.argv[1:] or (2, 20)]
    print_machine()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write_file, range(max(counts)), folder=folder))
        frames = [dd.read_parquet([f"{folder}/{i}.parquet" for i in range(n)]) for n in counts]
        fit(frames[0][frames[0]["unit"] % 100 == 0])  # so that no size pays for the imports
        models, rows = zip(*(measure(client, frame) for frame in frames), strict=True)
        local = fit(frames[0].compute())
    header = ["Rows", "Passes", "Wall s", "CPU s", "Client's rise, MB", "Workers' peak MB"]
    print_table("The default fit on two workers", [*header, "Mean error of the paths"], rows)
    gap = np.abs(models[0].summary() - local.summary())["estimate"].max()
    print(f"\nOn {rows[0][0]} rows, the largest gap to the local fit's paths is {gap:.1e}.")
