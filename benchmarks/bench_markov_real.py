"""Held-out Brier scores of SemiMarkovReliability on real records, beside the usual tools.

Run ``python -m benchmarks.bench_markov_real`` with SKREL_DATA set. Each unit is predicted by a
model that was fitted without it, in five folds.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter

from benchmarks.harness import print_table
from skrel import SemiMarkovReliability
from skrel.metrics import brier_score
from tests.markov import records
from tests.markov.records import ROLES

FOLDER = Path(os.environ["SKREL_DATA"]) / "survival"
N_FOLDS = 5


def folds(X):
    fold = np.random.default_rng(0).permutation(X.unit.nunique())[pd.factorize(X.unit)[0]] % N_FOLDS
    return ((X[fold != k], X[fold == k]) for k in range(N_FOLDS))


def as_of(log, time, down):
    """The units that are up at a time: their logs until then, and what became of them."""
    past, future = log[log.time <= time], log[log.time > time]
    now = past.groupby("unit").tail(1)
    now = now[(now.state != down) & now.unit.isin(future.unit)].sort_values("unit")
    failure = future[future.state == down].groupby("unit").time.min().reindex(now.unit)
    outcome = pd.DataFrame({"failed": failure.notna()})
    outcome["left"] = failure.fillna(future.groupby("unit").time.max()) - time
    closed = pd.concat([past[past.unit.isin(now.unit)], now.assign(time=time)], ignore_index=True)
    return closed, now.set_index("unit").join(outcome)


def cox(train, now, time, horizon):
    """Fitted to those still alive at that time, with their state as one more covariate."""
    known = as_of(train, time, "dead")[1]
    both = pd.get_dummies(pd.concat([known, now]).drop(columns="time"), drop_first=True)
    fit = CoxPHFitter().fit(both[: len(known)], "left", "failed")
    return fit.predict_survival_function(both[len(known) :], [horizon]).to_numpy()[0]


def constant_rate(train, now, time, horizon):
    """One over the mean time between failures."""
    following = train.groupby("unit")[["time", "state"]].shift(-1)[train.state == "up"]
    rate = (following.state == "down").sum() / (following.time - train.time).sum()
    return np.full(len(now), np.exp(-rate * horizon))


def life_scores(log, up, down, times, horizon, peer, **params):
    results = []
    for train, test in folds(log):
        models = [
            SemiMarkovReliability(up, rows="change", sojourn=law, **params, **ROLES).fit(train)
            for law in ("nonparametric", "weibull")
        ]
        for time in times:
            (closed, now), known = as_of(test, time, down), as_of(train, time, down)[1]
            ours = [m.predict_survival_function(closed, horizon)[-len(now) :, 0] for m in models]
            alike = KaplanMeierFitter().fit(known.left, known.failed).predict(horizon)
            guesses = [*ours, peer(train, now, time, horizon), np.full(len(now), alike)]
            results.append(np.column_stack([now.left, now.failed, *guesses]))
    left, failed, *guesses = np.vstack(results).T
    return [brier_score(left, guess, horizon, failed=failed > 0) for guess in guesses]


def visit_scores(X, pairs, step):
    """Of being in the last state at the next visit, whose time is taken as given."""
    errors = []
    for train, test in folds(X):
        following = test.groupby("unit")[["time", "state"]].shift(-1).dropna()
        gaps, lasted = following.time - test.time[following.index], following.state != 4
        rows, guesses = test.index.get_indexer(following.index), []
        for law in ("nonparametric", "weibull"):
            model = SemiMarkovReliability(
                [1, 2, 3], rows="inspection", time_step=step, sojourn=law, **ROLES
            )
            survival = model.fit(train).predict_survival_function(test, gaps + step / 2)
            guesses.append(survival[rows, np.arange(len(rows))])
        rates = records.fit_continuous_chain(train, pairs)
        guesses.append(1 - records.visit_chances(test, rates)[3].to_numpy())
        later = train.groupby("unit").state.shift().notna()
        guesses.append(np.full(len(rows), (train.state[later] != 4).mean()))
        errors.append((np.array(guesses) - lasted.to_numpy()) ** 2)
    return np.hstack(errors).mean(axis=1).tolist()


def main():
    warnings.simplefilter("ignore")
    alive, grades = ["well", "ill"], [(0, 1), (1, 2), (2, 3)]
    mgus2, ebmt3, gpu = records.mgus2(FOLDER), records.ebmt3(FOLDER), records.gpu_faults(FOLDER)
    cav_pairs = [*grades, (1, 0), (2, 1), (0, 3), (1, 3)]
    facts = {"mgus2": ["age", "sex", "mspike"], "ebmt3": ["dissub", "age", "drmatch", "tcd"]}
    scores = {
        ("gpu_faults: a fault within 7 days, asked weekly", "Constant rate"): life_scores(
            gpu, "up", "down", range(7, 340, 7), 7, constant_rate
        ),
        ("mgus2: death within 5 years, asked at 5 and 10", "Cox"): life_scores(
            mgus2, alive, "dead", [60, 120], 60, cox, covariate_cols=facts["mgus2"]
        ),
        ("ebmt3: relapse or death within a year, asked at days 30 and 100", "Cox"): life_scores(
            ebmt3, alive, "dead", [30, 100], 365, cox, covariate_cols=facts["ebmt3"]
        ),
        ("psor: the worst grade at the next visit", "Markov chain"): visit_scores(
            records.psor(FOLDER), grades, 0.1
        ),
        ("cav: death before another visit", "Markov chain"): visit_scores(
            records.cav(FOLDER), cav_pairs, 0.25
        ),
    }
    print_table(
        "Held-out Brier scores; lower is better",
        ["Question", "Default", "Weibull", "Usual tool", "Its score", "One chance for all"],
        [[question, *s[:2], tool, *s[2:]] for (question, tool), s in scores.items()],
    )


if __name__ == "__main__":
    main()
