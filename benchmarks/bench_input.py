"""The input layer: the cost of one row and of a large table, and a Dask sample's client memory.

Run with ``python benchmarks/bench_input.py``. It needs no data.
"""

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from harness import best_times, peak_memory, print_machine, print_table
from sklearn.utils import check_array

from skrel._panel import Schema, sample_units
from skrel.preprocessing import split_lives

IDS = {"unit_col": "unit", "time_col": "time"}
LENGTH = 200


def fleet(n_units, first_unit=0, n_sensors=23, dated=False):
    rows = np.arange(n_units * LENGTH)
    X = pd.DataFrame(np.random.default_rng(first_unit).random((len(rows), n_sensors)))
    times = pd.Timestamp("2024") + pd.to_timedelta(rows % LENGTH, "D") if dated else rows % LENGTH
    return X.add_prefix("s").assign(unit=first_unit + rows // LENGTH, time=times)


def one_row(dated, indexed):
    X = fleet(5, dated=dated)
    sensors, X = X.drop(columns=["unit", "time"]), X.set_index(["unit", "time"]) if indexed else X
    schema, life = Schema("Benchmark", **IDS), dict.fromkeys(("rul", "lower", "upper"), np.ones(1))
    previous = schema.learn(X).stamps[:1]
    rows, plain = ([table.iloc[[row]] for row in range(1, LENGTH)] for table in (X, sensors))

    def ours():
        for row in rows:
            panel = schema.read(row)
            panel.gaps(previous)
            panel.table.result_frame(life)

    best = best_times({"ours": ours, "peer": lambda: list(map(check_array, plain))})
    kind = ("dates" if dated else "numbers", "index" if indexed else "columns")
    return [*kind, 1e6 * best["ours"] / len(rows), best["ours"] / best["peer"]]


def splitting(n_assets):
    readings = fleet(n_assets, n_sensors=5, dated=True)
    readings["hours"] = 20.0 * readings.index
    events = readings[["unit", "time"]].iloc[30::60].assign(failed=True)
    keys = {"asset_col": "unit", "time_col": "time", "failed_col": "failed", "usage_col": "hours"}
    best = best_times(
        {
            "ours": lambda: split_lives(readings, events, **keys),
            "peer": lambda: pd.merge_asof(
                *(table.sort_values("time") for table in (readings, events)),
                on="time",
                by="unit",
                direction="forward",
            ),
        },
        repeats=2,
    )
    return [len(readings), best["ours"], best["ours"] / best["peer"]]


def partition(number):
    X = fleet(2500, 2500 * number, n_sensors=3)
    return X.assign(y=(LENGTH - 1.0 - X.time).where(X.unit % 10 == 0))


def sampling(n_partitions):
    lazy = dd.from_map(partition, range(n_partitions))
    arguments = lazy.drop(columns="y"), lazy.y, Schema("Benchmark", **IDS), 200_000
    memory = peak_memory(lambda: sample_units(*arguments, np.random.default_rng(0)))
    return [n_partitions * 2500 * LENGTH, memory]


if __name__ == "__main__":
    print_machine()
    print_table(
        "Reading one row of 25 columns, and framing its result",
        ["Time", "Ids in", "Microseconds", "Ratio to check_array"],
        [one_row(dated, indexed) for dated in (False, True) for indexed in (False, True)],
    )
    print_table(
        "split_lives with running hours",
        ["Rows", "Seconds", "Ratio to merge_asof"],
        [splitting(n_assets) for n_assets in (500, 5000)],
    )
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, scheduler_kwargs=scheduler, **options) as pool, Client(pool):
        rows = [sampling(n_partitions) for n_partitions in (4, 40)]
    print_table("Sampling 200,000 rows on two workers", ["Rows", "Client's peak, MB"], rows)
