"""Every public method answers, without NaN, on fits that end at the edge of their parameters."""

import numpy as np
import pandas as pd
import pytest

from skrel import FleetMonitor, SemiMarkovReliability
from tests.markov.models import IDS

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
PATHS = {
    "clockwork": ["aabbccaabbccaabb"] * 3,
    "stays of one step": ["abcabcabcabc", "bcabcab"],
    "one failure": ["aaaabbbccc", "aaaaaaaaaa", "aaaaaaaaaa"],
    "may never fail": ["aaacccc", "aabbbbb", "aaaaabb"],
    "no change": ["aaaaa", "ccccc", "bbb"],
}
KINDS = {
    "covariates": {"covariate_cols": "load"},
    "covariates on a shared table": {"covariate_cols": "load", "sojourn_by": "none"},
    "covariates on Weibull stays": {"covariate_cols": "load", "sojourn": "weibull"},
    "inspections": {"rows": "inspection"},
    "inspections of Poisson stays": {
        "rows": "inspection",
        "sojourn": "poisson",
        "sojourn_by": "origin",
    },
    "inspections in mid-stay": {
        "rows": "inspection",
        "censored_start": True,
        "covariate_cols": "load",
    },
}
OF_TIMES = """reliability availability unavailability failure_rate kernel kernel_variance
    transition_function transition_variance renewal_matrix sojourn_pmf sojourn_cdf
    sojourn_survival"""
OF_ROWS = "predict predict_rul predict_interval next_state_proba score score_samples aic bic"
OF_NOTHING = "mttf mean_sojourn aic bic"
#: These need a state that can be reached, or one place to end up, and otherwise say so.
OF_THE_GRAPH = "mttr failure_entry mean_recurrence stationary_distribution limit_distribution"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("paths", PATHS)
def test_every_method_answers(paths, kind):
    rows = [(i, t, s, i % 2) for i, path in enumerate(PATHS[paths]) for t, s in enumerate(path)]
    X = pd.DataFrame(rows, columns=["unit", "time", "state", "load"])
    X = X[X.time % 2 == 0] if "rows" in KINDS[kind] else X
    model = SemiMarkovReliability(["a", "b"], states=list("abc"), **KINDS[kind], **IDS).fit(X)
    results = {name: getattr(model, name)([0, 1, 30]) for name in OF_TIMES.split()}
    results |= {name: getattr(model, name)(X) for name in OF_ROWS.split()}
    results |= {f"{name}()": getattr(model, name)() for name in OF_NOTHING.split()}
    for name in OF_THE_GRAPH.split() * (paths not in ("may never fail", "no change")):
        results[name] = getattr(model, name)()
    results |= {
        "maintainability": model.maintainability([0, 5], state="c"),
        "survival": model.predict_survival_function(X, [0, 7]),
        "draws": [*model.__skrel_survival_draws__(X, [3], 2, np.random.default_rng(0))],
        "stream": FleetMonitor(model).update(X),
        "summary": model.summary().select_dtypes("number"),
        "counts": model.counting_tables().transitions,
        "sample": model.score(model.sample(2, 9, random_state=0)),
    }
    assert not [name for name, result in results.items() if np.isnan(np.array(result, float)).any()]
