import skrel


def drifting():
    data = skrel.datasets.make_drifting_hazard(150, n_periods=6, random_state=0)
    model = skrel.DynamicHazardClassifier(unit_col="unit", time_col="start").fit(data.X, data.y)
    return model, data.X.head(10), ["predict_proba", "predict_proba_interval", "predict_interval"]


CATALOGUE = {
    "dynamic_hazard": drifting,
}
