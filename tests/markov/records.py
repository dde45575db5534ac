"""Public multi-state data, as the records that the estimators read."""

import numpy as np
import pandas as pd
from scipy import optimize

ROLES = {"unit_col": "unit", "time_col": "time", "state_col": "state"}


def illness_and_death(patients, ill_at, fell_ill, last_seen, died):
    """A log of changes. Falling ill and dying at one time stay as two tied rows."""
    last = np.select([died == 1, fell_ill == 1], ["dead", "ill"], "well")
    parts = [
        patients.assign(time=0, state="well"),
        patients.assign(time=ill_at, state="ill")[fell_ill == 1],
        patients.assign(time=last_seen, state=last),
    ]
    return pd.concat(parts).rename_axis("unit").reset_index()


def mgus2(folder):
    """Months. Ill is a plasma cell malignancy."""
    raw = pd.read_csv(folder / "mgus2.csv", index_col="id").dropna(subset="mspike")
    facts = raw[["age", "sex", "mspike"]]
    return illness_and_death(facts, raw.ptime, raw.pstat, raw.futime, raw.death)


def ebmt3(folder):
    """Days. The middle state is the recovery of platelets, and the last is relapse or death."""
    raw = pd.read_csv(folder / "ebmt3.csv", index_col="id")
    facts = raw[["dissub", "age", "drmatch", "tcd"]]
    return illness_and_death(facts, raw.prtime, raw.prstat, raw.rfstime, raw.rfsstat)


def asthma(folder):
    """Days in three levels of control."""
    raw = pd.read_csv(folder / "asthma.csv").rename(columns={"id": "unit"})
    days = (raw.groupby("unit").time.cumsum() * 365.25).round()
    firsts = raw.drop_duplicates("unit").assign(time=0, state=lambda X: X["state.h"])
    later = raw.assign(time=days, state=raw["state.j"].astype(int))
    return pd.concat([firsts, later], ignore_index=True)[["unit", "time", "state"]]


def gpu_faults(folder, n_servers=400):
    """Days. Every server starts up and is watched to the end, also those without a fault."""
    raw = pd.read_csv(folder / "gpu_faults.csv")
    unit = pd.factorize(raw.node_id)[0]
    open_faults = (2 * (raw.event_type == "fault_start") - 1).groupby(unit).cumsum()
    state = np.where(open_faults > 0, "down", "up")
    changes = pd.DataFrame({"unit": unit, "time": raw.event_time, "state": state})
    log = pd.concat([pd.DataFrame({"unit": range(n_servers), "time": 0.0, "state": "up"}), changes])
    ends = log.groupby("unit").tail(1).assign(time=raw.event_time.max())
    return pd.concat([log, ends], ignore_index=True)


def cav(folder):
    """Years. Visits find one of three grades of disease; state 4 is death, at its own date."""
    raw = pd.read_csv(folder / "cav.csv").rename(columns={"PTNUM": "unit", "years": "time"})
    return raw[["unit", "time", "state", "dage"]]


def psor(folder):
    """Visits that find one of four grades of joint damage."""
    raw = pd.read_csv(folder / "psor.csv").rename(columns={"ptnum": "unit", "months": "time"})
    return raw[["unit", "time", "state", "hieffusn"]]


def visit_chances(X, rates, timed=None):
    """For each visit but a unit's first, the chance of each state in a continuous-time chain."""
    before = X.groupby("unit")[["time", "state"]].shift().dropna()
    values, vectors = np.linalg.eig(rates)
    decay = np.exp(np.outer(X.time[before.index] - before.time, values))
    chances = ((vectors[before.state.astype(int) - 1] * decay) @ np.linalg.inv(vectors)).real
    if timed is not None:
        chances[:, timed] = chances @ rates[:, timed]
    return pd.DataFrame(chances, before.index)


def fit_continuous_chain(X, pairs, timed=None):
    """The rate matrix of the states 1 to 4, by maximum likelihood, as R's msm defines it."""

    def matrix(log_rates):
        rates = np.zeros((4, 4))
        rates[tuple(np.transpose(pairs))] = np.exp(log_rates)
        return rates - np.diag(rates.sum(axis=1))

    def loss(log_rates):
        chances = visit_chances(X, matrix(log_rates), timed)
        seen = chances.to_numpy()[np.arange(len(chances)), X.state[chances.index] - 1]
        return -np.log(seen.clip(1e-300)).mean()

    start = np.linspace(-2.5, -1.5, len(pairs))
    return matrix(optimize.minimize(loss, start, method="L-BFGS-B", tol=1e-9).x)
