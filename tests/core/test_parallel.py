import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from joblib import Parallel, cpu_count, delayed

from skrel._core.parallel import count_threads, shard_units


@given(st.lists(st.integers(1, 20_000), min_size=1, max_size=30))
def test_shards_hold_every_unit_once(lengths):
    spans = shard_units(np.cumsum([0, *lengths]))
    assert [u for span in spans for u in range(span.start, span.stop)] == list(range(len(lengths)))
    assert all(span.stop > span.start for span in spans)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_parallel_search_is_not_oversubscribed(backend):
    inner = Parallel(2, backend=backend)(delayed(count_threads)(-1) for _ in range(2))
    assert sum(inner) <= max(cpu_count(), 2)
    assert count_threads(-1) == cpu_count()
