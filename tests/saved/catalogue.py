"""Small fitted models of every kind. `python -m tests.saved.catalogue` saves those that the
present format has no fixture of; existing fixtures are never rewritten."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from skrel import ReadingWarning
from skrel._core.persistence import FORMAT_VERSION
from skrel._core.warning import silenced
from tests.saved.models import hazard, hsmm, maintenance, markov, ngss, panel, rul

CATALOGUE = {
    name: make
    for module in (hazard, hsmm, maintenance, markov, ngss, panel, rul)
    for name, make in module.CATALOGUE.items()
}


def build(name):
    """The model, and the calls to put to it, with the table in plain Python values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these fits are tiny on purpose
        model, X, methods = CATALOGUE[name]()
    dates = X.select_dtypes("datetimetz").columns.tolist()
    return model, (X.astype(dict.fromkeys(dates, str)).to_dict("list"), dates, methods)


def answers(model, calls):
    columns, dates, methods = calls
    X = pd.DataFrame(columns)
    for name in dates:
        X[name] = pd.to_datetime(X[name], utc=True).dt.tz_convert("Europe/Rome")
    with silenced(ReadingWarning):
        results = [getattr(model, method)(X) for method in methods]
    return [
        np.asarray(r.select_dtypes("number") if isinstance(r, pd.DataFrame) else r, dtype=float)
        for r in results
    ]


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name in CATALOGUE:
        if not (path := folder / f"{name}.pkl.gz").exists():
            model, calls = build(name)
            expected = answers(pickle.loads(pickle.dumps(model)), calls)
            # Under protocol 5, NumPy writes some arrays in a way that 2.0 cannot read.
            path.write_bytes(gzip.compress(pickle.dumps((model, calls, expected), 4), mtime=0))
