"""The tables in which a SemiMarkovReliability answers."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import Bunch

from skrel._core.checks import interval_levels
from skrel._core.typing import Array, Floats, TableLike
from skrel._panel import as_keys, make_table
from skrel.markov._chains.chain import Chain, share_laws
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._chains.sojourn import key_label
from skrel.markov._curves.curves import CurveEstimate
from skrel.markov._fitting.block_fit import fit_block
from skrel.markov._fitting.blocks import blocks_of
from skrel.markov._records.counts import Tally


def estimate_columns(estimate: CurveEstimate, coverage: float | None) -> dict[str, Floats]:
    if coverage is None:
        return {"estimate": estimate.value}
    lower, upper = estimate.interval(interval_levels(coverage)[1])
    return {
        "estimate": estimate.value,
        "std_error": estimate.std_error,
        "lower": lower,
        "upper": upper,
    }


def by_time(estimate: CurveEstimate, times: ArrayLike, coverage: float | None) -> TableLike:
    index = times if isinstance(times, np.ndarray) and times.ndim else as_keys(times)
    return make_table({"time": index} | estimate_columns(estimate, coverage), ["time"])


def by_state(states: Array, name: str, values: Floats) -> TableLike:
    return make_table({"state": states, name: values}, ["state"])[name]


def transition_table(states: Array, chain: Chain) -> TableLike:
    columns = {
        "origin": states[chain.pairs[:, 0]],
        "destination": states[chain.pairs[:, 1]],
        "probability": chain.chances,
        "mean_stay": chain.mean_stays(),
        "sojourn": [chain.laws[law] for law in chain.law_of],
    }
    return make_table(columns, ["origin", "destination"])


def coefficient_table(
    states: Array, names: list[str], hazards: HazardModel, coverage: float
) -> TableLike:
    origin, destination = states[np.repeat(hazards.table.pairs, len(names), axis=0).T]
    coef, error = hazards.coef.ravel(), hazards.coef_errors.ravel()
    lower, upper = coef + np.outer(special.ndtri(interval_levels(coverage)), error)
    with np.errstate(over="ignore"):
        ratio = np.exp(coef)
    columns = {
        "origin": origin,
        "destination": destination,
        "covariate": names * len(hazards.coef),
        "estimate": coef,
        "std_error": error,
        "z": coef / error,
        "p_value": 2 * special.ndtr(-np.abs(coef / error)),
        "lower": lower,
        "upper": upper,
        "hazard_ratio": ratio,
    }
    return make_table(columns, ["origin", "destination", "covariate"])


def counting_tables(states: Array, tally: Tally, *, with_stays: bool) -> Bunch:
    def table(index: dict, columns: dict) -> TableLike:
        return make_table(index | columns, list(index)).astype(np.int64)

    totals = np.zeros((len(states), len(states)))
    totals[tuple(tally.pairs.T)] = tally.moves.sum(axis=1)
    transitions = table({"origin": states}, dict(enumerate(totals.T)))
    transitions = transitions.set_axis(states.tolist(), axis=1).rename_axis(columns="destination")
    ended, censored = tally.lasts.sum(axis=2).T
    counts = {"steps": tally.steps, "started": tally.firsts, "moved": totals.sum(axis=1)}
    counts |= {"ended": ended, "censored": censored}
    tables = Bunch(states=table({"state": states}, counts), transitions=transitions)
    if with_stays:
        (pair, length), (state, last) = tally.moves.nonzero(), tally.lasts.sum(axis=1).nonzero()
        origin, destination = states[tally.pairs[pair].T]
        moves = {"origin": origin, "destination": destination, "duration": length + 1}
        lasts = dict(zip(("ended", "censored"), tally.lasts[state, :, last].T, strict=True))
        tables.moves = table(moves, {"count": tally.moves[pair, length]})
        tables.lasts = table({"state": states[state], "duration": last + 1}, lasts)
    return tables


def empirical_laws(labels: list[Hashable], tally: Tally, by: str) -> dict[Hashable, Floats]:
    keys, law_of = share_laws(tally.pairs, by)
    tables = {}
    for block in blocks_of(tally, law_of, by):
        laws = fit_block(block, ["nonparametric"] * len(block.laws), 0.0).laws
        for key, law in zip(keys[block.laws], laws, strict=True):
            tables[key_label(key, labels)] = law.params["pmf"]
    return tables
