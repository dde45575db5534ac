import os
import signal

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from skrel._panel import Partitions, Schema, sample_units
from tests.panel.test_partitions import FLEET, IDS

pytestmark = [pytest.mark.xdist_group("cluster"), pytest.mark.slow]


def test_losing_a_worker_between_the_passes_changes_nothing(client, monkeypatch):
    lazy = dd.from_map(lambda k, rows: rows[rows.unit % 6 == k], range(6), rows=FLEET).persist()
    arguments = lazy.drop(columns="y"), lazy.y, Schema("Model", **IDS), 300
    want = sample_units(*arguments, np.random.default_rng(0))
    pids, total = client.run(os.getpid), Partitions.total

    def total_and_end_a_worker(parts, tasks):
        result, holdings = total(parts, tasks), client.has_what()
        os.kill(pids[max(holdings, key=lambda worker: len(holdings[worker]))], signal.SIGKILL)
        return result

    monkeypatch.setattr(Partitions, "total", total_and_end_a_worker)
    got = sample_units(*arguments, np.random.default_rng(0))
    assert_frame_equal(got.X, want.X)
    assert_array_equal(got.weights, want.weights)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(pids.values())
