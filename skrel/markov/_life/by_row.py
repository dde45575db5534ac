"""Remaining life where each row has hazards of its own, or an age that is not known."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from scipy import fft

from skrel._core.typing import Array, Bools, Floats, Ints
from skrel.markov._chains.chain import Chain
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._curves.renewal import MAX_HORIZON
from skrel.markov._life.life_kernel import PresentStays
from skrel.markov._life.row_states import (
    RowStates,
    first_step_below,
    quantile_too_far,
    warn_of_great_age,
)
from skrel.markov._records.counts import check_table_size

#: Rows times curves times steps that are held at once: few enough for the cache.
CHUNK_CELLS = 200_000
#: Curves are damped so that this share wraps round a transform three times their length. Undoing
#: that magnifies rounding by its cube root, so both errors are about 1e-12.
WRAPPED_SHARE = 1e-12
#: The search for a quantile starts at this horizon, and multiplies it by the growth.
FIRST_HORIZON, HORIZON_GROWTH = 64, 3


class LifeByRow:
    """Life in steps. ``chain`` says only which states lead to which."""

    def __init__(
        self, hazards: HazardModel, chain: Chain, labels: Sequence[Hashable], up: Bools
    ) -> None:
        self._hazards, self._labels, self._up = hazards, labels, up
        self._absorbing, (self._origins, self._destinations) = chain.absorbing, chain.pairs.T
        landing, self._sure = chain.exits(up)
        self._can_fail = landing.sum(axis=1) > 0
        inner = up[self._origins] & up[self._destinations]
        #: The up states that can follow another.
        self._later = np.unique(self._destinations[inner])
        self._slots = np.where(inner, np.searchsorted(self._later, self._destinations) + 1, 0)
        self._is_last = ~np.isin(np.arange(len(up)), self._origins[inner])
        self._oldest = hazards.table.greatest_ages()

    def mean(self, at: RowStates) -> Floats:
        return self._table(at, self._up, 1, lambda rows: self._moments(rows)[0][:, None])[:, 0]

    def survival(self, at: RowStates, times: Ints) -> Floats:
        steps = np.maximum(times, 0)

        def of(rows: RowStates) -> Floats:
            result, simple = np.empty((len(rows), len(steps))), self._is_simple(rows)
            staying = self._staying(rows[simple])
            for column, step in enumerate(steps if simple.any() else ()):
                result[simple, column] = staying(step)
            if not simple.all():
                result[~simple] = self._read_curves(
                    rows[~simple], int(steps.max()), lambda curves: curves[:, steps]
                )
            return result

        result = self._table(at, self._up, len(times), of)
        result[:, times < 0] = 1
        return result

    def quantiles(self, at: RowStates, levels: Floats) -> Floats:
        return self._table(at, self._up, len(levels), lambda rows: self._quantiles(rows, levels))

    def next_states(self, at: RowStates) -> Floats:
        """Zero in an absorbing state."""
        to_state = np.eye(len(self._up))[self._destinations]
        return self._table(
            at,
            ~self._absorbing,
            len(self._up),
            lambda rows: self._stays(rows).moments()[1] @ to_state,
        )

    def _table(
        self, at: RowStates, wanted: Bools, width: int, of: Callable[[RowStates], Floats]
    ) -> Floats:
        """Zero in the states that are not wanted. Rows that are alike are worked out once."""
        result, rows = np.zeros((len(at), width)), np.flatnonzero(wanted[at.states])
        if not len(rows):
            return result
        at, places = at[rows], np.arange(len(rows))
        for state in np.unique(at.states[at.ages > self._oldest[at.states]]):
            warn_of_great_age(self._labels[state], int(self._oldest[state]))
        if at.has_known_ages:
            ages = np.minimum(at.ages, self._hazards.table.starts[-1] + 1)
            keys = np.column_stack([at.states, ages, at.covariates]).astype(np.float64, order="C")
            _, firsts, places = np.unique(
                keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True
            )
            at = at[firsts]
        result[rows] = of(at)[places]
        return result

    def _stays(self, at: RowStates) -> PresentStays:
        table = self._hazards.table
        weights = np.ones((len(at), 1)) if at.age_chances is None else at.age_chances
        ratios = self._hazards.ratios(at.covariates)
        return PresentStays(
            table.rates, table.starts, table.first_pairs, at.states, at.ages - 1, weights, ratios
        )

    def _is_simple(self, at: RowStates) -> Bools:
        """Whether a row's life is the rest of its stay, and its age is known."""
        return self._is_last[at.states] & at.has_known_ages

    def _staying(self, at: RowStates) -> Callable[[Ints], Floats]:
        """The chance that each row's stay lasts so many more steps."""
        table = self._hazards.table
        weights = self._hazards.ratios(at.covariates) * (self._origins == at.states[:, None])
        so_far = table.summed_rates(at.ages - 1)
        return lambda steps: np.exp(
            (weights * (so_far - table.summed_rates(at.ages - 1 + steps))).sum(axis=1)
        )

    def _fresh_stays(self, at: RowStates, state: int) -> PresentStays:
        """Those that would begin in a state, for each row or for one that stands for all."""
        n = len(at) if at.covariates.size else 1
        return self._stays(RowStates(np.full(n, state), np.ones(n, np.intp), at.covariates[:n]))

    def _moments(self, at: RowStates) -> tuple[Floats, Floats]:
        """The mean life and the chance of never failing."""
        waits, chances = self._stays(at).moments()
        solved = self._later[self._can_fail[self._later]]
        to_solved, to_down = self._destinations[:, None] == solved, ~self._up[self._destinations]
        failing = chances @ to_down
        if len(solved):
            fresh = [self._fresh_stays(at, state).moments() for state in solved]
            # A loop that is left too seldom for a float would make the equations singular.
            moves = np.array([(each @ to_solved).T for _, each in fresh]) * (1 - 1e-15)
            forcing = np.array([[wait, each @ to_down] for wait, each in fresh])
            after = _solve_renewal(moves[:, :, None], forcing)
            extra_wait, extra_failing = ((chances @ to_solved).T[:, None] * after).sum(axis=0)
            waits, failing = waits + extra_wait, failing + extra_failing
        may_last = self._absorbing[at.states] | (
            chances[:, ~self._sure[self._destinations]] > 0
        ).any(1)
        return np.where(may_last, np.inf, np.maximum(waits, 1)), np.where(
            may_last, 1 - failing, 0.0
        )

    def _quantiles(self, at: RowStates, levels: Floats) -> Floats:
        # The slack keeps rounding from pushing a level that sits on a jump to the next step.
        targets = (1 - levels) * (1 + 1e-10)
        never = np.zeros(len(at)) if self._sure[at.states].all() else self._moments(at)[1]
        result, pending = np.full((len(at), len(levels)), np.inf), never[:, None] < targets
        horizon, simple = FIRST_HORIZON, self._is_simple(at)
        staying, pending[simple] = self._staying(at[simple]), False
        for column, target in enumerate(targets if simple.any() else ()):
            result[simple, column] = first_step_below(staying, target, simple.sum())

        def steps_above(curves: Floats) -> Floats:
            return np.column_stack([(curves > target).sum(axis=1) for target in targets])

        while len(rows := np.flatnonzero(pending.any(axis=1))):
            steps = self._read_curves(at[rows], horizon, steps_above)
            found = pending[rows] & (steps <= horizon)
            result[rows], pending[rows] = (
                np.where(found, steps, result[rows]),
                pending[rows] & ~found,
            )
            if pending.any() and horizon >= MAX_HORIZON:
                raise quantile_too_far(levels[pending.any(axis=0)].min(), MAX_HORIZON)
            horizon = min(HORIZON_GROWTH * horizon, MAX_HORIZON)
        return result

    def _read_curves(self, at: RowStates, horizon: int, read: Callable[[Floats], Floats]) -> Floats:
        n_curves = (1 + len(self._later)) ** 2
        check_table_size(n_curves, horizon, "This horizon", "Use a longer time_step.")
        size = max(CHUNK_CELLS // (n_curves * (horizon + 1)), 1)
        chunks = (at[first : first + size] for first in range(0, len(at), size))
        return np.concatenate([read(self._curves(chunk, horizon)) for chunk in chunks])

    def _curves(self, at: RowStates, horizon: int) -> Floats:
        """P(life > k) for each row and for k from 0 to the horizon."""
        layout = horizon, self._slots, 1 + len(self._later)
        present = self._stays(at).curves(*layout)
        curves, moving = present[:, 0], np.flatnonzero(present[:, 1:].any(axis=(1, 2)))
        if len(moving):
            size = fft.next_fast_len(3 * (horizon + 1), real=True)
            damping = WRAPPED_SHARE ** (np.arange(horizon + 1) / size)
            fresh = [self._fresh_stays(at[moving], state).curves(*layout) for state in self._later]
            spectra = fft.rfft(np.array(fresh) * damping, size).swapaxes(1, 2)
            after = _solve_renewal(spectra[:, 1:], spectra[:, 0])
            arrivals = fft.rfft(present[moving, 1:] * damping, size).swapaxes(0, 1)
            later = fft.irfft((arrivals * after).sum(axis=0), size)[:, : horizon + 1]
            curves[moving, 1:] += np.maximum(later / damping, 0)[:, 1:]
        return np.minimum.accumulate(curves, axis=1)


def _solve_renewal(moves: Array, forcing: Array) -> Array:
    """Solves x_i = forcing_i + sum of moves_ij x_j, for all trailing axes at once.

    The moves out of a state sum to less than 1, so the elimination needs no pivoting.
    """
    moves, solution = moves.copy(), forcing.copy()
    for k in range(len(moves)):
        gain = 1 / (1 - moves[k, k])
        moves[k, k + 1 :] *= gain
        solution[k] *= gain
        for i in range(len(moves)):
            if i != k and moves[i, k].any():
                solution[i] += moves[i, k] * solution[k]
                moves[i, k + 1 :] += moves[i, k] * moves[k, k + 1 :]
    return solution
