"""Learns the risk above which replacing a unit is cheaper than waiting.

Counting the held-out failures at each threshold would put it at a cliff, just short of the first
one. Instead each decision to wait is charged its chance of ending in a failure, which is smooth.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, log_expit, logit

from skrel._core.newton import maximize
from skrel._core.typing import Floats
from skrel.maintenance._costs import Costs
from skrel.maintenance._replay import ROUNDING, Histories

#: Risks are told apart down to this distance from 0 and from 1.
LEAST_RISK = 1e-9
#: The thresholds that are tried: about 2% apart in odds.
CANDIDATES = expit(np.linspace(logit(LEAST_RISK), -logit(LEAST_RISK), 2001))
#: Before it meets any held-out unit, the model's log-odds are believed up to this shift and slope.
PRIOR_MEAN, PRIOR_DEVIATION = np.array([0.0, 1.0]), np.array([2.0, 1.0])
#: Higher risks are left out of the correction, since thresholds lie in the tail. This and the prior
#: were chosen on held-out C-MAPSS training engines and measured sets; the cost is flat around them.
TAIL_RISK = 0.3
#: Of the corrected log-odds. Without a bound, the vague prior alone would make every risk large.
MOST_VARIANCE = 1.0


def learn_threshold(histories: Histories, risk: Floats, life: Floats, costs: Costs) -> float:
    """From the held-out risk and median life at each of the caller's rows."""
    penalty, wait = costs.failure - costs.replacement, histories.usual_wait
    if penalty <= 0:
        return 1.0
    chance_of = _correction(histories, risk[histories.rows])
    unit, rows = histories.unit[histories.decisions], histories.rows[histories.decisions]
    due, end = histories.age[histories.decisions] + histories.lead_time, histories.end_in_view
    is_first, is_last = np.diff(unit, prepend=-1) > 0, np.diff(unit, append=-1) != 0

    # What a unit costs if it is left alone, failures apart. One that is still running has used
    # up only a part of its life, and is charged that part.
    left = life[histories.panel.order[histories.panel.last_rows]]
    used = np.where(histories.failed_in_view, 1, end / (end + left).clip(ROUNDING * wait))
    # Start from replacing at every first decision, and add up what each decision to wait changes.
    undecided = np.bincount(unit, minlength=len(end)) == 0
    cost = costs.replacement * np.where(undecided, used, 1).sum()
    cost += penalty * histories.failed_in_view[undecided].sum()
    time = due[is_first].sum() + end[undecided].sum()
    gained = np.where(is_last, end[unit], np.roll(due, -1)) - due
    cut_short = is_last & ~histories.failed_in_view[unit]
    exposure = np.where(cut_short, (gained / wait).clip(0, 1), 1)
    charged = penalty * exposure * chance_of(risk[rows])
    charged -= costs.replacement * is_last * (1 - used[unit])

    # A unit gets past a decision under each threshold that none of its risks so far exceeds.
    offset = unit * (len(CANDIDATES) + 1)
    needed = np.maximum.accumulate(np.searchsorted(CANDIDATES, risk[rows]) + offset) - offset
    thresholds = np.append(CANDIDATES, 1)
    cost, time = (
        start + np.cumsum(np.bincount(needed, change, len(thresholds)))
        for start, change in ((cost, charged), (time, gained))
    )
    rates = cost / time
    # The one-step rule bounds the answer: it pays to wait while one more interval is worth more
    # than its risk. This also settles ties, as between a risk of 0 and a risk of 1.
    pays_to_wait = penalty * chance_of(thresholds) < rates.min() * wait
    pays_to_wait[-1] = False
    return float(thresholds[np.where(pays_to_wait, np.inf, rates).argmin()])


def _correction(histories: Histories, risk: Floats) -> Callable[[Floats], Floats]:
    """A logistic fit, on the rows of small risk, of whether waiting would have been fatal."""
    next_due = histories.age + histories.interval * (1 - ROUNDING)
    is_final = histories.last_chance[histories.unit] < next_due
    known = ~is_final | histories.failed_in_view[histories.unit]
    known &= (risk > LEAST_RISK) & (risk < TAIL_RISK)
    features, fatal = _features(risk[known]), is_final[known]
    # The n rows between two decisions tell much the same story, so they count as the root of n.
    weight, precision = np.sqrt(len(histories.decisions) / len(risk)), PRIOR_DEVIATION**-2

    def objective(point: Floats) -> float:
        fit = log_expit(np.where(fatal, 1, -1) * (features @ point)).sum()
        return weight * fit - precision @ (point - PRIOR_MEAN) ** 2 / 2

    def derivatives(point: Floats) -> tuple[Floats, Floats]:
        chance = expit(features @ point)
        gradient = weight * (fatal - chance) @ features - precision * (point - PRIOR_MEAN)
        return gradient, -weight * (features.T * chance * (1 - chance)) @ features - np.diag(
            precision
        )

    point = maximize(objective, derivatives, PRIOR_MEAN, np.array([-np.inf, 0])).point
    covariance = np.linalg.inv(-derivatives(point)[1])

    def chance_of(risk: Floats) -> Floats:
        """Averaged over the fit's own error, which is large in a tail that few units reached."""
        features = _features(risk)
        variance = np.einsum("ij,jk,ik->i", features, covariance, features)
        return expit(
            features @ point / np.sqrt(1 + np.pi * np.minimum(variance, MOST_VARIANCE) / 8)
        )

    return chance_of


def _features(risk: Floats) -> Floats:
    return np.column_stack([np.ones(len(risk)), logit(risk.clip(LEAST_RISK, 1 - LEAST_RISK))])
