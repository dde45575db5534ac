"""Who is at risk in each period, as indices into the rows of a panel."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from skrel._core.typing import Array, Bools, Floats, Ints
from skrel.hazard._kernels import at_risk


@dataclass
class PeriodTotals:
    """Sums over each period's entries. Those of different units add."""

    n_entries: Ints
    #: Unweighted, with a partly watched entry as its share.
    n_at_risk: Floats
    n_events: Ints
    weight: Floats
    event_weight: Floats
    #: Weighted time at risk for the exponential link, and else the same as ``weight``.
    exposure: Floats
    n_lost_events: int

    def __add__(self, other: "PeriodTotals") -> "PeriodTotals":
        return PeriodTotals(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    @property
    def crude_hazards(self) -> Floats:
        """Events over time at risk in each period, with events taken to fall in its middle."""
        time_at_risk = self.weight - self.event_weight / 2
        return self.event_weight / np.where(time_at_risk > 0, time_at_risk, 1)


@dataclass
class RiskSets:
    """An entry is one row at risk in one period. Period t has offsets[t] to offsets[t + 1]."""

    offsets: Ints
    #: Sorted rows of the panel, or rows of the packed features, as C ints.
    rows: Array
    events: Bools
    #: The caller's weights times ``shares``.
    weights: Floats | None = None
    #: Time at risk, for the exponential link.
    exposure: Floats | None = None
    #: How much of a whole period's survivor each entry counts as; None if all are whole.
    shares: Floats | None = None
    #: Events within these periods that no entry shows.
    n_lost_events: int = 0

    @property
    def n_periods(self) -> int:
        return len(self.offsets) - 1

    @property
    def periods(self) -> Ints:
        """The period of each entry, from 0."""
        return np.repeat(np.arange(self.n_periods), np.diff(self.offsets))

    def totals(self) -> PeriodTotals:
        sizes, failed = np.diff(self.offsets), np.flatnonzero(self.events)
        event_periods = self._periods_of(failed)

        def by_period(values: Floats | None) -> Floats:
            sums = sizes.astype(np.float64)
            if values is not None:
                sums[sizes > 0] = np.add.reduceat(values, self.offsets[:-1][sizes > 0])
            return sums

        weights, exposure = self.weights, self.exposure
        if exposure is not None and weights is not None:
            exposure = exposure * weights
        event_weights = np.ones(len(failed)) if weights is None else weights[failed]
        return PeriodTotals(
            n_entries=sizes,
            n_at_risk=by_period(self.shares),
            n_events=np.bincount(event_periods, minlength=self.n_periods),
            weight=by_period(weights),
            event_weight=np.bincount(event_periods, event_weights, self.n_periods).astype(float),
            exposure=by_period(weights if exposure is None else exposure),
            n_lost_events=self.n_lost_events,
        )

    def weighted(self, row_weights: Floats | None) -> "RiskSets":
        """With each row's weight multiplied, and without the entries of weight 0."""
        if row_weights is None:
            return self
        weights = row_weights[self.rows] * (1.0 if self.weights is None else self.weights)
        risk = replace(self, weights=weights)
        return risk if weights.all() else risk._keep(np.flatnonzero(weights))

    def unbiased(self, totals: PeriodTotals | None = None) -> "RiskSets":
        """With shares of time turned into the weights that leave the fit without bias.

        A unit that is watched for a share c of a period, under a hazard h, fails in it with odds
        exp(h c) - 1. A failure counts in full, so the expected score is 0 if a survivor counts as
        (exp(h c) - 1) / (exp(h) - 1), which is c for a small h. The period's crude hazard, from
        ``totals`` if these are not all the units, stands in for h.
        """
        if self.shares is None or self.weights is None:
            return self
        partial = np.flatnonzero(self.shares < 1)
        hazards = (totals or self.totals()).crude_hazards[self._periods_of(partial)]
        factors = exprel(hazards * self.shares[partial]) / exprel(hazards)
        shares, weights = self.shares.copy(), self.weights.copy()
        shares[partial] *= factors
        weights[partial] *= factors
        return replace(self, shares=shares, weights=weights)

    def rounded(self) -> "RiskSets":
        """Without weights: of a period's partial entries, as many stay as their shares add up to.

        One stays whenever the running sum of the shares passes a half, so each has its share as
        its chance, and no random number is needed.
        """
        if self.shares is None:
            return self
        partial = np.flatnonzero(self.shares < 1)
        periods, shares = self._periods_of(partial), self.shares[partial]
        running = np.cumsum(shares)
        running -= (running - shares)[np.searchsorted(periods, periods)]
        kept = np.ones(len(self.rows), dtype=bool)
        kept[partial] = np.floor(running + 0.5) > np.floor(running - shares + 0.5)
        return replace(self, weights=None, shares=None)._keep(np.flatnonzero(kept))

    def sorted_by(self, *keys: Array) -> "RiskSets":
        """With each period's entries in the order of these keys, the last one leading."""
        return self._take(np.lexsort((*keys, self.periods)))

    def shuffled(self, rng: np.random.Generator) -> "RiskSets":
        order = np.arange(len(self.rows))
        for first, stop in zip(self.offsets[:-1], self.offsets[1:], strict=True):
            rng.shuffle(order[first:stop])
        return self._take(order)

    def packed(self, features: Floats) -> tuple[Floats, "RiskSets"]:
        """The rows that are ever at risk, once each, laid out in the order that passes read."""
        used, places = at_risk.renumber(self.rows, len(features))
        return features.take(used, axis=0), replace(self, rows=places, shares=None)

    def in_table_order(self, table_rows: Ints) -> Ints:
        """The entries by the caller's row, which ``table_rows`` gives, and then by period."""
        return np.argsort(table_rows[self.rows], kind="stable")

    def row_totals(self, n_rows: int) -> Floats:
        """Each row's weight, summed over the periods."""
        return np.bincount(self.rows, self.weights, n_rows).astype(np.float64, copy=False)

    def pooled(self) -> "RiskSets":
        """One period, with an entry per row and outcome: all that fixed coefficients need."""
        keys = 2 * self.rows.astype(np.intp) + self.events
        weights = np.bincount(keys, self.weights)
        kept = np.flatnonzero(weights)
        exposure = self.exposure
        if exposure is not None:
            exposure = exposure if self.weights is None else exposure * self.weights
            exposure = np.bincount(keys, exposure)[kept] / weights[kept]
        rows, offsets = (kept // 2).astype(np.intc), np.array([0, len(kept)])
        return RiskSets(offsets, rows, kept % 2 == 1, weights[kept].astype(np.float64), exposure)

    def _periods_of(self, entries: Ints) -> Ints:
        return np.searchsorted(self.offsets, entries, side="right") - 1

    def _keep(self, entries: Ints) -> "RiskSets":
        return replace(self._take(entries), offsets=np.searchsorted(entries, self.offsets))

    def _take(self, entries: Ints) -> "RiskSets":
        parts = {
            name: vars(self)[name] for name in ("rows", "events", "weights", "exposure", "shares")
        }
        return replace(self, **{k: v[entries] for k, v in parts.items() if v is not None})
