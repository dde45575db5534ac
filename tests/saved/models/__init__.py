"""Small fitted models, a module for each package. Each has a CATALOGUE."""

import skrel

IDS = {"unit_col": "unit", "time_col": "cycle"}
SETTINGS = ["setting_1", "setting_2", "setting_3"]


def fleet():
    data = skrel.datasets.make_degradation(
        10, mean_life=25, n_sensors=2, n_regimes=2, random_state=0
    )
    X = data.X_train.reset_index()
    return X.assign(unit=X.unit.map("pump {}".format))


def monitor(model, X, _):
    started = skrel.FleetMonitor(model)
    early = X.groupby("unit").cumcount() < 4
    started.update(X[early])
    return started, X[~early], ["update"]
