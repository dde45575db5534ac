"""A size past its limit is refused by name, before it exhausts memory or patience."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

if sys.platform != "linux":
    pytest.skip("needs Linux to cap the address space", allow_module_level=True)

from tests.contract.limits import LIMITS, UNLIMITED

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("limits")]


@pytest.fixture(scope="module")
def outcomes():
    # Each thread reserves address space of its own.
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(
        [sys.executable, "-m", "tests.contract.limits"],
        cwd=Path(__file__).parents[2],
        env=os.environ | one_thread,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert run.returncode == 0, run.stdout[-500:] + run.stderr
    return {name: outcome for name, *outcome in map(json.loads, run.stdout.splitlines())}


@pytest.mark.parametrize("limit", LIMITS)
def test_limit(outcomes, limit):
    kind, message = outcomes[limit]
    assert kind == "ValueError", message
    assert re.search(LIMITS[limit][1], message), message


@pytest.mark.parametrize("size", UNLIMITED)
def test_no_limit_is_needed(outcomes, size):
    assert outcomes[size] == ["no error", ""]
