"""
From a fleet's history to a saved, streaming model
==================================================

A search chooses among Pipelines, joblib saves the best, and a monitor follows the fleet with it.
"""

from pathlib import Path

import joblib
from sklearn.feature_selection import VarianceThreshold
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import skrel
from skrel.metrics import interval_coverage, make_life_scorer
from skrel.model_selection import UnitKFold

# Frames indexed by (unit, cycle), so that any transformer can come first.
fleet = skrel.datasets.make_degradation(40, mean_life=60, n_regimes=2, random_state=0)

regressor = skrel.RULRegressor(
    unit_col="unit", time_col="cycle", regime_cols=fleet.setting_names, random_state=0
)
pipeline = Pipeline([("select", VarianceThreshold()), ("rul", regressor)])
search = GridSearchCV(
    pipeline.set_output(transform="pandas"),
    {"rul__hmm__n_states": [6, 12]},
    scoring=make_life_scorer("neg_crps"),
    cv=UnitKFold(2, unit_col="unit"),
)
search.fit(fleet.X_train, fleet.y_train)
intervals = skrel.predict_interval(search, fleet.X_test, coverage=0.9)
print(f"Chose {search.best_params_}")
print(f"90% intervals cover {interval_coverage(fleet.y_test, intervals):.0%} of the test rows")

path = Path("output/model.joblib")
path.parent.mkdir(exist_ok=True)
joblib.dump(search.best_estimator_, path)

# In the service: load once, then pass on each batch of readings as it arrives.
monitor = skrel.FleetMonitor(joblib.load(path), coverage=0.9)
flagged = set()
for cycle, readings in fleet.X_test.groupby("cycle"):
    life = monitor.update(readings).droplevel("cycle")
    for unit in sorted(set(life.index[life["lower"] < 5]) - flagged):
        print(f"Cycle {cycle}: unit {unit} may fail within 5 cycles")
        flagged.add(unit)
monitor.reset(flagged)  # after their overhaul, these units start anew
joblib.dump(monitor, "output/monitor.joblib")  # carries on where it stopped
