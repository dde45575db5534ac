import os
import signal

import dask.dataframe as dd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skrel import DynamicHazardClassifier
from skrel.hazard._fitting.cluster import ClusterShards
from tests.hazard.test_asset_register import BLANK, FAILED, NOW, ROLES

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


def test_a_fit_from_parquet_survives_a_lost_worker(client, tmp_path, monkeypatch):
    frame = BLANK.assign(failed=FAILED, weight=1 + BLANK["asset"] % 2)
    for home, part in frame.groupby(frame["asset"] % 4):
        part.to_parquet(tmp_path / f"{home}.parquet", index=False)
    lazy, model = dd.read_parquet(tmp_path), DynamicHazardClassifier(**ROLES, as_of=NOW)
    expected = clone(model).fit(BLANK, FAILED, frame["weight"])
    pids, passes, total = client.run(os.getpid), [], ClusterShards.total

    def end_a_worker_before_the_third_pass(*arguments):
        passes.append(None)
        if len(passes) == 3:
            holdings = client.has_what()
            os.kill(pids[max(holdings, key=lambda worker: len(holdings[worker]))], signal.SIGKILL)
        return total(*arguments)

    monkeypatch.setattr(ClusterShards, "total", end_a_worker_before_the_third_pass)
    model.fit(lazy[list(BLANK)], lazy["failed"], lazy["weight"])
    assert_allclose(model.predict_linear(BLANK), expected.predict_linear(BLANK), atol=2e-3)
    assert model.n_at_risk_.tolist() == expected.n_at_risk_.tolist()
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(pids.values())
