import numpy as np

import skrel
from skrel import preprocessing
from skrel.rul import AveragedNetwork
from tests.saved.models import IDS, SETTINGS, fleet, monitor


def few_units():
    """Forests grow with the rows, and fixtures stay for good."""
    return fleet().query("unit < 'pump 4'")


def regressor(**params):
    X = few_units().assign(late=False)
    model = skrel.RULRegressor(
        regime_cols=SETTINGS, midlife_col="late", n_copies=1, random_state=0, **IDS
    )
    model.set_params(hmm__n_states=4, **params).fit(X)
    return (
        model,
        X.head(40).assign(late=lambda rows: rows.unit == "pump 2"),
        ["predict", "predict_interval", "explain"],
    )


def by_threshold():
    X = fleet()[["unit", "cycle"]]
    X = X.assign(wear=X.cycle * (1 + X.unit.str[5:].astype(int) / 10) + np.sin(X.cycle) / 5)
    model = skrel.RULRegressor(threshold={"wear": 60}, random_state=0, **IDS)
    return model.fit(X[X.cycle < 15]), X.head(40), ["predict", "predict_interval"]


def with_broken_feeds():
    X = few_units().assign(
        make=lambda rows: rows.unit.str[-1].astype(int).mod(2).map({0: "A", 1: "B"})
    )
    model = skrel.RULRegressor(
        regime_cols=SETTINGS, static_cols=["make"], n_copies=0, random_state=0, **IDS
    )
    model.set_params(refiner=AveragedNetwork((4,), n_rounds=2)).fit(X)
    broken = X.assign(sensor_1=X.sensor_1.mask(X.cycle > 8, -999.0)).iloc[10:60]
    return model, broken, ["predict", "predict_interval"]


def transformer(model):
    return model.set_params(**IDS).fit(fleet()), fleet().head(10), ["transform"]


CATALOGUE = {
    "rul": lambda: regressor(refiner=AveragedNetwork((4,), n_rounds=2), max_rul=20),
    "rul_hidden_only": lambda: regressor(refiner=None),
    "rul_threshold": by_threshold,
    "rul_broken_feeds": with_broken_feeds,
    "monitor_rul": lambda: monitor(*CATALOGUE["rul"]()),
    "regime_scaler": lambda: transformer(preprocessing.RegimeScaler(SETTINGS)),
    "baseline_remover": lambda: transformer(preprocessing.BaselineRemover()),
    "history_features": lambda: transformer(preprocessing.HistoryFeatures()),
}
