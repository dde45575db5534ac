import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel.datasets import fetch_cmapss
from skrel.preprocessing import RegimeScaler


def table(load, effect, seed=0):
    rng = np.random.default_rng(seed)
    n = len(load)
    signal = rng.normal(size=n)
    settings = {"load": load, "noise": rng.normal(size=n), "coarse": rng.integers(3, size=n)}
    return pd.DataFrame(settings | {"sensor": effect + signal, "constant": 7.0}), signal


def regimes(count, n=3000, seed=0):
    rng = np.random.default_rng(seed + 100)
    labels = rng.choice(count, n, p=np.arange(1, count + 1) / np.arange(count + 1).sum())
    return *table(10 * labels + rng.normal(size=n) / 2, 50 * labels**2, seed), labels


def scaler(**params):
    return RegimeScaler(["load", "noise", "coarse"], **params)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("count", "n"), [(1, 100), (1, 3000), (2, 300), (3, 3000), (9, 9000)])
def test_finds_the_regimes_among_noisy_settings(count, n, seed):
    X, signal, labels = regimes(count, n, seed)
    model = scaler().fit(X)
    assert_array_equal(model.predict_regime(X), labels)
    out = model.transform(X)
    assert list(out) == ["sensor", "constant"]
    assert np.corrcoef(out.sensor, signal)[0, 1] > 0.98
    assert_allclose(out.groupby(labels).sensor.std(ddof=0), 1)
    assert (out.constant == 0).all()


@pytest.mark.parametrize("decimals", [0, 6])
def test_continuous_settings_are_regressed_out(decimals):
    load = np.random.default_rng(1).uniform(0, 100, 5000).round(decimals)
    X, signal = table(load, 30 * np.sin(load / 30))
    X.loc[::9, "sensor"] = np.nan
    model = scaler().fit(X)
    assert model.n_regimes_ == 1
    assert model.transform(X).sensor.corr(pd.Series(signal)) > 0.99


def test_an_unseen_regime_gets_a_warning():
    X, _, _ = regimes(3)
    new = X.head(3).assign(load=[0, 35, 20])
    with pytest.warns(UserWarning, match=r"1 row\(s\).*unseen.*row 1"):
        assert scaler().fit(X).transform(new).sensor.notna().all()
    with pytest.warns(UserWarning, match="treated as missing"):
        assert scaler(unseen="missing").fit(X).transform(new).sensor.isna().tolist() == [0, 1, 0]


def test_a_missing_setting_blanks_the_row_only_if_it_decides_the_regime():
    X, _, _ = regimes(3)
    X.loc[0, "load"] = X.loc[1, "noise"] = np.nan
    assert scaler().fit_transform(X).sensor.head(3).isna().tolist() == [True, False, False]


def test_a_given_number_of_regimes():
    X, _, labels = regimes(3)
    model = RegimeScaler("load", n_regimes=3).fit(X)
    assert_array_equal(model.predict_regime(X), labels)


@pytest.mark.parametrize(
    ("subset", "count"), [("FD001", 1), ("FD002", 6), ("FD003", 1), ("FD004", 6)]
)
def test_cmapss_regimes(real_data, subset, count):
    data = fetch_cmapss(subset, data_home=real_data("cmapss").parent, download_if_missing=False)
    model = RegimeScaler(data.setting_names, unit_col="unit", time_col="cycle").fit(data.X_train)
    assert model.n_regimes_ == count
    assert model.transform(data.X_test).notna().all(axis=None)


def sites(loads, seed):
    load = np.repeat(loads, 40)
    X, _ = table(load, 5 * load, seed)
    return X.assign(unit=np.arange(len(X)) // 40)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("n_units", [10, 20])
def test_a_continuous_setting_fixed_for_each_unit_is_one_regime(n_units, seed):
    loads = np.random.default_rng(seed).random(n_units)
    model = scaler(unit_col="unit").fit(sites(loads, seed))
    assert model.n_regimes_ == 1
    new = sites(np.linspace(loads.min(), loads.max(), 30), 9)
    assert model.transform(new).sensor.corr(new.sensor - 5 * new.load) > 0.99


@pytest.mark.parametrize("loads", [[0, 1], [0, 0, 1, 1, 1], [0, 0.01, 0.02, 1, 1.01, 1.02]])
def test_units_at_two_sites_are_scaled_alike(loads):
    X = sites(loads, 0)
    scaled = scaler(unit_col="unit").fit_transform(X)
    assert_allclose(scaled.sensor.groupby(X.load > 0.5).mean(), 0, atol=0.05)


def test_text_settings_name_regimes():
    X, signal, labels = regimes(3)
    X["load"] = np.array(["idle", "run", "boost"])[labels]
    model = scaler(unseen="missing").fit(X)
    assert model.n_regimes_ == 3
    assert_allclose(model.transform(X).sensor, signal, atol=0.2)
    with pytest.warns(UserWarning, match=r"1 row.*unseen.*'purge'"):
        scaled = model.transform(X[:3].assign(load=["idle", "purge", None]))
    assert scaled.sensor.isna().tolist() == [False, True, True]
    with pytest.raises(ValueError, match="'load' has 3000 labels"):
        model.fit(X.assign(load=X.index.astype(str)))
    assert_allclose(model.transform(X).sensor, signal, atol=0.2)
