"""Warnings about parts of a fitted model that the data did not determine."""

from dataclasses import replace

import numpy as np

from skrel._core.typing import Floats
from skrel._core.warning import warn
from skrel.durations import MAX_DURATION, DurationLaw, Nonparametric
from skrel.hsmm._fit.fitter import HiddenRun
from skrel.hsmm._histories import TrainingTotals
from skrel.hsmm._starts.starter import MAX_AGES
from skrel.hsmm._structure.chain import HiddenChain, merge_columns

#: A fit warns when max_duration cuts off more than this share of a state's stays.
CUT_OFF_SHARE = 0.05
#: A state that is expected to hold fewer rows than this has, to the nearest row, none.
STARVED_ROWS = 0.5
#: The probe allows stays of this many times max_duration ...
PROBE_REACH = 4
#: ... with this probability in all: well under CUT_OFF_SHARE, so that only data can pass that.
PROBE_SHARE = 0.01


def warn_of_blind_spots(run: HiddenRun, totals: TrainingTotals, limit_was_given: bool) -> None:
    chain = run.model.chain
    none_failed = chain.topology.failure is not None and not totals.n_not_alive
    if none_failed:
        warn(
            "No training unit failed, so the data say nothing about when failure comes. Do not "
            "rely on this model's remaining life until it is fitted with some failed units."
        )
    if run.history:
        _warn_of_starved_states(run, none_failed)
    if chain.max_duration >= totals.longest and not (totals.n_not_failed or totals.n_midlife):
        return  # every life was seen whole, so no stay was longer, whatever the laws' tails say
    cut_off = _cut_off_by_law(chain, limit_was_given)
    if cut_off.max() <= CUT_OFF_SHARE:
        cut_off = _cut_off_in_data(run, totals.longest)
    for state in np.flatnonzero(cut_off > CUT_OFF_SHARE)[:1]:
        warn(
            f"max_duration={chain.max_duration} cuts off about {cut_off[state]:.0%} of the stays "
            f"in state {state}, so the model takes them to be shorter than they are. Raise "
            "max_duration."
        )


def _warn_of_starved_states(run: HiddenRun, none_failed: bool) -> None:
    topology = run.model.chain.topology
    rows = run.model.working_chain().visible(run.statistics.occupancy)
    starved = merge_columns(rows, topology.emits)[topology.emits] < STARVED_ROWS
    if none_failed:
        starved[topology.failure] = False
    if states := np.flatnonzero(starved).tolist():
        which = f"State {states[0]} holds" if len(states) == 1 else f"States {states} hold"
        warn(
            f"{which} no training rows, so the readings, stays and moves that the model reports "
            "there are not estimates. Lower n_states, or try other starting values."
        )


def _cut_off_by_law(chain: HiddenChain, limit_was_given: bool) -> Floats:
    """By state, the share of the fitted law that lies beyond a limit that presses on it."""
    limit, shares = chain.max_duration, np.zeros(chain.topology.n_states)
    for state, law in enumerate(chain.sojourn):
        # A law can have a long thin tail that the limit trims without pressing on any stay.
        if law is None or law.tail(int(0.9 * limit) + 1, limit) <= 0.02:
            continue
        # A table has no mass beyond its end; stays that want more pile up in its last cell.
        if isinstance(law, Nonparametric):
            shares[state] = limit_was_given * law.pmf(limit, limit)
        else:
            shares[state] = law.tail(limit + 1)
    return shares


def _cut_off_in_data(run: HiddenRun, longest: int) -> Floats:
    """By state, the share of stays that go beyond the limit once a probe allows them to.

    A fitted law need not show the limit: EM can instead break each long stay in pieces, with a
    short visit to another state between them.
    """
    chain = run.model.chain
    limit, semi = chain.max_duration, np.flatnonzero(chain.topology.semi)
    reach = min(PROBE_REACH * limit, longest, MAX_DURATION, MAX_AGES // max(len(semi), 1))
    shares = np.zeros(chain.topology.n_states)
    if reach <= limit or not len(semi):
        return shares
    beyond = np.full(reach - limit, PROBE_SHARE / (reach - limit))
    laws: list[DurationLaw | None] = [
        pair and Nonparametric(np.append((1 - PROBE_SHARE) * np.exp(pair[0]), beyond))
        for pair in chain.log_tables()
    ]
    probe = replace(run.model, chain=replace(chain, sojourn=laws, max_duration=reach))
    stays = run.expect(probe)[1].stays[: len(semi)].sum(axis=1)
    shares[semi] = stays[:, limit:].sum(axis=1) / np.maximum(stays.sum(axis=1), 1)
    return shares
