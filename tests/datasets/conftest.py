import pytest

from skrel.datasets import _source


@pytest.fixture(autouse=True)
def no_real_mirrors(monkeypatch):
    """No test can reach a published address, nor a proxy on its way to the loopback server."""
    monkeypatch.setattr(_source, "MIRRORS", ())
    monkeypatch.setenv("no_proxy", "*")
