"""Tables that could be read, but would give a wrong answer."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import skrel
from skrel._panel import Schema, life_at_rows
from skrel.model_selection import ForwardTimeSplit
from skrel.preprocessing import HistoryFeatures
from tests.contract.subjects import FLEET, IDS, SUBJECTS

X, LIFE = FLEET[["unit", "time", "heat"]], FLEET.life
NAN = np.nan


def learn(table):
    return Schema("Model", **IDS).learn(table)


@pytest.mark.parametrize("twin", ["p1", "P1 ", "\u00a0P1"])
def test_ids_that_look_alike(twin):
    ids = X.unit.map("P{}".format)
    with pytest.warns(UserWarning, match="Column 'unit' has .* beside .*count as two"):
        learn(X.assign(unit=ids.mask((X.unit == 1) & (X.time > 5), twin)))


def test_an_accent_in_two_encodings():
    with pytest.warns(UserWarning, match="count as two"):
        learn(X[X.unit < 2].replace({"unit": {0: "Pu\u0308mpe", 1: "P\u00fcmpe"}}))


def test_states_that_look_alike():
    states = pd.DataFrame({"state": ["up", "down", "Up", "down", "up"]})
    with pytest.warns(UserWarning, match="'Up' beside 'up'"):
        skrel.MarkovChain().fit(states)


def test_a_label_that_looks_like_one_from_training():
    schema = Schema("Model", **IDS)
    schema.learn(X.assign(heat="hot"), lambda features: features.all[0].hold_labels())
    with pytest.warns(UserWarning, match="'HOT' beside 'hot'"):
        schema.read(X.assign(heat="HOT"))


@pytest.mark.parametrize(
    "table",
    [
        X.reset_index(names="Unnamed: 0"),
        X.assign(**{"Unnamed: 0": X.time}),
        X.reset_index(names="record").sample(frac=0.8, random_state=0),
        X.sort_values("time").assign(record=np.arange(len(X)) + 5000),
    ],
    ids=["saved index", "joined files", "a shuffled fold", "in order of time"],
)
def test_row_counters(table):
    with pytest.warns(UserWarning, match="looks like a row counter"):
        learn(table)


def test_counts_and_trends_are_no_row_counters():
    learn(X.assign(age=X.time, alarms=FLEET.alarms, index=FLEET.load, starts=X.index**2))
    Schema("Model").learn(pd.DataFrame({"trend": np.arange(50)}))


@pytest.mark.parametrize(
    ("column", "y"),
    [
        (LIFE, LIFE),
        (LIFE, None),
        (LIFE + 1, LIFE),
        (LIFE, LIFE.clip(upper=9)),
        (LIFE.clip(upper=9), LIFE),
        (LIFE, LIFE.where(X.unit < 4)),
    ],
    ids=["same", "derived", "shifted", "capped label", "capped column", "censored"],
)
def test_a_column_that_equals_the_label(column, y):
    with pytest.warns(UserWarning, match="'rul' equals the label"):
        life_at_rows(learn(X.assign(rul=column)), y)


def test_a_column_that_only_follows_the_label_is_a_good_sensor():
    life_at_rows(
        learn(X.assign(margin=LIFE + X.heat, spare=0.0, slope=1e-7 * X.heat, alarm=LIFE > 0)), LIFE
    )


def test_dates_written_as_numbers():
    days = pd.Timestamp("2024-01-25") + pd.to_timedelta(X.time, "D")
    with pytest.warns(UserWarning, match="looks like dates.*%Y%m%d"):
        learn(X.assign(time=days.dt.strftime("%Y%m%d").astype(int)))


def with_ending(*labels, unit_col="unit"):
    y = np.r_[np.arange(30, 3, -1), labels]
    table = pd.DataFrame({"unit": "P1", "time": np.arange(len(y))})
    return life_at_rows(Schema("Model", unit_col, "time", ids_only=True).learn(table), y)


@pytest.mark.parametrize("unit_col", ["unit", None])
@pytest.mark.parametrize(
    "labels",
    [
        (3, 2, 1, 0, NAN),
        (3, 2, 1, 0, 9, 8),
        (3, 2, 1, 0, 2, 1, 0),
        (3, 2, 1, NAN, NAN),
        (3, 2, 1, 9, 8),
        (2.5, 1.5, 0.5, 9),
        (3, 2, 1, *[0] * 6),
    ],
    ids=str,
)
def test_a_history_that_goes_on_after_failure(labels, unit_col):
    with pytest.raises(ValueError, match=r"runs out for .*split_lives"):
        with_ending(*labels, unit_col=unit_col)


@pytest.mark.parametrize(
    "labels", [(3, 2, 1, 0, 0), (3, NAN, 1, 0), (3, 2, 1, NAN), (3, 1.6, 0, 0.7, 0)], ids=str
)
def test_rounded_noisy_and_missing_labels_are_one_life(labels):
    with_ending(*labels)


def test_coarse_and_arbitrary_labels_are_not_refused():
    life_at_rows(learn(X), LIFE // 5 * 5)
    life_at_rows(learn(X), (LIFE / 5).round())
    life_at_rows(learn(X), np.random.default_rng(0).permutation(LIFE))


def test_two_lives_under_one_id_are_neither_fitted_nor_scored():
    model = SUBJECTS["rul"].new().fit(X, LIFE)
    assets = X.assign(unit=X.unit // 2, time=X.groupby(X.unit // 2).cumcount())
    for call in (model.fit, model.score):
        with pytest.raises(ValueError, match=r"unit 0 at 'time' = 13.*split_lives"):
            call(assets, LIFE.where(X.unit % 2 == 0))


@pytest.mark.parametrize(
    "model", [SUBJECTS["rul"].new(), make_pipeline(HistoryFeatures(**IDS), Ridge())]
)
def test_a_split_by_time_cuts_histories(model):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        cross_val_score(model, X, LIFE, cv=ForwardTimeSplit(2, time_col="time", test_size=4))
    assert any("in place of ForwardTimeSplit" in str(each.message) for each in caught)


def test_whole_and_midlife_histories_are_not_cut():
    schema = Schema("Model", **IDS, reserved={"midlife_col": "worn"})
    schema.learn(X[X.time < 8].assign(worn=False))
    schema.read_histories(X)
    schema.read_histories(X[X.time >= 8].assign(worn=True))
    schema.read_histories(X[X.time >= 8].assign(unit=X.unit + 100))
