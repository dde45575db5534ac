import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn import config_context

from skrel._panel import Partitions, Schema, sample_units
from skrel.preprocessing import BaselineRemover

IDS = {"unit_col": "unit", "time_col": "time"}


def make_fleet(n_units=200):
    """One unit in five has failed."""
    lengths = np.random.default_rng(0).integers(5, 16, n_units)
    fleet = pd.DataFrame({"unit": np.repeat(np.arange(n_units), lengths)})
    by_unit = fleet.groupby("unit")
    life = by_unit.cumcount(ascending=False).where(fleet.unit % 5 == 0)
    return fleet.assign(time=by_unit.cumcount(), heat=np.sin(fleet.index), y=life)


FLEET = make_fleet()
ROWS = FLEET.drop(columns="y")


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def partitioned(table, count=3):
    return dd.from_map(lambda k: table[table.unit % count == k], range(count + 1))


def sample(lazy, max_rows, seed=0, labelled=True):
    X, y = lazy.drop(columns="y"), lazy.y if labelled else None
    return sample_units(X, y, Schema("Model", **IDS), max_rows, np.random.default_rng(seed))


def test_a_small_table_is_kept_whole():
    drawn = sample(partitioned(FLEET), len(FLEET))
    assert_frame_equal(drawn.X.assign(y=drawn.y), FLEET)
    assert (drawn.weights == 1).all()


@pytest.mark.parametrize(("max_rows", "all_failed"), [(800, True), (300, False)])
def test_failed_units_are_preferred_and_weights_restore_the_fleet(max_rows, all_failed):
    drawn = sample(partitioned(FLEET), max_rows)
    assert max_rows - 15 < len(drawn.X) <= max_rows
    assert_frame_equal(drawn.X.assign(y=drawn.y), FLEET[FLEET.unit.isin(drawn.X.unit)])
    failed, first = drawn.y.notna(), drawn.X.time == 0
    assert (drawn.weights[failed] == 1).all() == all_failed
    assert_allclose([drawn.weights[first & own].sum() for own in (failed, ~failed)], [40, 160])


def test_the_sample_depends_on_the_seed_and_not_on_the_partitions():
    want = sample(partitioned(FLEET), 300).X
    assert_frame_equal(sample(partitioned(FLEET[::-1], 11), 300).X, want)
    assert set(sample(partitioned(FLEET), 300, seed=1).X.unit) != set(want.unit)


def test_without_labels_all_units_are_alike():
    drawn = sample(partitioned(FLEET), 300, labelled=False)
    assert drawn.y is None
    assert_allclose(drawn.weights, 200 / drawn.X.unit.nunique())


@pytest.mark.parametrize("shuffle", [False, True])
def test_labels_stay_with_their_rows_when_dask_merges_files(tmp_path, shuffle):
    wide = FLEET.assign(**{f"spare {k}": FLEET.heat + k for k in range(12)})
    for k in range(8):
        wide[wide.unit % 8 == k].to_parquet(tmp_path / f"{k}.parquet", index=False)
    lazy = dd.read_parquet(tmp_path)
    lazy = lazy.shuffle(on="unit") if shuffle else lazy
    schema, rng = Schema("Model", **IDS), np.random.default_rng(0)
    drawn = sample_units(lazy[list(ROWS)], lazy.y, schema, len(FLEET), rng)
    assert_array_equal(drawn.y, FLEET.y)


@pytest.mark.parametrize(
    ("y", "message"),
    [(FLEET.y, "must be a Dask Series"), (partitioned(FLEET[::-1]).y, "another index")],
)
def test_labels_that_do_not_match_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        Partitions(partitioned(ROWS), "unit", y=y)


def test_a_result_for_each_unit_is_gathered():
    latest = Partitions(partitioned(ROWS), "unit").gather(lambda X: X.groupby("unit").last())
    assert_frame_equal(latest.sort_index(), ROWS.groupby("unit").last())


def test_a_lazy_result_is_of_the_model_as_it_was():
    remover = BaselineRemover(3, **IDS).fit(ROWS)
    want, lazy = remover.transform(ROWS), remover.transform(partitioned(ROWS))
    remover.set_params(n_rows=1).fit(ROWS)
    assert_frame_equal(lazy.compute().sort_index(), want)


@pytest.mark.parametrize("output", ["pandas", "polars", "configured"])
def test_set_output_leaves_a_dask_frame_lazy(output):
    remover = BaselineRemover(**IDS).fit(ROWS)
    want = remover.transform(ROWS)
    with config_context(transform_output="pandas"):
        remover.set_output(transform=None if output == "configured" else output)
        lazy = remover.transform(partitioned(ROWS))
    assert isinstance(lazy, dd.DataFrame)
    assert_frame_equal(lazy.compute().sort_index(), want)
