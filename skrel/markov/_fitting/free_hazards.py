"""Covariates on a free baseline: Cox's model for each transition, by its likelihood on a grid.

Each duration at which a transition was seen has a rate of its own. Those of different durations
meet only through the coefficients, so a Newton step costs no more than a gradient per covariate.
"""

import numpy as np

from skrel._core.newton import backtrack
from skrel._core.typing import Floats, Ints
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._chains.hazards import CERTAIN_RATE, LOG_LEAST_RATE, HazardTable
from skrel.markov._fitting.block_fit import MAX_NEWTON_STEPS, covariance_root
from skrel.markov._fitting.hazard_fit import RIDGE, HazardFit
from skrel.markov._fitting.spells import OriginSpells, SpellLikelihood, log_share_slopes
from skrel.markov._records.counts import check_table_size
from skrel.markov._records.histories import StateSpells

#: The gain in log-likelihood that a last Newton step may promise.
TOLERANCE = 1e-8
#: The most that one step moves a log rate or a standardised coefficient.
LONGEST_STEP = 3.0


def fit_free_hazards(spells: StateSpells, n_states: int, pairs: Ints) -> HazardFit:
    """The covariates of ``spells`` must be standardised."""
    oldest = np.zeros(n_states, dtype=np.intp)
    np.maximum.at(oldest, spells.states, spells.lasted)
    ends = np.append(spells.lasted[spells.other_states >= 0], oldest[pairs[:, 0]])
    starts = np.unique(np.concatenate([[0], ends, ends + 1]))
    n_covariates, shape = spells.covariates.shape[1], (len(pairs), len(starts))
    size = len(pairs) * n_covariates
    check_table_size(size * len(pairs), len(starts), "covariate_cols", "Use a longer time_step.")
    rates, events, coef = np.zeros(shape), np.zeros(shape), np.zeros((len(pairs), n_covariates))
    rate_slopes, coef_slopes = np.zeros((size, *shape), np.float32), np.zeros((size, *coef.shape))
    converged = True
    for state in np.unique(pairs[:, 0]):
        origin = OriginSpells(spells, state, pairs, starts)
        own, last = origin.pairs, int(np.searchsorted(starts, oldest[state]))
        ascent = _OriginAscent(origin, last)
        converged &= ascent.climb()
        log_rates, coef[own] = ascent.split(ascent.point)
        rates[own], events[own] = np.exp(log_rates), ascent.events
        if not ascent.events[:, last].any():
            rates[own, last] = CERTAIN_RATE * _shares_so_far(rates[own])
        rates[own, last:] = rates[own, last, None]
        errors = own[0] * n_covariates + np.arange(ascent.root.shape[1])[:, None]
        rate_slopes[errors, own] = -(ascent.rates_by_coef @ ascent.root).T
        coef_slopes[errors, own] = ascent.root.T.reshape(len(errors), *coef[own].shape)
    table = HazardTable(n_states, pairs, starts, rates)
    model = HazardModel(table, np.zeros(n_covariates), coef, rate_slopes, coef_slopes, events)
    value = SpellLikelihood(spells, pairs, starts).terms(rates, coef).sum()
    return HazardFit(model, float(value), converged)


def _shares_so_far(rates: Floats) -> Floats:
    """Where the stays that outlast every move are taken to lead: as the others did."""
    total = rates.sum(axis=0)
    masses = (rates / total) @ (np.exp(total - total.cumsum()) * -np.expm1(-total))
    return masses / masses.sum()


class _OriginAscent:
    """Newton's method for one origin, on its log rates followed by its coefficients."""

    def __init__(self, origin: OriginSpells, last: int) -> None:
        self._origin, self.events = origin, origin.at_ends(1.0 * origin.causes)
        ended = self.events.sum(axis=0)
        going_on = origin.exposure(np.ones((len(origin.rows), 1)))[0]
        total = np.log1p(ended / np.maximum(going_on, 1))
        total[last] = CERTAIN_RATE  # no stay was seen to outlast it
        rates = np.maximum(total * self.events / np.maximum(ended, 1), np.exp(LOG_LEAST_RATE))
        coef = np.zeros(len(rates) * origin.covariates.shape[1])
        self.point = np.append(np.log(rates), coef)

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        log_rates, coef = np.split(point, [self.events.size])
        return log_rates.reshape(self.events.shape), coef.reshape(len(self.events), -1)

    def climb(self) -> bool:
        value = self._objective(self.point)
        for _ in range(MAX_NEWTON_STEPS):
            step, promised = self._newton_step()
            if promised < TOLERANCE:
                return True
            step *= min(1, LONGEST_STEP / np.abs(step).max())
            moved, value = backtrack(self._objective, self.point, value, step)
            if moved is self.point:
                return promised < TOLERANCE * abs(value)
            self.point = moved
        return False

    def _objective(self, point: Floats) -> float:
        log_rates, coef = self.split(point)
        return float(
            self._origin.terms(np.exp(log_rates), coef).sum() - RIDGE * (coef**2).sum() / 2
        )

    def _newton_step(self) -> tuple[Floats, float]:
        """Also sets the root of the coefficients' covariance, and how the rates follow them."""
        log_rates, coef = self.split(self.point)
        by_rate, by_coef = self._origin.gradient(np.exp(log_rates), coef)
        by_rate, by_coef = (by_rate * (self.events > 0)).T, (by_coef - RIDGE * coef).ravel()
        of_rates, mixed, of_coef = self._information(np.exp(log_rates), coef)
        solved = np.linalg.solve(of_rates, np.dstack([by_rate, mixed]))
        alone, self.rates_by_coef = solved[..., 0], solved[..., 1:]
        self.root = covariance_root(
            np.tensordot(mixed, self.rates_by_coef, ((0, 1), (0, 1))) - of_coef
        )
        coef_step = self.root @ (self.root.T @ (by_coef - np.tensordot(alone, mixed, 2)))
        rate_step = alone - self.rates_by_coef @ coef_step
        promised = (np.vdot(rate_step, by_rate) + coef_step @ by_coef) / 2
        return np.append(rate_step.T, coef_step), float(promised)

    def _information(self, rates: Floats, coef: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the rates of each cell, between those and the coefficients, and of the latter."""
        origin, (n, n_cells), width = self._origin, rates.shape, coef.shape[1]
        ratios, x = origin.ratios(coef), origin.covariates
        ending, x_ended = origin.end_rates(rates, ratios), x[origin.ended]
        first, second = log_share_slopes(ending.sum(axis=1))
        shares, summed = ending / ending.sum(axis=1, keepdims=True), origin.summed_rates(rates)
        of_rates, mixed = np.zeros((n_cells, n, n)), np.zeros((n_cells, n, n, width))
        of_coef = np.zeros((n, width, n, width))
        for j, k in np.ndindex(n, n):
            bend = shares[:, j] * ((first - second) * shares[:, k] - first * (j == k))
            sums = origin.at_ends(np.column_stack([bend, bend[:, None] * x_ended]))
            of_coef[j, :, k] = (x_ended.T * bend) @ x_ended
            if j == k:
                sums += rates[j] * origin.exposure(ratios[:, [j]] * np.insert(x, 0, 1, axis=1))
                of_coef[j, :, j] += (x.T * (ratios[:, j] * summed[:, j])) @ x + RIDGE * np.eye(
                    width
                )
            of_rates[:, j, k], mixed[:, j, k] = sums[0], sums[1:].T
        # The floor holds still the rates without events, and the sum of those that are certain.
        return (
            of_rates + 1e-9 * np.eye(n),
            mixed.reshape(n_cells, n, -1),
            of_coef.reshape(n * width, -1),
        )
