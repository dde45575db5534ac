"""The fit of a SemiMarkovReliability, from its parameters and the evidence of a record."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skrel._core.checks import check_option
from skrel._core.typing import Floats, Ints
from skrel._core.warning import warn
from skrel._panel import as_keys
from skrel.durations import Nonparametric, Poisson, Uniform, calculus
from skrel.markov._chains.chain import MASS, SOJOURN_BY, TAIL, Chain, log_of, share_laws
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._chains.sojourn import families_of, key_label
from skrel.markov._common import Evidence
from skrel.markov._curves.variance import SamplingError
from skrel.markov._fitting.block_fit import fit_block, n_parameters
from skrel.markov._fitting.blocks import ParameterBlock, blocks_of
from skrel.markov._fitting.free_hazards import fit_free_hazards
from skrel.markov._fitting.hazard_fit import HazardAscent, HazardFit
from skrel.markov._fitting.inspections import InspectionSearch, check_explained, seemingly_timed
from skrel.markov._fitting.law_coordinates import LawCoordinates, PiecewiseStay, Stay
from skrel.markov._fitting.spells import SpellLikelihood
from skrel.markov._fitting.visits import VisitRules
from skrel.markov._records.counts import Tally, count_episodes, roles_of
from skrel.markov._records.histories import UNSEEN_STATE, History, StateSpells, Visits, joined
from skrel.markov._records.rows import StateRows
from skrel.markov._records.schema import RecordSchema
from skrel.markov._records.states import as_array, check_labels, choose_states, mask_of, positions

INITIAL = ("mle", "limit", "frequency", "uniform")
#: Under covariates, a parametric hazard is exact up to this age, and averaged over cells beyond.
MAX_SINGLE_AGES = 2_048
#: The pieces of hazard in a "nonparametric" law under covariates, where it cannot be left free.
N_PIECES = 5
#: A standard error, per standard deviation of a covariate, that says nothing: a factor of 150.
MAX_COEF_ERROR = 5.0
#: A mean stay this many times the longest that was seen rests on the family's form alone.
MAX_EXTRAPOLATION = 1_000


@dataclass
class TrainedChain:
    #: With covariates, that of the average unit.
    chain: Chain
    labels: list[Hashable]
    #: The states that identify each of the chain's laws.
    keys: Ints
    error: SamplingError
    n_parameters: int
    tally: Tally | None = None
    hazards: HazardModel | None = None
    visit_rules: VisitRules | None = None
    n_observations: int = 0
    log_likelihood: float = 0.0
    converged: bool = True


def count_parameters(chain: Chain) -> int:
    return len(chain.pairs) - int((~chain.absorbing).sum()) + sum(map(n_parameters, chain.laws))


def check_states(model: Any, labels: list[Hashable], pairs: Ints) -> None:
    mask_of(model.up_states, labels, "up_states")
    left = pairs[mask_of(model.absorbing_states, labels, "absorbing_states")[pairs[:, 0]], 0]
    if left.size:
        raise ValueError(f"absorbing_states lists {labels[left[0]]!r}, but it can be left.")


def check_inspection_options(model: Any) -> None:
    if model.rows == "inspection":
        if not (isinstance(model.censored_end, bool | np.bool_) and model.censored_end):
            raise ValueError("A stay goes on after the last inspection: leave censored_end=True.")
    elif model.transitions is not None or model.timed_states is not None:
        raise ValueError(
            "transitions and timed_states go with rows='inspection'. In other records, every "
            "transition is seen at its time."
        )


def evidence_of(model: Any, rows: StateRows) -> Evidence:
    episodes, final = rows.episodes(), check_labels(model.absorbing_states, "absorbing_states")
    is_final = np.array([label in final for label in episodes.labels])
    left = np.flatnonzero(is_final[episodes.states[:-1]] & (episodes.opens[1:] == 0))
    if left.size:
        raise ValueError(
            f"absorbing_states lists {episodes.labels[episodes.states[left[0]]]!r}, but it is left "
            f"by {rows.panel.describe(int(np.argmax(episodes.of_row > left[0])))}. Take it off the "
            "list, or give the repaired unit a new id."
        )
    roles = roles_of(episodes, model.censored_start, model.censored_end)
    histories: list[Any] = []
    if rows.kind == "inspection":
        # Every change between visits shows a way through the states, also from a first stay.
        roles, histories = roles_of(episodes, False, True), [(rows.labels, Visits.of(rows))]
    elif rows.covariates.size:
        histories = [(rows.labels, StateSpells.of(rows, episodes, roles))]
    sums = rows.covariates[rows.panel.offsets[:-1]].sum(axis=0)
    return Evidence(count_episodes(episodes, roles), histories, sums)


class Training:
    """One fit. It reads the estimator's parameters, warns, and changes nothing."""

    def __init__(self, model: Any, evidence: Evidence, schema: RecordSchema) -> None:
        self._model, self._evidence, self._schema = model, evidence, schema
        self._by = check_option(model.sojourn_by, "sojourn_by", SOJOURN_BY)
        self._initial = check_option(model.initial, "initial", INITIAL)
        self._labels = choose_states(model.states, evidence.counts.steps)
        self._tally = Tally.of(evidence.counts, self._labels)
        self._centre = np.atleast_1d(evidence.covariate_sums) / self._tally.firsts.sum()
        check_states(model, self._labels, self._tally.pairs)

    def run(self) -> TrainedChain:
        if self._schema.rows == "inspection":
            trained = self._fit_visits(joined(self._evidence.histories, self._labels))
        else:
            trained = self._fit_counts()
            if self._schema.covariates is not None:
                spells = joined(self._evidence.histories, self._labels)
                trained = self._fit_covariates(spells, trained)
        chain, tally = trained.chain, self._tally
        if self._initial == "limit":
            chain.start = chain.limit()
        elif self._initial != "frequency":
            weights = tally.firsts if self._initial == "mle" else np.ones(chain.n_states)
            chain.start = weights / weights.sum()
        seen = tally.firsts > 0
        trained.log_likelihood += float(tally.firsts[seen] @ log_of(chain.start[seen]))
        trained.error.n_units = tally.firsts.sum() * (self._initial == "mle")
        declared = mask_of(self._model.absorbing_states, self._labels, "absorbing_states")
        _warn_of(
            as_array(self._labels)[chain.absorbing & ~declared].tolist(),
            "The states {} are never seen to be left, so they are treated as absorbing. If that is "
            "right, list them in absorbing_states.",
        )
        if not trained.converged:
            warn(
                "The fit did not converge: the record leaves the laws ill determined. Try a "
                "family with fewer parameters, or sojourn_by='origin'.",
                ConvergenceWarning,
            )
        return trained

    def _families(self, pairs: Ints) -> list[str]:
        keys = share_laws(pairs, self._by)[0]
        return families_of(self._model.sojourn, self._labels, keys, self._by)

    def _fit_counts(self) -> TrainedChain:
        tally, labels, families = self._tally, self._labels, self._families(self._tally.pairs)
        keys, law_of = share_laws(tally.pairs, self._by)
        blocks, n_steps = blocks_of(tally, law_of, self._by), int(tally.steps.sum())
        fits = [fit_block(b, [families[i] for i in b.laws], np.log(n_steps)) for b in blocks]
        chances = np.concatenate([np.zeros(0), *(fit.chances for fit in fits)])
        laws = [law for fit in fits for law in fit.laws]
        chain = Chain(tally.steps / n_steps, tally.pairs, chances, laws, law_of)
        _warn_of(
            [
                key_label(key, labels)
                for key, law, family in zip(keys, laws, families, strict=True)
                if family == "negative_binomial" and isinstance(law, Poisson)
            ],
            "The stays of {} are under-dispersed for a negative binomial law, so they get its "
            "Poisson limit. Consider 'discrete_weibull'.",
        )
        _warn_of(
            [labels[i] for block in blocks for i in _open_ended(block, chain)],
            "The longest stay in each of {} is censored. The nonparametric law ends it where it "
            "was last seen, so mean times are probably too low. Consider a parametric law.",
        )
        return TrainedChain(
            chain,
            labels,
            keys,
            SamplingError.of_fit(chain, blocks),
            count_parameters(chain),
            tally,
            n_observations=n_steps,
            log_likelihood=sum(fit.value for fit in fits),
            converged=all(fit.converged for fit in fits),
        )

    def _fit_covariates(self, spells: StateSpells, plain: TrainedChain) -> TrainedChain:
        """Starts from the fit without covariates, whose families it keeps."""
        chain = plain.chain
        if not len(chain.pairs):
            return replace(plain, hazards=HazardModel.restating(chain, 1, len(self._centre)))
        (spells, scale), longest = self._standardised(spells), int(spells.lasted.max()) + 1
        is_table = [isinstance(law, Nonparametric) for law in chain.laws]
        unshared = len(chain.laws) == len(chain.pairs)
        if all(is_table) and unshared and (spells.other_states != UNSEEN_STATE).all():
            fit = fit_free_hazards(spells, chain.n_states, chain.pairs)
            return self._from_hazards(fit, scale, None, plain.n_parameters, plain.n_observations)
        stays: list[Stay] = [
            PiecewiseStay.of(calculus.mean(law), longest, N_PIECES) if table else law
            for law, table in zip(chain.laws, is_table, strict=True)
        ]
        laws = LawCoordinates(chain.pairs, chain.chances, stays, chain.law_of)
        starts = laws.cell_starts(min(longest, MAX_SINGLE_AGES), far=True)
        used = starts[: np.searchsorted(starts, longest) + 1]
        coef = np.zeros((len(chain.pairs), len(scale)))
        ascent = HazardAscent(SpellLikelihood(spells, chain.pairs, used), used, laws, coef)
        fit = ascent.result(ascent.finish(), chain.n_states, starts)
        count = laws.n_parameters + sum(isinstance(law, Uniform) for law in stays)
        return self._from_hazards(fit, scale, ascent.laws, count, plain.n_observations)

    def _fit_visits(self, visits: Visits) -> TrainedChain:
        model, labels, n_visits = self._model, self._labels, len(visits.states)
        timed = mask_of(model.timed_states, labels, "timed_states")
        rules = VisitRules(timed, bool(model.censored_start), max(2 * visits.longest_stay(), 64))
        pairs = self._tally.pairs if model.transitions is None else self._listed_pairs(visits)
        is_plain = model.transitions is None and not (rules.steady_start or len(self._centre))
        if not len(pairs) or (is_plain and visits.gaps.max() <= 1):  # nothing went unseen
            trained = self._fit_counts()
            trained.hazards = HazardModel.restating(trained.chain, rules.n_ages, len(self._centre))
            return replace(trained, visit_rules=rules, n_observations=n_visits)
        _warn_of(
            [labels[i] for i in seemingly_timed(visits, len(labels)) if model.timed_states is None],
            "The states {} are often found soon after the visit before, as if they were recorded "
            "when they began. If so, list them in timed_states, or lives come out too short. If "
            "not, set timed_states=[].",
        )
        visits, scale = self._standardised(visits)
        search = InspectionSearch(visits, rules, labels)
        markov = search.fit_markov(pairs, prune=model.transitions is None)
        best = search.fit_laws(markov, self._families(markov.laws.pairs), self._by)
        root = best.finish()
        search.check_possible(best)
        fit = best.result(root, len(labels), best.laws.cell_starts(rules.n_ages, far=True))
        trained = self._from_hazards(fit, scale, best.laws, best.laws.n_parameters, n_visits)
        return replace(trained, visit_rules=rules)

    def _listed_pairs(self, visits: Visits) -> Ints:
        listed: list[Any] = as_keys(self._model.transitions)
        if not all(isinstance(p, tuple | list) and len(p) == 2 and p[0] != p[1] for p in listed):
            raise ValueError(
                "transitions must list (origin, destination) pairs of different states; got "
                f"{self._model.transitions!r}."
            )
        codes = positions([state for pair in listed for state in pair], self._labels, "transitions")
        pairs = np.unique(codes.reshape(-1, 2), axis=0)
        check_states(self._model, self._labels, pairs)
        check_explained(visits, pairs, self._labels)
        return pairs

    def _standardised(self, history: History) -> tuple[History, Floats]:
        centred = history.covariates - self._centre
        varies = np.ptp(history.covariates, axis=0) > 0
        scale = np.where(varies, centred.std(axis=0), 1.0)
        return replace(history, covariates=centred / scale * varies), scale

    def _from_hazards(
        self, fit: HazardFit, scale: Floats, laws: LawCoordinates | None, count: int, size: int
    ) -> TrainedChain:
        """``count`` is the parameters but the coefficients, and ``size`` the observations."""
        table, labels, start = fit.model.table, self._labels, self._tally.steps
        hazards = fit.model.unstandardised(self._centre, scale)
        average = hazards.chain_at(start / start.sum(), self._centre)
        keys, law_of = share_laws(table.pairs, self._by)
        shown = [
            average.tabulated_law(pair)
            if laws is None or isinstance(law := laws.laws[laws.law_of[pair]], PiecewiseStay)
            else law
            for pair in np.unique(law_of, return_index=True)[1]
        ]
        chances = average.chances if laws is None else laws.chances
        names = [] if self._schema.covariates is None else self._schema.covariates.names
        _warn_of(
            [
                (names[column], key_label(table.pairs[pair], labels))
                for pair, column in np.argwhere(fit.model.coef_errors > MAX_COEF_ERROR)
            ],
            "The data do not determine these effects of a covariate on a transition: {}. The "
            "covariate is constant, repeats others, or separates the few units that moved so. "
            "Drop it, or group its labels.",
        )
        endless = average.mean_stays() > MAX_EXTRAPOLATION * self._tally.moves.shape[1]
        _warn_of(
            [key_label(pair, labels) for pair in table.pairs[endless]],
            "The fitted stays of {} last far longer than any that was seen, so mean times rest on "
            "the form of the law alone. Try sojourn_by='origin', or another family.",
        )
        return TrainedChain(
            Chain(average.start, table.pairs, chances, shown, law_of),
            labels,
            keys,
            SamplingError([]),
            count + hazards.coef.size,
            self._tally,
            hazards,
            n_observations=size,
            log_likelihood=fit.value,
            converged=fit.converged,
        )


def _warn_of(subjects: list[Any], message: str) -> None:
    if subjects:
        warn(message.format(subjects[:12]))


def _open_ended(block: ParameterBlock, chain: Chain) -> Ints:
    """The origins whose tables must reach past every complete stay."""
    if not all(isinstance(chain.laws[law], Nonparametric) for law in block.laws):
        return block.origins[:0]
    durations = np.arange(1, block.width + 1)
    ended, censored = ((block.lasts[:, row] > 0) * durations for row in (MASS, TAIL))
    complete = np.maximum(((block.moves > 0) * durations).max(axis=1), ended.max(1)[block.row_of])
    by_law = np.zeros(len(block.laws), dtype=np.intp)
    np.maximum.at(by_law, block.law_of, complete)
    longest = [by_law[block.law_of[members]].max() for members in block.rows]
    return block.origins[censored.max(axis=1) > longest]
