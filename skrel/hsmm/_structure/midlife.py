"""Histories that begin in mid-life, at an unknown state and age.

Seen at a random moment, a stay has w steps left with probability D(w) / mean. So each
semi-Markov state gets a twin with that law, which only such units start in, and the recursions
run unchanged on the longer chain.
"""

from dataclasses import replace

import numpy as np

from skrel._core.typing import Floats
from skrel.durations import DurationLaw, Nonparametric
from skrel.hsmm._structure.chain import HiddenChain, normalize

#: A fitted mid-life start keeps at least this share of each state's first probability.
START_FLOOR = 0.1
#: The truncated stays that stand in for length bias slow EM down, so a law gets several steps.
INNER_STEPS = 5


def occupancy(chain: HiddenChain) -> Floats:
    """The share of its working life, or of the long run, that a unit spends in each state."""
    working = chain.topology.working
    # The discount makes visits finite in a chain that never fails, without changing their ratios.
    moves = (1 - 1e-10) * chain.transmat[np.ix_(working, working)]
    visits = np.zeros(chain.topology.n_states)
    visits[working] = np.linalg.solve(np.eye(len(working)) - moves.T, chain.startprob[working])
    steps = np.where(chain.topology.semi, chain.stay_moments()[0], 1)
    evenly = normalize(np.isin(np.arange(len(visits)), working) * 1.0)
    return normalize(np.maximum(visits, 0) * steps, evenly)


def with_entry_states(chain: HiddenChain) -> HiddenChain:
    topology, n = chain.topology, chain.topology.n_states
    semi = np.flatnonzero(topology.semi)
    origin = np.append(np.arange(n), semi)
    columns = ((0, 0), (0, len(semi)))
    entering = occupancy(chain) if chain.midlife_startprob is None else chain.midlife_startprob
    left = [Nonparametric(normalize(np.exp(pair[1]))) for pair in chain.log_tables() if pair]
    return HiddenChain(
        np.append(chain.startprob, np.zeros(len(semi))),
        np.pad(chain.transmat[origin], columns),
        [*chain.sojourn, *left],
        chain.max_duration,
        replace(
            topology,
            starts=np.append(topology.starts, np.zeros(len(semi), dtype=bool)),
            moves=np.pad(topology.moves[origin], columns),
            semi=topology.semi[origin],
            emits=topology.emits[origin],
        ),
        np.append(np.where(topology.semi, 0, entering), entering[semi]),
        origin,
    )


def fit_law(law: DurationLaw, stays: Floats, first_stays: Floats) -> DurationLaw:
    """EM steps for a law, from (completed, censored) counts of stays and of mid-life first stays.

    Picture first stays as beginning at any of the last M steps, and as seen only if they lasted
    until now. Their true lengths, and the stays that went unseen, are then the missing data.
    """
    limit = stays.shape[1]
    if first_stays.sum() < 1e-12:
        return law.fit(*stays, max_duration=limit)
    lengths = np.arange(1, limit + 1)
    for _ in range(INNER_STEPS):
        pmf, tail = np.exp(law.log_tables(limit))
        beyond = np.cumsum(tail[::-1])[::-1]
        unfinished = np.divide(first_stays[1], beyond, out=np.zeros(limit), where=beyond > 1e-250)
        unseen = first_stays.sum() * (limit - lengths) / beyond[0]
        completed = stays[0] + pmf * (np.cumsum(np.cumsum(unfinished)) + unseen)
        law = law.fit(completed, stays[1] + first_stays[0], max_duration=limit)
    return law


def fit_start(counts: Floats, floor: Floats) -> Floats:
    """The likeliest probabilities that keep to a floor, so that no state is ruled out."""
    held = np.zeros(len(counts), dtype=bool)
    while True:
        shares = normalize(np.where(held, 0, counts)) * (1 - floor[held].sum())
        below = ~held & (shares < floor)
        if not below.any():
            return np.where(held, floor, shares)
        held |= below
