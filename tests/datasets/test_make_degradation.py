import numpy as np
import pandas as pd
import pytest
from scipy.stats import kurtosis

from skrel.datasets import make_degradation

every_physics = pytest.mark.parametrize("physics", ["exponential", "linear", "shock"])


def cycles(table):
    return pd.Series(table.index.get_level_values("cycle"), index=table.index)


@every_physics
@pytest.mark.parametrize(("mean_life", "life_spread"), [(5, 1), (50, 0.2), (5000, 0.2)])
def test_life_is_the_first_passage_of_wear(physics, mean_life, life_spread):
    data = make_degradation(
        20,
        n_sensors=3,
        mean_life=mean_life,
        life_spread=life_spread,
        physics=physics,
        random_state=0,
    )
    assert data.X_train.columns.tolist() == data.setting_names + data.sensor_names
    assert data.X_train.index.names == ["unit", "cycle"]
    assert np.isfinite(data.X_train).all(axis=None)
    wear = data.latent_train.wear
    assert ((wear >= 1) == (data.y_train == 0)).all()
    assert wear.groupby("unit").diff().min() > -1e-15
    assert data.y_train.groupby("unit").size().tolist() == data.units_train.life.tolist()
    assert wear.groupby("unit").first().tolist() == data.units_train.initial_wear.tolist()

    assert data.y_test.index.equals(data.X_test.index)
    assert data.y_test.min() >= 1
    life = (data.y_test + cycles(data.y_test)).groupby("unit")
    assert life.min().tolist() == life.max().tolist() == data.units_test.life.tolist()


@every_physics
@pytest.mark.parametrize("options", [{}, {"n_regimes": 4, "n_fault_modes": 3, "initial_wear": 0.6}])
def test_mean_life_is_as_asked(physics, options):
    life = make_degradation(
        3000, n_test_units=0, n_sensors=1, mean_life=40, physics=physics, random_state=0, **options
    ).units_train.life
    assert abs(life.mean() - 40) < 4 * life.sem()


def test_speeds_spread_the_lives():
    units = make_degradation(2000, mean_life=30, life_spread=0.4, random_state=0).units_train
    durability = 1 / units.speed
    assert durability.std() / durability.mean() == pytest.approx(0.4, rel=0.1)
    assert units.life.corr(durability) > 0.9


def test_the_mechanisms_differ():
    def wear_at_half_life(physics):
        data = make_degradation(physics=physics, initial_wear=0, random_state=0)
        return data.latent_train.wear[cycles(data.y_train) <= data.y_train].groupby("unit").last()

    assert wear_at_half_life("linear").median() == pytest.approx(0.5, abs=0.03)
    assert wear_at_half_life("exponential").median() == pytest.approx(0.18, abs=0.03)
    assert wear_at_half_life("shock").median() == 0


def test_only_useful_sensors_follow_wear():
    data = make_degradation(n_sensors=5, n_useless_sensors=2, random_state=0)
    sensors = data.X_train[data.sensor_names]
    strength = (sensors - sensors.groupby("unit").transform("mean")).corrwith(
        data.latent_train.wear
    )
    assert (strength.abs().iloc[:3] > 0.5).all()
    assert (strength.abs().iloc[3:] < 0.05).all()


def test_fault_modes_move_sensors_in_different_directions():
    data = make_degradation(20, n_sensors=3, n_fault_modes=2, noise=0, random_state=0)
    by_unit = data.X_train[data.sensor_names].groupby("unit")
    directions = np.sign(by_unit.last() - by_unit.first())
    assert len(directions.drop_duplicates()) == 2
    assert (directions.groupby(data.units_train.fault_mode).nunique() == 1).all(axis=None)


def test_regimes_show_in_the_settings_of_both_fleets_alike():
    data = make_degradation(10, n_regimes=6, random_state=0)
    settings = pd.concat([data.X_train, data.X_test])[data.setting_names]
    by_regime = settings.groupby(np.r_[data.latent_train.regime, data.latent_test.regime])
    assert by_regime.ngroups == 6
    assert (by_regime.std() < 0.01 * settings.std()).all(axis=None)


def test_noise_may_be_heavy_tailed():
    def excess_kurtosis(noise_df):
        data = make_degradation(n_useless_sensors=1, noise_df=noise_df, random_state=0)
        return kurtosis(data.X_train.sensor_12.groupby("unit").diff().dropna())

    assert abs(excess_kurtosis(None)) < 0.2
    assert excess_kurtosis(3) > 3


def test_gaps_hide_parts_of_the_same_fleet():
    whole = make_degradation(30, random_state=0)
    data = make_degradation(30, n_test_units=2, missing_rate=0.1, skip_rate=0.3, random_state=0)
    X = data.X_train
    assert len(X) / len(whole.X_train) == pytest.approx(0.7, abs=0.03)
    assert X[data.sensor_names].isna().mean(axis=None) == pytest.approx(0.1, abs=0.01)
    assert X[data.setting_names].notna().all(axis=None)
    assert X.equals(whole.X_train.loc[X.index].mask(X.isna()))
    assert data.y_train.equals(whole.y_train.loc[X.index])
    assert (data.y_train.groupby("unit").last() == 0).all()
    assert (cycles(X).groupby("unit").first() == 1).all()


def test_suspension_stops_only_units_that_are_still_running():
    whole = make_degradation(31, random_state=0)
    age = int(whole.units_train.life.median())
    data = make_degradation(31, suspend_at=age, random_state=0)
    suspended = data.units_train.suspended
    assert suspended.tolist() == (whole.units_train.life > age).tolist()
    assert data.X_train.equals(whole.X_train[cycles(whole.X_train) <= age])
    assert data.y_train.isna().groupby("unit").mean().tolist() == suspended.tolist()
    assert data.X_test.equals(whole.X_test)


@pytest.mark.parametrize("make_seed", [int, np.random.RandomState, np.random.default_rng])
def test_random_state_governs_everything(make_seed):
    first, again, other = (make_degradation(3, random_state=make_seed(k)) for k in (0, 0, 1))
    assert first.X_train.equals(again.X_train)
    assert first.X_test.equals(again.X_test)
    assert not first.X_train.equals(other.X_train)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_units", 0),
        ("n_units", 10**7),
        ("n_test_units", -1),
        ("n_sensors", 2.5),
        ("n_useless_sensors", 12),
        ("mean_life", 1),
        ("mean_life", 1e300),
        ("life_spread", -1),
        ("initial_wear", 1),
        ("physics", "rust"),
        ("n_fault_modes", 0),
        ("n_regimes", 10**9),
        ("unit_offset", -1),
        ("noise", np.nan),
        ("noise_df", 0),
        ("missing_rate", 2),
        ("skip_rate", -0.1),
        ("suspend_at", 0),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        make_degradation(**{name: value})
