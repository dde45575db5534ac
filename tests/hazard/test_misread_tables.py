"""Tables that could be read in a way that the user did not mean."""

import numpy as np
import pytest

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from skrel.hazard import make_person_period

IDS = {"unit_col": "unit", "time_col": "start"}
SPELLS = make_drifting_hazard(400, start_stop=True, random_state=0)
ROWS = make_person_period(SPELLS.X, SPELLS.y, stop_col="stop", **IDS)
EARLY = (ROWS.X.start < 10).to_numpy()


def early_model():
    return DynamicHazardClassifier(**IDS).fit(ROWS.X[EARLY], ROWS.y[EARLY])


def test_text_labels_with_one_row_per_unit_ask_for_pos_label():
    X, y = SPELLS.X.assign(unit=range(len(SPELLS.X))), np.where(SPELLS.y, "failed", "ok")
    with pytest.warns(UserWarning, match="taken to be 'ok'. Set pos_label"):
        DynamicHazardClassifier(stop_col="stop", link="exponential", **IDS).fit(X, y)


@pytest.mark.parametrize("spacing", [2, 30])
def test_rows_further_apart_than_a_period_warn(spacing):
    with pytest.warns(UserWarning, match="set period to the spacing"):
        DynamicHazardClassifier(**IDS).fit(ROWS.X.assign(start=ROWS.X.start * spacing), ROWS.y)


def test_a_column_that_holds_the_label_warns():
    with pytest.warns(UserWarning, match="'failed' equals the label"):
        DynamicHazardClassifier(**IDS).fit(ROWS.X.assign(failed=ROWS.y), ROWS.y)


def test_a_mistyped_time_does_not_end_a_stream():
    model, now = early_model(), (ROWS.X.start == 10).to_numpy()
    typo = ROWS.X[now].assign(start=[2010] + [10] * (now.sum() - 1))
    with pytest.raises(ValueError, match="2010 follows 1,999 periods without rows"):
        model.update(typo, ROWS.y[now])
    assert model.update(ROWS.X[now], ROWS.y[now]).n_periods_ == 11


def test_criteria_count_rows_past_the_fitted_periods():
    updated = early_model().update(ROWS.X[~EARLY], ROWS.y[~EARLY])
    assert early_model().aic(ROWS.X, ROWS.y) == pytest.approx(updated.aic())
