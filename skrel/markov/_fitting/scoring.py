"""Each row's share of the log-likelihood of a semi-Markov model."""

import numpy as np

from skrel._core.typing import Floats
from skrel.markov._chains.chain import Chain, log_of
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._fitting.spells import SpellLikelihood
from skrel.markov._fitting.visits import VisitRules
from skrel.markov._records.counts import roles_of
from skrel.markov._records.histories import StateSpells, Visits
from skrel.markov._records.rows import NEW_UNIT, StateRows

#: The least log chance that a fitted model gives to a start, an episode or a visit when it scores.
LOG_SCORE_FLOOR = np.log(1e-10)


def score_episodes(
    rows: StateRows,
    censoring: tuple[bool, bool | str],
    chain: Chain,
    hazards: HazardModel | None,
    floor: float,
) -> Floats:
    """An episode's term is split evenly over its rows."""
    episodes = rows.episodes()
    roles = roles_of(episodes, *censoring)
    if hazards is None:
        stays = chain.log_stays(episodes, roles)
    else:
        spells, table = StateSpells.of(rows, episodes, roles), hazards.table
        spells.covariates -= hazards.centre
        terms = SpellLikelihood(spells, table.pairs, table.starts).terms(table.rates, hazards.coef)
        stays = np.bincount(spells.episodes, terms, len(roles)).astype(np.float64)
    starts = np.where(episodes.opens == NEW_UNIT, log_of(chain.start)[episodes.states], 0.0)
    total = np.maximum(starts, floor) + np.maximum(stays, floor)
    return (total / np.bincount(episodes.of_row))[episodes.of_row]


def score_visits(
    rows: StateRows, rules: VisitRules, chain: Chain, hazards: HazardModel, floor: float
) -> Floats:
    parts = rules.filter(hazards.table, Visits.of(rows), hazards.ratios(rows.covariates))
    logs = np.concatenate([part.logs for part in parts])
    return np.maximum(
        np.where(rows.opens == NEW_UNIT, log_of(chain.start)[rows.codes], logs), floor
    )
