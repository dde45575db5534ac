import skrel
from skrel.maintenance import ReplacementPolicy
from tests.saved.models import IDS, fleet


def policy():
    X = fleet()[["unit", "cycle", "sensor_1", "sensor_2"]]
    model = skrel.HybridSemiMarkovHMM(
        3, topology="left_to_right", semi=False, random_state=0, **IDS
    )
    fitted = ReplacementPolicy(model, failure_cost=10, interval=3, lead_time=1, cv=2).fit(X)
    return fitted, X.head(60), ["decision_function", "plan", "score"]


def monitor():
    model, X, _ = policy()
    started, early = skrel.FleetMonitor(model, status=True), X.groupby("unit").cumcount() < 4
    started.update(X[early])
    return started, X[~early], ["update"]


CATALOGUE = {"policy": policy, "monitor_policy": monitor}
