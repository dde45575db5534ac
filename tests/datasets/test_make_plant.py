import pytest

from skrel.datasets import make_plant
from skrel.preprocessing import split_lives


@pytest.mark.parametrize("share", [0, 1])
def test_every_pump_is_read_every_day_and_renewed_at_each_event(share):
    plant = make_plant(20, 300, mean_life=30, preventive_share=share, random_state=0)
    assert not plant.readings.duplicated(["pump", "date"]).any()
    assert len(plant.readings) == 20 * 300
    assert plant.events.failed.all() == (share == 0)
    roles = {"asset_col": "pump", "time_col": "date", "failed_col": "failed"}
    lives = split_lives(plant.readings, plant.events, **roles).lives
    whole = lives[~lives.midlife & (lives.ending != "running")]
    assert whole.n_rows.mean() == pytest.approx(21 if share else 30, rel=0.1)
