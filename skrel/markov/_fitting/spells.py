"""The likelihood of fully seen stays whose hazards are scaled by covariates."""

import numpy as np

from skrel._core.typing import Floats, Ints
from skrel.markov._chains.hazard_model import ratios_of
from skrel.markov._records.histories import NO_STATE, UNSEEN_STATE, StateSpells


def log_share_slopes(total: Floats) -> tuple[Floats, Floats]:
    """For g = log((1 - exp(-total)) / total): its first two derivatives by log(total)."""
    ending = -np.expm1(-total)
    odds = total * np.exp(-total) / ending
    return odds - 1, odds * (1 - total / ending)


class OriginSpells:
    """The spells in one state. Methods take the rates and coefficients of its transitions."""

    def __init__(self, spells: StateSpells, state: int, pairs: Ints, starts: Ints) -> None:
        self.pairs = np.flatnonzero(pairs[:, 0] == state)
        self.rows = np.flatnonzero(spells.states == state)
        self.covariates, self._widths = spells.covariates[self.rows], np.diff(starts)
        #: For the start and the end of each spell: its cell, and the steps into that.
        self._places = []
        for lasted in (spells.lasted_before[self.rows], spells.lasted[self.rows]):
            cells = np.searchsorted(starts, lasted, side="right") - 1
            self._places.append((cells, lasted - starts[cells]))
        following = spells.other_states[self.rows]
        self.ended = np.flatnonzero(following != NO_STATE)
        self.end_cells, following = self._places[1][0][self.ended], following[self.ended, None]
        #: The transitions by which each ended spell may have left.
        self.causes = (following == pairs[self.pairs, 1]) | (following == UNSEEN_STATE)

    def ratios(self, coef: Floats) -> Floats:
        return ratios_of(self.covariates @ coef.T)

    def summed_rates(self, rates: Floats) -> Floats:
        """Over the steps that each spell outlasted, by spell and transition."""
        before = np.pad(np.cumsum(rates[:, :-1] * self._widths, axis=1), ((0, 0), (1, 0)))
        start, end = (
            before.T[cells] + rates.T[cells] * into[:, None] for cells, into in self._places
        )
        return end - start

    def exposure(self, weights: Floats) -> Floats:
        """The weighted steps outlasted in each cell, for each column of weights by spell."""
        n = len(self._widths) + 1
        exposure = np.zeros((weights.shape[1], n))
        for sign, (cells, into) in zip((-1, 1), self._places, strict=True):
            for row, column in zip(exposure, weights.T, strict=True):
                row[:-1] += (
                    sign * self._widths * np.bincount(cells, column, n)[:0:-1].cumsum()[::-1]
                )
                row += sign * np.bincount(cells, column * into, n)
        return exposure

    def at_ends(self, by_ended_spell: Floats) -> Floats:
        """Each column summed by the cell in which the spell ended."""
        n = len(self._widths) + 1
        sums = [np.bincount(self.end_cells, column, n) for column in by_ended_spell.T]
        return np.reshape(sums, (-1, n))

    def end_rates(self, rates: Floats, ratios: Floats) -> Floats:
        return rates.T[self.end_cells] * ratios[self.ended]

    def terms(self, rates: Floats, coef: Floats) -> Floats:
        """The log-likelihood of each spell."""
        ratios = self.ratios(coef)
        terms = -(ratios * self.summed_rates(rates)).sum(axis=1)
        ending = self.end_rates(rates, ratios)
        total = ending.sum(axis=1)
        with np.errstate(divide="ignore"):
            terms[self.ended] += np.log(
                (ending * self.causes).sum(axis=1) / total * -np.expm1(-total)
            )
        return terms

    def gradient(self, rates: Floats, coef: Floats) -> tuple[Floats, Floats]:
        """By the log rates, and by the coefficients."""
        ratios = self.ratios(coef)
        ending = self.end_rates(rates, ratios)
        total, possible = ending.sum(axis=1, keepdims=True), ending * self.causes
        at_end = possible / possible.sum(axis=1, keepdims=True)
        at_end += log_share_slopes(total)[0] * ending / total
        by_spell = -ratios * self.summed_rates(rates)
        by_spell[self.ended] += at_end
        return self.at_ends(at_end) - rates * self.exposure(ratios), by_spell.T @ self.covariates


class SpellLikelihood:
    def __init__(self, spells: StateSpells, pairs: Ints, starts: Ints) -> None:
        self._spells = spells
        self._origins = [OriginSpells(spells, i, pairs, starts) for i in np.unique(pairs[:, 0])]

    def terms(self, rates: Floats, coef: Floats) -> Floats:
        """By spell. A state without transitions cannot be left."""
        terms = np.where(self._spells.other_states >= 0, -np.inf, 0.0)
        for origin in self._origins:
            terms[origin.rows] = origin.terms(rates[origin.pairs], coef[origin.pairs])
        return terms

    def __call__(self, rates: Floats, coef: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, and its gradient by the log rates and by the coefficients."""
        by_rate, by_coef = np.zeros(rates.shape), np.zeros(coef.shape)
        for origin in self._origins:
            own = origin.pairs
            by_rate[own], by_coef[own] = origin.gradient(rates[own], coef[own])
        return float(self.terms(rates, coef).sum()), by_rate, by_coef
