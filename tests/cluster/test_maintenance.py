import dask.dataframe as dd
import pandas as pd
import pytest

from skrel.maintenance import forecast_failures
from tests.maintenance.test_families import X, Y, fitted

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("client"),
    pytest.mark.xdist_group("cluster"),
]


def test_a_plan_and_a_forecast_on_workers():
    policy, running = fitted("regressor"), X[Y.isna()]
    parts = dd.from_pandas(running, npartitions=3).shuffle(on="unit")
    pd.testing.assert_frame_equal(policy.plan(parts), policy.plan(running))
    got, want = (
        forecast_failures(policy, table, [10, 80], renew=True, random_state=0)
        for table in (parts, running)
    )
    pd.testing.assert_frame_equal(got, want)
