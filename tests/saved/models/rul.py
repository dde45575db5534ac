import skrel
from skrel import preprocessing
from skrel.rul import AveragedNetwork
from tests.saved.models import IDS, SETTINGS, fleet, monitor


def regressor(**params):
    X = fleet().assign(late=False)
    model = skrel.RULRegressor(
        regime_cols=SETTINGS, midlife_col="late", n_copies=1, random_state=0, **IDS
    )
    model.set_params(hmm__n_states=4, **params).fit(X)
    return (
        model,
        X.head(40).assign(late=lambda rows: rows.unit == "pump 2"),
        ["predict", "predict_interval", "explain"],
    )


def transformer(model):
    return model.set_params(**IDS).fit(fleet()), fleet().head(10), ["transform"]


CATALOGUE = {
    "rul": lambda: regressor(refiner=AveragedNetwork((4,), n_rounds=2), max_rul=20),
    "rul_hidden_only": lambda: regressor(refiner=None),
    "monitor_rul": lambda: monitor(*CATALOGUE["rul"]()),
    "regime_scaler": lambda: transformer(preprocessing.RegimeScaler(SETTINGS)),
    "baseline_remover": lambda: transformer(preprocessing.BaselineRemover()),
    "history_features": lambda: transformer(preprocessing.HistoryFeatures()),
}
