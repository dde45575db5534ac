"""Which transitions and laws a record of inspections supports."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from skrel._core.criteria import aic, bic
from skrel._core.typing import Floats, Ints
from skrel._core.warning import warn
from skrel.durations import FAMILIES, Geometric
from skrel.markov._chains.chain import share_laws
from skrel.markov._chains.graph import fewest_moves
from skrel.markov._chains.hazard_model import ratios_of
from skrel.markov._chains.hazards import HazardTable
from skrel.markov._fitting.block_fit import MIN_SUMMIT_GAIN
from skrel.markov._fitting.hazard_fit import HazardAscent
from skrel.markov._fitting.law_coordinates import LawCoordinates, PiecewiseStay, Stay
from skrel.markov._fitting.visits import VisitLikelihood, VisitRules
from skrel.markov._records.histories import Visits

#: The log-likelihood that a direct transition must add, if other states could explain its changes.
#: It is what Akaike's criterion asks of one parameter.
MIN_SHORTCUT_GAIN = 1.0
#: On a one-way scale of this many grades or more, wear is taken to pass through each grade, as is
#: usual for such scales. A skip then mostly stands in for units that wear fast.
MIN_GRADES = 4
#: The gain that overturns that, and the one that brings a warning. On psor, whose usual model has
#: no skips, they gain up to 17.
MIN_SKIP_GAIN, NOTABLE_SKIP_GAIN = 25.0, 3.0
#: A gap counts as short if this share of those that found no change is shorter.
EARLY_SHARE = 0.05
#: A transition with less chance than this was not estimated: it ran to the boundary.
LEAST_CHANCE = 1e-5
#: The pieces of hazard that "nonparametric" tries, until more no longer pay.
PIECE_COUNTS = (2, 3, 5)
#: What "auto" chooses from. The others have no smooth likelihood, or too many parameters.
CANDIDATES = ("geometric", "weibull", "negative_binomial")
#: A further start makes one law of each origin this many times slower, and the others faster.
SLOWDOWN = 4.0
#: Most such starts.
MAX_STARTS = 3


@dataclass
class InspectionSearch:
    """Climbs the likelihood of one record under several models. Covariates are standardised."""

    visits: Visits
    rules: VisitRules
    labels: Sequence[Hashable]

    def ascent(self, laws: LawCoordinates, coef: Floats | None = None) -> HazardAscent:
        starts = laws.cell_starts(self.rules.n_ages, far=False)
        if coef is None:
            coef = np.zeros((len(laws.pairs), self.visits.covariates.shape[1]))
        likelihood = VisitLikelihood(self.visits, self.rules, laws.pairs, starts)
        return HazardAscent(likelihood, starts, laws, coef)

    def fit_markov(self, pairs: Ints, *, prune: bool) -> HazardAscent:
        """Constant hazards. ``prune`` drops the transitions that the visits do not call for."""
        visits, n = self.visits, len(self.rules.timed)
        follows = visits.other_states >= 0
        seen = visits.successions(n) + 0.5
        time = np.bincount(visits.other_states[follows], visits.gaps[follows], n) + 1
        best = self.ascent(_markov(pairs, seen[tuple(pairs.T)] / time[pairs[:, 0]])).climb()
        return self._pruned(best) if prune else best

    def _pruned(self, best: HazardAscent) -> HazardAscent:
        pairs, n, labels = best.laws.pairs, len(self.labels), self.labels
        is_graded, doubtful = _is_one_way_scale(pairs, n), []
        for pair in pairs[np.argsort(best.laws.chances, kind="stable")]:
            kept = (best.laws.pairs != pair).any(axis=1)
            if not _leads_to(best.laws.pairs[kept], pair[0], pair[1], n):
                continue
            laws = _markov(best.laws.pairs[kept], _markov_rates(best.laws)[kept])
            rival = self.ascent(laws, best.coef[kept]).climb()
            gain = best.value - rival.value - best.coef.shape[1]
            is_skip = is_graded and not self.rules.timed[pair[1]]
            if gain < (MIN_SKIP_GAIN if is_skip else MIN_SHORTCUT_GAIN):
                best = rival
                doubtful += [(labels[pair[0]], labels[pair[1]])] * bool(gain > NOTABLE_SKIP_GAIN)
        if doubtful:
            kept_pairs = [(labels[i], labels[j]) for i, j in best.laws.pairs]
            warn(
                "The states form a one-way scale, so units are taken to pass through every grade. "
                f"But direct moves {doubtful} would fit better. If such moves can happen, early "
                f"failures are understated: give SemiMarkovReliability transitions="
                f"{kept_pairs + doubtful}. If not, give it transitions={kept_pairs}."
            )
        return best

    def fit_laws(self, markov: HazardAscent, families: Sequence[str], by: str) -> HazardAscent:
        """``families`` has a name for each law that ``by`` tells apart."""
        if "uniform" in families:
            raise ValueError(
                "rows='inspection' cannot fit a uniform law, whose end is never seen. Choose "
                "another family for sojourn, such as 'weibull'."
            )
        if "auto" in families:
            choices = [[name if f == "auto" else f for f in families] for name in CANDIDATES]
            fits = [self.fit_laws(markov, each, by) for each in choices]
            n = max(int((self.visits.gaps > 0).sum()), 2)
            return min(fits, key=lambda fit: bic(fit.value, fit.laws.n_parameters, n))
        if set(families) != {"nonparametric"}:
            return self._highest_summit(markov, families, by)
        # Tables that are shared by origin are a case of those by transition, and far better known.
        simplest = "origin" if by == "transition" else by
        best = markov if simplest == "origin" else self._fit_pieces(markov, by, 1)
        n_chosen = 1
        for n_pieces in PIECE_COUNTS:
            rival = self._fit_pieces(markov, simplest, n_pieces)
            if _aic(rival) >= _aic(best):
                break
            best, n_chosen = rival, n_pieces
        if by != simplest and len(markov.laws.laws) < len(markov.laws.pairs):
            best = min(best, self._fit_pieces(markov, by, n_chosen), key=_aic)
        return best

    def check_possible(self, fit: HazardAscent) -> None:
        starts = fit.laws.cell_starts(self.rules.n_ages, far=False)
        rates = np.exp(fit.laws.log_rates(starts))
        table = HazardTable(len(self.rules.timed), fit.laws.pairs, starts, rates)
        parts = self.rules.filter(
            table, self.visits, ratios_of(self.visits.covariates @ fit.coef.T)
        )
        if n := sum(np.isinf(part.logs).sum() for part in parts):
            raise ValueError(
                f"{n} changes between inspections cannot happen under the model: too few steps "
                "lie between them for the states that transitions and timed_states require. Set a "
                "shorter time_step, or add the direct transitions."
            )

    def _fit_pieces(self, markov: HazardAscent, by: str, n_pieces: int) -> HazardAscent:
        n_laws = len(share_laws(markov.laws.pairs, by)[0])
        laws = self._start(markov.laws, ["nonparametric"] * n_laws, by, n_pieces)
        return self.ascent(laws, markov.coef).climb()

    def _highest_summit(
        self, markov: HazardAscent, families: Sequence[str], by: str
    ) -> HazardAscent:
        """As with stays that are fully seen, any one law may account for the long ones."""
        laws = markov.laws
        best = self.ascent(self._start(laws, families, by, PIECE_COUNTS[0]), markov.coef).climb()
        origins = laws.pairs[:, 0]
        ranks = ((origins == origins[:, None]) & (laws.chances > laws.chances[:, None])).sum(axis=1)
        is_mixture = by in ("transition", "destination") and ranks.any()
        for rank in range(min(ranks.max() + 1, MAX_STARTS) if is_mixture else 0):
            stretch = (
                np.where(ranks == rank, SLOWDOWN, 1 / SLOWDOWN)
                ** (np.bincount(origins) > 1)[origins]
            )
            start = self._start(laws, families, by, PIECE_COUNTS[0], stretch)
            rival = self.ascent(start, markov.coef).climb()
            best = rival if rival.value > best.value + MIN_SUMMIT_GAIN else best
        return best

    def _start(
        self,
        markov: LawCoordinates,
        families: Sequence[str],
        by: str,
        n_pieces: int,
        stretch: Floats | float = 1.0,
    ) -> LawCoordinates:
        """Laws of these families that resemble the geometric ones."""
        law_of, longest = share_laws(markov.pairs, by)[1], self.visits.longest_stay()
        means = np.minimum(stretch * markov.chances / _markov_rates(markov) + 0.5, 10 * longest)
        means = np.bincount(law_of, means) / np.bincount(law_of)
        laws = [
            _law_like(name, max(mean, 1.1), longest, n_pieces)
            for name, mean in zip(families, means, strict=True)
        ]
        return replace(markov, laws=laws, law_of=law_of)


def markov_transmat(visits: Visits, labels: Sequence[Hashable]) -> tuple[Floats, float]:
    """The one-step matrix that best explains the visits, and its log-likelihood."""
    n_states = len(labels)
    pairs, transmat = (
        np.argwhere(visits.successions(n_states) * (1 - np.eye(n_states))),
        np.eye(n_states),
    )
    if not len(pairs):
        return transmat, 0.0
    search = InspectionSearch(visits, VisitRules(np.zeros(n_states, dtype=bool), False, 1), labels)
    best = search.fit_markov(pairs, prune=True)
    best.finish()
    if not best.converged:
        warn("The fit did not converge. Try a longer time_step.", ConvergenceWarning)
    origins, destinations = best.laws.pairs.T
    ending = -np.expm1(-np.bincount(origins, _markov_rates(best.laws), n_states))
    transmat -= np.diag(ending)
    transmat[origins, destinations] = ending[origins] * best.laws.chances
    return transmat, best.value


def check_explained(visits: Visits, pairs: Ints, labels: Sequence[Hashable]) -> None:
    """Raises if the transitions that the user listed leave a change between visits impossible."""
    changes = (visits.other_states >= 0) & (visits.other_states != visits.states)
    seen = np.column_stack([visits.other_states, visits.states])[changes]
    for origin, destination in np.unique(seen, axis=0):
        if not _leads_to(pairs, origin, destination, len(labels)):
            raise ValueError(
                f"A unit was seen in {labels[origin]!r} and then in {labels[destination]!r}, but "
                "transitions lists no way there. Add one, or correct the record."
            )


def seemingly_timed(visits: Visits, n_states: int) -> Ints:
    """The states that are found too soon after a visit for the next to have been scheduled.

    A change is likelier in a long gap, so scheduled visits find one less often after a short gap.
    """
    follows, found = visits.other_states >= 0, []
    before, after, gaps = visits.other_states[follows], visits.states[follows], visits.gaps[follows]
    early = np.zeros(len(gaps), dtype=bool)
    for state in np.unique(before[before == after]):
        own = before == state
        early[own] = gaps[own] < np.quantile(gaps[own & (after == state)], EARLY_SHARE)
    for state in range(n_states):
        entries = early[(after == state) & (before != state)]
        if special.bdtrc(entries.sum() - 1, len(entries), 2 * EARLY_SHARE) < 1e-3 * entries.any():
            found.append(state)
    return np.array(found, dtype=np.intp)


def _aic(fit: HazardAscent) -> float:
    return aic(fit.value, fit.laws.n_parameters)


def _is_one_way_scale(pairs: Ints, n: int) -> bool:
    """Whether the states that have transitions can be lined up so that each leads to all later."""
    leads = fewest_moves(pairs, n) > 0
    n_grades = len(np.unique(pairs))
    in_line = leads.sum() == n_grades * (n_grades - 1) // 2 and not (leads & leads.T).any()
    return bool(n_grades >= MIN_GRADES and in_line)


def _leads_to(pairs: Ints, origin: int, destination: int, n: int) -> bool:
    return bool(fewest_moves(pairs, n)[origin, destination])


def _markov(pairs: Ints, rates: Floats) -> LawCoordinates:
    law_of = share_laws(pairs, "origin")[1]
    totals = np.bincount(law_of, rates)
    laws: list[Stay] = [Geometric(-np.expm1(-total.clip(1e-11, 3))) for total in totals]
    return LawCoordinates(pairs, np.maximum(rates / totals[law_of], LEAST_CHANCE), laws, law_of)


def _markov_rates(markov: LawCoordinates) -> Floats:
    return np.exp(markov.log_rates(np.zeros(1, dtype=np.intp))[:, 0])


def _law_like(family: str, mean: float, longest: int, n_pieces: int) -> Stay:
    if family == "nonparametric":
        return PiecewiseStay.of(mean, longest, n_pieces)
    weights = Geometric(1 / mean).pmf(np.arange(1, longest + 1))
    outlasting = np.zeros(longest + 1)
    outlasting[-1] = max(1 - weights.sum(), 0)
    return FAMILIES[family].from_counts(weights, outlasting)
