import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skrel._panel import Schema, SnappingStream


def fleet(hours):
    X = pd.DataFrame(hours, columns=["unit", "time"])
    return X.assign(x=np.arange(len(X)) + 0.5)


def test_running_hours_do_not_drift():
    hours = np.random.default_rng(0).uniform(14, 24, 500).cumsum()
    X = pd.DataFrame({"time": hours, "x": np.arange(500.0)})
    grid = Schema("Model", None, "time", time_step=24).learn(X).on_grid()
    assert np.abs(24 * grid.rows - (hours - hours[0])).max() <= 12
    assert_array_equal(grid.values[:, 0], X.x.groupby(grid.rows).first())
    assert_array_equal(grid.surplus, pd.Series(grid.rows).duplicated())


def test_a_step_that_discards_most_rows_is_warned_of():
    X = fleet([(0, hour) for hour in range(100)])
    with pytest.warns(UserWarning, match="Most rows share a step of 24"):
        Schema("Model", "unit", "time", time_step=24).learn(X).on_grid()


class Totals:
    """The count of a unit's steps and the sum of its readings."""

    initial_memory = np.zeros(2)

    def advance(self, panel, memory, previous):
        grid = panel.on_grid(previous)
        totals = np.column_stack([np.ones(len(grid.values)), np.nan_to_num(grid.values)])
        for unit, rows in enumerate(np.split(totals, grid.offsets[1:-1])):
            rows[:] = memory[unit] + rows.cumsum(axis=0)
            memory[unit] = rows[-1]
        return totals[grid.rows[panel.order]]


ROWS = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 400)), min_size=1, unique=True)


@pytest.mark.filterwarnings("ignore:Most rows share")
@pytest.mark.parametrize("step", [24, 0.7, "D", "B"])
@given(rows=ROWS, cuts=st.sets(st.integers(1, 20)))
def test_a_stream_equals_the_batch(step, rows, cuts):
    X = fleet(sorted(rows, key=lambda row: row[1]))
    if isinstance(step, str):
        X["time"] = pd.Timestamp("2024-03-22", tz="Europe/Berlin") + pd.to_timedelta(X.time, "h")
    schema = Schema("Model", "unit", "time", time_step=step)
    panel = schema.learn(X)
    want = panel.restore(Totals().advance(panel, np.zeros((len(panel.units), 2)), None))

    stream = SnappingStream.around(Totals(), schema, 2)
    memory, previous = np.tile(stream.initial_memory, (3, 1)), np.full((3, 2), np.nan)
    for batch in filter(len, np.split(np.arange(len(X)), sorted(cuts))):
        panel = schema.read(X.iloc[batch])
        units = panel.units.astype(int)
        own = memory[units]
        assert_array_equal(panel.restore(stream.advance(panel, own, previous[units])), want[batch])
        memory[units], previous[units] = own, panel.stamps[panel.last_rows]
