import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from skrel._core import simd

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def no_real_mirrors():
    """No test can reach a published address, nor a proxy on its way to a loopback server."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("skrel.datasets._source.MIRRORS", ())
        patch.setenv("no_proxy", "*")
        yield


@pytest.fixture(scope="session")
def real_data():
    """Gives the path of a folder inside SKREL_DATA, or skips the test."""

    def locate(name):
        root = os.environ.get("SKREL_DATA")
        if not root or not (Path(root) / name).is_dir():
            pytest.skip(f"needs real data: set SKREL_DATA to a folder that holds {name}/")
        return (Path(root) / name).resolve()

    return locate


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("SKREL_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"SKREL_FORBID_SKIPS is set, but this test skipped: {report.longrepr}"
    return report


@pytest.fixture(params=simd.available())
def each_simd_path(request):
    """Runs the test on the vector kernels and on the portable ones."""
    before = simd.current()
    simd.use(request.param)
    yield
    simd.use(before)
