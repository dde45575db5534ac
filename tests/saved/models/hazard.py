import numpy as np

import skrel

IDS = {"unit_col": "unit", "time_col": "start"}


def drifting():
    data = skrel.datasets.make_drifting_hazard(150, n_periods=6, random_state=0)
    model = skrel.DynamicHazardClassifier(**IDS).fit(data.X, data.y)
    return model, data.X.head(10), ["predict_proba", "predict_proba_interval", "predict_interval"]


def with_text_and_a_static_intercept():
    data = skrel.datasets.make_drifting_hazard(150, n_periods=6, start_stop=True, random_state=0)
    X = data.X.assign(x2=np.where(data.X["x2"] > 0, "high", "low"))
    options = {"stop_col": "stop", "period": 1.5, "order": 2, "static_cols": ["intercept"]}
    model = skrel.DynamicHazardClassifier(**IDS, **options).fit(X, data.y)
    return model, X.head(10), ["predict_proba", "predict_proba_interval", "predict_rul"]


CATALOGUE = {
    "dynamic_hazard": drifting,
    "dynamic_hazard_text": with_text_and_a_static_intercept,
}
