import numpy as np

import skrel
from tests.saved.models import IDS, SETTINGS, fleet, monitor


def snapping():
    X = fleet().drop(columns=SETTINGS)
    X["cycle"] = 19 * X.cycle + np.random.default_rng(0).uniform(-2, 2, len(X))
    options = {"topology": "left_to_right", "semi": False, "max_iter": 1, "random_state": 0}
    model = skrel.HybridSemiMarkovHMM(3, time_step=24, **options, **IDS)
    return model.fit(X), X.head(30), ["predict_rul"]


CATALOGUE = {"monitor_snapping": lambda: monitor(*snapping())}
