import os
import signal

import dask.dataframe as dd
import pytest

from skrel._panel import Partitions
from skrel.metrics import interval_coverage
from tests.rul.fleets import ignoring_readings
from tests.rul.plant import pumps, regressor

pytestmark = [pytest.mark.xdist_group("cluster"), pytest.mark.slow, ignoring_readings]


def test_a_sampled_fit_stays_calibrated_and_survives_a_lost_worker(client, tmp_path, monkeypatch):
    monkeypatch.setattr("skrel.rul._training_table.MAX_ROWS", 8000)
    (table, life), (new, truth) = pumps(600, 0), pumps(100, 1)
    table = table.assign(y=life.where(life + table.day < 55))[table.day < 55]
    for home, part in table.groupby(table.pump.str[-1]):
        part.to_parquet(tmp_path / f"{home}.parquet", index=False)
    lazy, pids, total = dd.read_parquet(tmp_path), client.run(os.getpid), Partitions.total

    def total_and_end_a_worker(parts, tasks):
        monkeypatch.setattr(Partitions, "total", total)
        result = total(parts, tasks)
        os.kill(min(pids.values()), signal.SIGKILL)
        return result

    monkeypatch.setattr(Partitions, "total", total_and_end_a_worker)
    model = regressor().fit(lazy.drop(columns="y"), lazy.y)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(pids.values())
    assert abs((model.predict(new) - truth).mean()) < 2
    assert 0.85 < interval_coverage(truth, model.predict_interval(new)) < 0.97
