import pytest

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from tests.hazard.hard_data import IDS


@pytest.fixture(scope="package")
def rows():
    """Person-period rows and labels."""
    data = make_drifting_hazard(400, n_periods=10, hazard=0.08, random_state=0)
    return data.X, data.y


@pytest.fixture(scope="package")
def spells():
    """Start-stop rows and labels."""
    data = make_drifting_hazard(400, n_periods=10, hazard=0.08, start_stop=True, random_state=0)
    return data.X, data.y


@pytest.fixture(scope="package")
def model(rows):
    return DynamicHazardClassifier(**IDS).fit(*rows)
