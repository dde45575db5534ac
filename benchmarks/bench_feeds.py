"""RULRegressor when feeds break: coverage of its 90% intervals, and whether it says so.

Usage: bench_feeds.py [set ...]. Each fault begins at a random row between 20% and 60% of a
held-out unit's life, in the sensors that drift most. "Near failure" is the last quarter of a life.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import cmapss, print_machine, print_table
from measured import IDS, load
from sklearn.metrics import root_mean_squared_error as rmse
from threadpoolctl import threadpool_limits

from skrel import RULRegressor
from skrel.metrics import interval_coverage

SETS = ("FD001", "FD004", "severson", "liquid_filters", "tju")


def split(name):
    """The table, its labels, the settings, and which rows are held out."""
    if not name.startswith("FD"):
        data = load(name)
        return data.X, data.y, data.settings, data.fold.isin([0] if data.fold.max() < 3 else [0, 1])
    data = cmapss(name)
    X = data.X_train.reset_index().rename(columns={"cycle": "time"})
    return X, data.y_train.reset_index(drop=True), data.setting_names, X.unit % 3 == 0


def faults(X, y, sensors, spreads, rng):
    """By name, the broken table and the rows at which it is broken."""
    age = X.time - X.groupby("unit").time.transform("first")
    onset = pd.Series(rng.uniform(0.2, 0.6, X.unit.nunique()), X.unit.unique())
    after, row = age >= X.unit.map(onset) * (age + y), X.groupby("unit").cumcount()
    one, several, half = (
        sensors[0],
        sensors[: min(4, -(-len(sensors) // 2))],
        sensors[: -(-2 * len(sensors) // 3)],
    )

    def spoiled(columns, values):
        return X.assign(**{c: X[c].mask(after, values(c)) for c in columns}), after

    def held(column):
        return X[column].mask(after).ffill()

    pause = 0.5 * (age + y).groupby(X.unit).first().median()
    return {
        "clean": (X, age >= 0),
        f"{len(several)} frozen": spoiled(several, held),
        "all frozen": spoiled(sensors, held),
        "1 recalibrated up": spoiled([one], lambda c: X[c] + 2 * spreads[c]),
        "1 recalibrated down": spoiled([one], lambda c: X[c] - 2 * spreads[c]),
        "1 zero": spoiled([one], lambda c: 0.0),
        "1 at -999": spoiled([one], lambda c: -999.0),
        f"{len(half)} missing": spoiled(half, lambda c: np.nan),
        "shutdown": (X.assign(time=X.time + after * pause.round()), after),
        "first rows left out": (X[after], after),
        "latest row only": (X.assign(unit=np.arange(len(X)))[after], after),
        "every fifth row": (X[row % 5 == 0], age >= 0),
    }


def broken_feeds(name):
    X, y, settings, test = split(name)
    model = RULRegressor(regime_cols=settings or None, random_state=0, **IDS).fit(
        X[~test], y[~test]
    )
    X, y = X[test & y.notna()], y[test & y.notna()]
    readings = X.drop(columns=["unit", "time", *settings])
    if name.startswith("FD"):  # within regimes
        readings = readings - readings.groupby(X[settings[0]].round()).transform("mean")
    readings = readings.loc[:, readings.std() > 1e-6]
    sensors = readings.corrwith(y).abs().sort_values(ascending=False).index.tolist()
    near = y <= 0.25 * y.groupby(X.unit).transform("first")
    rows = []
    for fault, (table, broken) in faults(
        X, y, sensors, readings.std(), np.random.default_rng(0)
    ).items():
        truth, broken, close = y[table.index], broken[table.index], near[table.index]
        bounds, flagged = model.predict_interval(table), model.diagnose(table).status != "ok"
        covered = [interval_coverage(truth[r], bounds[r]) for r in (broken, broken & close)]
        reported = flagged[broken].groupby(table.unit).any().mean()
        error = rmse(truth[close], model.predict(table)[close])
        rows.append(
            [
                fault,
                *covered,
                error,
                np.diff(bounds[close]).mean(),
                reported,
                flagged[broken].mean(),
            ]
        )
    header = [
        "Feed",
        "coverage",
        "near failure",
        "RMSE there",
        "width there",
        "units reported",
        "rows",
    ]
    print_table(name, header, rows)


def shifted_fleet():
    """Severson's cells came in three batches; the units' names begin with the paper's split."""
    data, rows = load("severson"), []
    group = data.X.unit.str.extract(r"(train|test1|test2)")[0]
    model = RULRegressor(random_state=0, **IDS).fit(
        data.X[group == "train"], data.y[group == "train"]
    )
    for name, label in (("test1", "the same batches"), ("test2", "a later batch")):
        X, y = data.X[group == name], data.y[group == name]
        found = model.compare_fleet(X[X.time <= 150]).iloc[0]
        rows.append(
            [label, interval_coverage(y, model.predict_interval(X)), *found.drop("n_units")]
        )
    header = ["Cells from", "90% coverage", "aspect", "shift", "p-value", "shifted"]
    print_table("compare_fleet on the first 150 cycles of Severson's cells", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # flagged rows are counted instead
    print_machine()
    with threadpool_limits(1):
        for name in sys.argv[1:] or SETS:
            broken_feeds(name)
        shifted_fleet()
